"""A phase's algebraic variables as functions of its states, controls, time and parameters.

A **point** here is a row (x, a, z, t, parameters), as the equations' own trace takes it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.small import beside
from .._calculus.calls import UserFunction
from .._calculus.function import stacked
from .._calculus.implicit.blocks import Unmatched
from .._calculus.implicit.eliminating import Group, eliminated
from .._calculus.implicit.newton import determinants
from .._calculus.recording import Setting, evaluated
from .._calculus.symbols import Recorder, holds_symbols, objects, wrap
from .._calculus.tape import Tape
from .._calculus.tracing import differentiable
from .._form.trajectory import Visited
from .._statement.geometry import sample, scatter
from .._statement.unknowns import entries, has_unknown
from .flat import flattened, unflattened
from .layout import Layout
from .outline import PROBES, Outline, ends_of, probe_points

# The root at the start is sought under so many controls.
_CONTROLS = 12
# The trace is checked with z within this share of its guess.
_AROUND = 0.2
# A matrix whose least singular value is this share of its largest is singular, once it is scaled.
_SINGULAR = 1e-12
_MOST_NAMED = 6
# The end of a root is narrowed so many times, by this factor each.
_ZOOMS, _NARROWER = 3, 16


def listed(prefix: str, equations: Sequence[int]) -> str:
    """What messages call these equations."""
    shown = ", ".join(map(str, sorted(equations)[:_MOST_NAMED]))
    return f"{prefix}algebraic[{shown}{', ...' * (len(equations) > _MOST_NAMED)}]"


def singular(equations: str, time: float) -> str:
    """The message for those."""
    return (
        f"The Jacobian of {equations} in z is singular near t = {time:.4g}, so the root that the "
        "guess picks ends there, or meets another. Keep z away from that point with bounds in the "
        "Algebraic, or start on another root"
    )


class Elimination:
    """That of the `user`'s equations, for an `outline`. Raises `ProblemError` if they are faulty.

    Its roots continue those at the points `anchors`, or else the one that the guess picks. For
    `told` and `refuted`, see `differentiable`.

    Attributes:
        own: the places of z in a point, as `steering` has those of the controls.
        function: the equations' trace, and `pointwise` the same by the user's own code.
        tape: z, of a point whose own z is not read.
        groups: the equations in the order in which they are solved.
        operands: the tape of each group's.
        steered: whether each variable depends on a control.
    """

    def __init__(
        self,
        outline: Outline,
        user: UserFunction,
        told: set[str],
        refuted: bool = False,
        anchors: Array | None = None,
    ) -> None:
        problem, self.prefix, self._user, self._anchors = (
            outline.problem,
            outline.prefix,
            user,
            anchors,
        )
        assert problem.algebraic is not None
        self.stated, d, m = problem.algebraic, problem.initial_state.size, problem.controls.size
        self._controls = m
        self.steering, self.own = slice(d, d + m), slice(d + m, d + m + self.stated.guess.size)
        values = {name: entries(problem.parameters[name]).guess for name in user.parameters}
        self._values = values
        stated = (problem.initial_state, problem.start_time, *map(problem.parameters.get, values))
        self._is_given = outline.is_first and not any(map(has_unknown, stated))
        probes, starts = self._probes(outline, np.array(flattened(values, values), float))
        bounds = zip(range(d, d + m), problem.controls.lower, problem.controls.upper, strict=True)
        setting = Setting(probes, self.own.stop, (), d, list(bounds))
        self.function = differentiable(self.pointwise, setting, told, refuted)
        self._tried = np.vstack([starts, probes[1:]])
        self._recorder = Recorder(setting._replace(probes=self._tried))
        inputs, time = list(self._recorder.inputs(probes.shape[1])), self.own.stop
        kinds = self.steering, slice(time, time + 1), slice(d)
        given = np.array([self.stated.guess, self.stated.lower, self.stated.upper])
        extra = [] if anchors is None else [inputs[time]]
        try:
            z, self.groups = eliminated(
                self.function.tape, inputs, self.own, kinds, given, extra, self._anchor
            )
        except Unmatched as error:
            raise ProblemError(self._unmatched(*error.args)) from None
        self.tape = self._recorder.finish(z)
        self.operands = [self._recorder.finish(group.operands) for group in self.groups]
        self.steered = np.array(self.tape.degrees(range(d, d + m))) > 0
        self._unsteered = self.tape.keeping(np.array(self.tape.outputs)[~self.steered].tolist())

    def _probes(self, outline: Outline, constants: Array) -> tuple[Array, Array]:
        """Points around the start; and the start under several controls, the middle one first."""
        problem, (x, a, shares), guess = (
            outline.problem,
            probe_points(outline.problem),
            self.stated.guess,
        )
        (start, end), m = ends_of(problem), problem.controls.size
        moves = _AROUND * (2 * scatter(PROBES, guess.size) - 1) * (np.abs(guess) + (guess == 0))
        z = np.clip(guess + moves, self.stated.lower, self.stated.upper)
        probes = beside(PROBES, x, a, z, (start + (end - start) * shares)[:, None], constants)
        tried = np.resize(sample(problem.controls, _CONTROLS, np.ones(m)), (_CONTROLS, m))
        return probes, beside(_CONTROLS, x[0], tried, guess, np.array([start]), constants)

    def pointwise(self, point: Array) -> list[Any]:
        """The equations at one point."""
        parameters = unflattened(point[self.own.stop + 1 :], self._values)
        x, a, z = point[: self.steering.start], point[self.steering], point[self.own]
        return self._user((x, a, point[self.own.stop], z), parameters)

    def _anchor(self, group: Group) -> None:
        operands = self._recorder.finish(group.operands)
        tried = operands_at(operands, self._tried)
        if self._anchors is not None:
            z = self._anchors[:, self.own][:, group.variables]
            group.root.anchor(operands_at(operands, self._anchors), z, tried, by_time=True)
            return
        # The start's own points come first. Its root may well lie outside the bounds.
        guess = self.stated.guess[group.variables]
        parts = [slice(1), slice(1, _CONTROLS), *[slice(_CONTROLS, None)] * (not self._is_given)]
        ends = []
        for bounded in [True] * self.stated.is_bounded + [False]:
            for part in parts:
                z, found = group.root.search(tried[part], guess, bounded)
                if (places := np.flatnonzero(found.all(axis=1))[:1]).size:
                    group.root.anchor(tried[part][places], z[places], tried)
                    return
                ends.append((z[:1], found[0]))
        if self._is_given and np.isfinite(tried[0]).all():
            raise ProblemError(self._rootless(group, tried[:1], *ends[0]))

    def _rootless(self, group: Group, u: Array, z: Array, found: Array) -> str:
        block, (residual, matrix, _) = int(found.argmin()), group.root.equations(z, u, u)
        name, own = listed(self.prefix, group.equations[block].tolist()), matrix[0, block]
        where = (
            f"t = {self._tried[0, self.own.stop]:g}, x = {self._tried[0, : self.steering.start]}"
        )
        variables = ", ".join(f"z[{j}]" for j in sorted(group.variables[block])[:_MOST_NAMED])
        if not np.isfinite(residual[0, block]).all():
            return (
                f"{name} is undefined at {where} for the guess of {variables}. Change that guess."
            )
        for axis in (0, 1):
            own = own / np.maximum(np.abs(own).max(axis=axis, keepdims=True), 1e-300)
        spectrum = np.linalg.svd(np.nan_to_num(own), compute_uv=False)
        if spectrum[-1] <= _SINGULAR * spectrum[0]:
            return (
                f"The Jacobian of {name} in {variables} is singular at {where}, and {variables} = "
                f"{z[0, block]}. Move the guess off that point. If it is singular everywhere, the "
                "equations repeat each other, or their index is over 1."
            )
        return (
            f"No regular root of {name} was found at {where}. From the guess, Newton's method ends "
            f"at {variables} = {z[0, block]}, with the residual {residual[0, block]}. Its Jacobian "
            "may be singular there. Give a guess that is nearer, and check that a root exists."
        )

    def _unmatched(self, equations: list[int], variables: list[int]) -> str:
        involved = ", ".join(f"z[{j}]" for j in variables[:_MOST_NAMED])
        return (
            f"The Jacobian of {listed(self.prefix, equations)} in z is singular at all times, "
            f"since {f'they involve only {involved}' if variables else 'no z enters it'}. That "
            "makes the index over 1. Differentiate an equation on the state alone until z appears, "
            "or state it in path_equalities with its z as a control."
        )

    def point(self, x: Any, a: Any, t: Any, parameters: Mapping[str, Any]) -> list[Any]:
        """The entries of one or of many, with NaN for z. x and a have their entries first."""
        flat = flattened(parameters, self._values)
        return [*x, *a, *[np.nan] * self.stated.guess.size, t, *flat]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that it needs."""
        return self._user.parameters

    def at(self, x: Any, a: Any, t: Any, parameters: Mapping[str, Any], refusal: Any = None) -> Any:
        """z (k,), of numbers or symbols. With a `refusal` there is no control `a` to read.

        That then stands in the place of each variable that needs one.
        """
        is_whole = refusal is None or not self.steered.any()
        a = a if refusal is None else [np.nan] * self._controls
        point, tape = self.point(x, a, t, parameters), self.tape if is_whole else self._unsteered
        z, is_traced = evaluated(tape, point), holds_symbols(point)
        if is_whole:
            return wrap(objects(z)) if is_traced else np.array(z, dtype=float)
        found, known = np.empty(len(self.steered), object), iter(z)
        for i, is_steered in enumerate(self.steered):
            found[i] = refusal if is_steered else next(known)
        return wrap(found) if is_traced else found

    def of_arc(self, layout: Layout, x: Array, a: Array, t: Array, first: Array) -> Array:
        """The points of an arc's states x (..., D) and controls a, at the user's times t (...).

        It has begun at the states `first`.
        """
        given = {name: layout.parameter(first, name) for name in self.parameters}
        x, a = x[..., : layout.size] + layout.offset(first), a[..., : self._controls]
        point = self.point(np.moveaxis(x, -1, 0), np.moveaxis(a, -1, 0), t, given)
        return self.solved(point, t.shape)

    def along(self, layout: Layout, visited: Visited) -> Array:
        """Those that a solve has visited."""
        y, a, t, last, _ = visited
        a = y[:, layout.held] if layout.is_held else a
        return self.of_arc(layout, y, a, layout.time(last, t), last)

    def loss(self, layout: Layout, x: Array, a: Array, t: float) -> str:
        """Where the root ends on the way to this point of an arc, as a message; if it does."""
        a = x[layout.held] if layout.is_held else a
        near, far = self._tried[0], self.of_arc(layout, x, a, layout.time(x, t), x)
        if np.isfinite(far).all() or not np.isfinite(np.delete(far, np.r_[self.own])).all():
            return ""
        for _ in range(_ZOOMS):
            way = self.solved(list(np.linspace(near, far, _NARROWER + 1).T), (_NARROWER + 1,))
            first = max(int(np.isnan(way[:, self.own]).any(axis=1).argmax()), 1)
            near, far = way[first - 1], way[first]
        group = next((g for g in self.groups if np.isnan(far[self.own][g.variables]).any()), None)
        if (
            group is None
            or np.isnan(self.function.values(list(np.where(np.isnan(far), near, far)))).any()
        ):
            return ""
        # The block whose matrix has fallen most is to blame.
        u = operands_at(self.operands[list(map(id, self.groups)).index(id(group))], way)
        _, logs = determinants(
            group.root.equations(way[:, self.own][:, group.variables], u, u).matrix
        )
        block = np.nan_to_num(logs[first - 1] - logs[0]).argmin()
        return singular(listed(self.prefix, group.equations[block].tolist()), far[self.own.stop])

    def solved(self, point: Sequence[Any], shape: tuple[int, ...]) -> Array:
        """The points (*shape, width) with these entries, and with their z."""
        found = stacked(list(point), shape)
        found[..., self.own] = stacked(self.tape.replay(point), shape)
        return found


def operands_at(operands: Tape, points: Array) -> Array:
    """Those (n, k) of a group."""
    return stacked(operands.replay(list(points.T)), (len(points),))
