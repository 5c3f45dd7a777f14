"""The problem as components see it: batched values and exact derivatives."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.kernels import kernel
from .._base.lazy import lazy
from .._base.small import beside, total
from .._calculus.function import Derivatives, stacked
from .._calculus.tape import Node, Tape
from .._form.arc import Arc, Chain, Repeat
from .._form.assembly import first_look
from .._form.averaging import averaged
from .._form.bands import bands_of
from .._form.mixing import mixed
from .._form.scales import Scales, mean_size, or_one
from .._form.walls import Wall, box_of, kept_inside
from .._reduction.reduction import Reduction
from .._statement.controls import ControlSet
from .._statement.geometry import confine, sample
from .._statement.problem import Problem
from .penalty import Penalty
from .program import Program
from .values import Smoothed

# An inequality may start violated. Its slack starts this share of its scale from zero regardless.
_CLEAR = 0.1
_TRIED_CONTROLS = 4
# A control at which the model is undefined is moved by the first of so many scales that helps.
_MOVES, _SPARE = 2.0 ** np.array([0, -1, 1, -2, 2, -4, 4, -7, 7, -10, 10]), 0.8
# A state that is to start beyond a wall starts this share of its scale inside it.
_CLEAR_OF_WALL = 0.01
_ONE = np.ones(1)


class Lagrangian(NamedTuple):
    """L = p·f + ℓ at n points with fixed controls, and its derivatives in w = (x, a).

    Attributes:
        value: L, shape (n,).
        drift: f = ∂L/∂p, shape (n, d).
        gradient: ∂L/∂w, shape (n, d + m).
        jacobian: ∂f/∂w, shape (n, d, d + m).
        hessian: ∂²L/∂w², shape (n, d + m, d + m).
        rate: ∂L/∂t, shape (n,).
    """

    value: Array
    drift: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    rate: Array


class Anchor(NamedTuple):
    """A proximal term in the junction's cost: Σ `curvatures` (x − `state`)² / 2; shapes (d,)."""

    state: Array
    curvatures: Array


@attrs.frozen(eq=False, slots=False)
class Model:
    """One phase of a problem, with a fixed time span from 0 and no path constraints.

    What the solver chooses, such as a free horizon, and each integral are further states after the
    user's. A free horizon comes last, and time then runs over [0, 1]. Path constraints and the
    bounds on the choices are a smooth penalty in ℓ that sharpens as `delta` falls. So a component
    that works with `objective` and `derivatives` handles them all without knowing of them.

    Held controls are states too, and its own control is then pinned. The solver sets them, and
    applies the samples, at nodes of the mesh.

    Attributes:
        problem: the user's problem, or one that states this phase alone.
        initial_state: x(0), shape (d,), with guesses for what is not given.
        span: the length of the time interval.
        scales: typical sizes.
        delta: the smoothing parameter that the penalty follows.
        walls: the bounds on states that are kept strictly, where other constraints give way.
        fences: the same for edges of the domain, which only the `program` has rows for.
        leeway: the share of their scales by which constraints are taken to give way.
        drag: zero; nothing reads it.
        anchor: what holds the choices near earlier ones, if anything.
        rounds: whether the `program` has the corners that it cannot lift rounded off.
    """

    problem: Problem
    initial_state: Array
    span: float
    scales: Scales
    delta: float
    arc: Arc = attrs.field(repr=False)
    constants: Array = attrs.field(repr=False)
    _blurring: float = attrs.field(repr=False)
    walls: tuple[Wall, ...] = attrs.field(default=(), repr=False)
    fences: tuple[Wall, ...] = attrs.field(default=(), repr=False)
    leeway: float = attrs.field(default=1.0, repr=False)
    drag: float = attrs.field(default=0.0, repr=False)
    anchor: Anchor | None = attrs.field(default=None, repr=False)
    rounds: bool = attrs.field(default=False, repr=False)

    @classmethod
    def of(cls, problem: Problem, delta: float = 0.0) -> Model:
        """Check and trace `problem`. Raises `ProblemError` if one of its functions is faulty."""
        with np.errstate(all="ignore"):
            return attrs.evolve(assemble(Reduction(problem).chain)[0], delta=delta)

    @lazy
    def states(self) -> int:
        """The number of states, d."""
        return self.initial_state.size

    @lazy
    def controls(self) -> ControlSet:
        """The control set. A problem without controls has one here, which is pinned at zero."""
        return self.arc.controls

    @lazy
    def whole(self) -> float:
        """The time over which the cost's scale is spent: `span` for each arc of the chain."""
        return self.span * self.arc.count

    @lazy
    def penalized(self) -> int:
        """How many inequalities the penalty holds: path constraints and bounds on the choices."""
        return self.arc.paths + self.arc.bounds

    @property
    def has_free_horizon(self) -> bool:
        """Whether the solver chooses its duration."""
        return bool(self.arc.factors)

    @property
    def centre(self) -> Array:
        """A control (m,) well inside the convex hull of the control set."""
        return self.scales.centre

    @lazy
    def control_degree(self) -> float:
        """L's polynomial degree in the control: 1 if affine, 2 if quadratic, inf if not known."""
        d, degrees = self.states, self.arc.control_degrees
        return np.inf if any(degrees[d + 1 : d + 1 + self.penalized]) else max(degrees[: d + 1])

    @lazy
    def program(self) -> Program:
        """The minimisation over the control with its inequalities spelled out."""
        bounds, held = (self.walls, self.fences), (self.penalty, self.delta)
        level = self.delta * self.whole / self.scales.cost
        bands = bands_of(self.arc, self.initial_state, self.scales, level) if self.rounds else ()
        return Program(self.arc, self.constants, self.scales, self.span, *bounds, held, bands)

    @lazy
    def penalty(self) -> Penalty:
        """How softly its constraints are held."""
        sizes = self.scales, self.span, self.delta, self._blurring
        return Penalty(self.arc, *sizes, self.walls, self.leeway)

    @lazy
    def repeats(self) -> tuple[Model, ...]:
        """A model of each junction that repeats within it. Their controls are those junctions'."""

        def of(repeat: Repeat, own: Scales) -> Model:
            state = self.scales.state
            control = state[self.arc.held] if repeat.holds else own.control
            scales = attrs.evolve(own, state=state, cost=self.scales.cost, control=control)
            bare = {"walls": (), "fences": (), "anchor": None, "rounds": False}
            return changed(self, arc=repeat.arc, span=repeat.arc.span, scales=scales, **bare)

        return tuple(map(of, self.arc.repeats, self.scales.repeats))

    @lazy
    def averaged(self) -> Model:
        """The same motion with no events, for sweeps: it has the user's controls, and no jumps."""
        if (arc := averaged(self.arc, True)) is self.arc:
            return self
        scales, held = self.scales, self.arc.held
        if self.arc.hold:
            scales = attrs.evolve(
                scales, control=scales.state[held], centre=self.initial_state[held]
            )
        return changed(self, arc=arc, scales=attrs.evolve(scales, repeats=()))

    @lazy
    def is_walled(self) -> bool:
        """Whether it has `walls` or `fences`."""
        return bool(self.walls or self.fences)

    def fenced(self) -> Model:
        """This model with a fence at each plain edge of its domain that no wall hides."""
        found = self.arc.domain.fences(self.initial_state, self.span / 2)
        lower, upper = box_of(self.walls, self.states)
        near = box_of(found, self.states)
        fences = [Wall(-1, i, -1.0, near[0][i]) for i in np.flatnonzero(near[0] > lower).tolist()]
        fences += [Wall(-1, i, 1.0, near[1][i]) for i in np.flatnonzero(near[1] < upper).tolist()]
        return attrs.evolve(self, fences=tuple(fences))

    @lazy
    def room(self) -> tuple[Array, Array]:
        """The lower and the upper limits (d,) that the `walls` and `fences` set."""
        return box_of(self.walls + self.fences, self.states)

    def walled(self, y: Array, anchor: Array | None = None, kept: float = _CLEAR_OF_WALL) -> Array:
        """y (..., k), whose first entries are the states, with those strictly within the `walls`.

        They keep the share `kept` of an `anchor`'s distance from each. Without one, those that are
        not inside are put a little way in.
        """
        if not self.is_walled:
            return y
        flat = y.reshape(-1, y.shape[-1])
        if anchor is None:
            kept *= self.penalty.clearance
        else:
            anchor = anchor.reshape(flat.shape)
        return kept_inside(flat, *self.room, anchor, kept, self.scales.state).reshape(y.shape)

    def mixed(self, points: Array | None = None) -> Model | None:
        """This model with the shares of these controls (k, m), but the first, as its controls.

        By default they are its `FiniteSet`'s. None if it has a constraint on the control.
        """
        points = getattr(self.controls, "points", None) if points is None else points
        if points is None or (arc := mixed(self.arc, tuple(map(tuple, points.tolist())))) is None:
            return None
        count, kinks = arc.controls.size, np.zeros(0)
        if arc.unkinked:
            x = self.initial_state + np.outer([-1.0, 0.0, 1.0], self.scales.state)
            inputs = [*x.T, *np.zeros(count), self.span / 2, *self.constants]
            kinks = or_one(mean_size(stacked(arc.unkinked.heights.replay(inputs), (len(x),))))
        scales = attrs.evolve(
            self.scales,
            control=np.full(count, 0.5),
            kinks=kinks,
            centre=np.full(count, 1 / (count + 1)),
            rows=np.append(self.scales.rows[: self.penalized], [0.5] * (arc.rows - self.penalized)),
        )
        return attrs.evolve(self, arc=arc, scales=scales)

    def outputs(self, x: Array, a: Array, t: Any) -> list[Any]:
        """Those of the arc's `stage`, each broadcast only as far as it needs to be."""
        columns = [x[..., i] for i in range(x.shape[-1])] + [a[..., j] for j in range(a.shape[-1])]
        return self.arc.stage.values([*columns, t, *self.constants])

    def objective(self, p: Array, x: Array, a: Array, t: Any) -> Array:
        """L = p·f + ℓ. Leading axes of p, x (..., d), a (..., m) and t (...) broadcast together.

        So `objective(p[:, None], x[:, None], grid, t[:, None])` tries a grid (k, m) at n points.
        """
        d, outputs = self.states, self.outputs(x, a, t)
        costates = [p[..., i] for i in range(d)]
        found = _hamiltonian(d).replay([*outputs[: d + 1], *costates])[0]
        # A bound on a state is priced once at each point, and not for each control of a grid.
        groups: dict[tuple[int, ...], list[int]] = {}
        for i, row in enumerate(limits := outputs[d + 1 : d + 1 + self.penalized]):
            groups.setdefault(getattr(row, "shape", ()), []).append(i)
        for shape, which in groups.items():
            rows = stacked([limits[i] for i in which], shape)
            found = found + self.penalty.evaluate(rows, which if len(groups) > 1 else None)[0]
        shape = np.broadcast(found, x[..., 0], a[..., 0], t).shape
        return found if found.shape == shape else np.broadcast_to(found, shape).copy()

    def values(self, x: Array, a: Array, t: Any) -> tuple[Array, Array, Array]:
        """f (..., d), ℓ (...) without its penalty, and the penalized inequalities (..., k)."""
        d, shape = self.states, np.broadcast(x[..., 0], a[..., 0], t).shape
        found = stacked(self.outputs(x, a, t)[: d + 1 + self.penalized], shape)
        return found[..., :d], found[..., d], found[..., d + 1 :]

    def derivatives(
        self, p: Array, x: Array, a: Array, t: Array, *, only_control: bool = False
    ) -> Lagrangian:
        """Differentiate L at p, x (n, d), a (n, m), t (n,).

        With `only_control`, derivatives in x and t may be left zero, if that is faster.
        """
        d, count, forces = self.states, len(t), np.zeros((len(t), 0))
        penalty, stiffness = None, forces
        if self.penalized:
            penalty, forces, stiffness = self.penalty.evaluate(self.values(x, a, t)[2])
        weights = beside(count, p, _ONE, forces, np.zeros(self.arc.rows - self.penalized))
        found = self.arc.stage.derivatives(
            beside(count, x, a), t, self.constants, weights, self.typical, d * only_control
        )
        value, gradient, hessian, rate = _weighted(found, weights, stiffness, d)
        value = value if penalty is None else value + penalty
        return Lagrangian(
            value, found.values[:, :d], gradient, found.jacobian[:, :d], hessian, rate
        )

    def supplied_minimizer(self, p: Array, x: Array, t: Array) -> Array:
        """The user's `minimizer` at p, x (n, d) and t (n,): shape (n, m)."""
        inputs = [*x.T, *p.T, t, *self.constants, 0.0]
        return stacked(self.arc.supplied("minimizer").values(inputs), t.shape)

    def supplied_hamiltonian(
        self, p: Array, x: Array, t: Array, delta: float | None = None
    ) -> Smoothed:
        """Differentiate the user's `hamiltonian`, or with `delta` their `smoothed_hamiltonian`."""
        role = "hamiltonian" if delta is None else "smoothed_hamiltonian"
        typical = np.concatenate([self.scales.state, self.scales.cost / self.scales.state])
        found = self.arc.supplied(role).derivatives(
            np.concatenate([x, p], axis=1), t, np.append(self.constants, delta or 0.0),
            np.ones((len(t), 1)), np.append(typical, self.span),
        )  # fmt: skip
        return Smoothed(found.values[:, 0], found.jacobian[:, 0], found.hessian, found.rate[:, 0])

    def terminal(self, x: Array, weights: Array | float = 0.0) -> Derivatives:
        """The junction at one state, with no batch axis.

        Its Hessian is that of the cost plus `weights` times the other outputs.
        """
        junction, typical = self.arc.junction, self._typical_end
        if not isinstance(weights, np.ndarray) or weights.ndim != 1:
            weights = np.zeros(len(junction.names) - 1) + weights
        values, jacobian, hessian, rate = junction.function.derivatives(
            x[None], typical[-1:], self.constants, beside(1, _ONE, weights), typical
        )
        if self.anchor is not None:
            away, curvatures = x - self.anchor.state, self.anchor.curvatures
            values[0, 0] += curvatures @ away**2 / 2
            jacobian[0, 0] += curvatures * away
            hessian = hessian + np.diag(curvatures)
        return tuple.__new__(Derivatives, (values[0], jacobian[0], hessian[0], rate[0]))

    def linearized_end(self, x: Array) -> tuple[Array, Array, Array]:
        """The terminal constraints' scaled misses (q,) at x, and their slopes (q, d).

        An inequality that holds has a slope of zero. Then come the slopes (o, d) of the states that
        are passed on, which are the first o of the next phase.
        """
        junction, end, sizes = self.arc.junction, self.terminal(x), self.scales.targets
        rows, slopes = slice(1, 1 + junction.targets), np.nan_to_num(end.jacobian)
        misses = junction.misses(np.nan_to_num(end.values[rows]))
        counts = (np.arange(junction.targets) < junction.equalities) | (misses > 0)
        return misses / sizes, slopes[rows] * (counts / sizes)[:, None], slopes[rows.stop :]

    def held_at(self, x: Array, multipliers: Array | None = None) -> tuple[Array, Array]:
        """Multipliers (q,) to start from if the arc ends at x, and the inequalities' slacks.

        They are near any `multipliers` of an earlier solution.
        """
        junction, delta = self.arc.junction, self.penalty.target_delta
        found = np.zeros(junction.targets) if multipliers is None else multipliers.copy()
        if not junction.inequalities:
            return found, np.zeros(0)
        rows = slice(junction.equalities, junction.targets)
        clear = self.penalty.clearance * _CLEAR * self.scales.targets[rows]
        slacks = np.fmax(-self.terminal(x).values[1:][rows], clear)
        slacks = np.fmin(slacks, delta / np.maximum(found[rows], 0.0))
        found[rows] = delta / slacks
        return found, slacks

    def defined_controls(self, x: Array, a: Array, t: Array) -> Array:
        """The controls a (n, m), or nearby ones wherever the model is undefined at x (n, d)."""

        def defined(x: Array, a: Array, t: Array) -> Array:
            return np.isfinite(
                sum(np.broadcast_arrays(x[..., 0], a[..., 0], *self.outputs(x, a, t)))
            )

        if math.isfinite(sum(map(total, map(np.asarray, [x, a, *self.outputs(x, a, t)])))):
            return a
        lost = np.flatnonzero(~defined(x, a, t))
        if not lost.size:
            return a
        size = self.controls.size
        ways = np.vstack([np.ones(size), -np.ones(size), np.eye(size), -np.eye(size)])
        moves = (_MOVES[:, None, None] * ways * self.scales.control).reshape(-1, size)
        options = confine(self.controls, a[lost, None] + moves)
        # One that is defined with room to spare is also defined a little short of the way.
        short = a[lost, None] + _SPARE * (options - a[lost, None])
        where, found = (x[lost, None], t[lost, None]), a.copy()
        good = defined(where[0], options, where[1]) & defined(where[0], short, where[1])
        found[lost] = options[np.arange(lost.size), good.argmax(axis=1)]
        return found

    def authority(self, x: Array, t: Array) -> Array:
        """By how much the controls can change each state's rate at x (n, d) and t (n,): (d,)."""
        if self.arc.hold:
            return self.averaged.authority(x, t)
        a = sample(self.controls, _TRIED_CONTROLS, self.scales.control)[:, None]
        return np.nan_to_num(np.ptp(self.values(x, a, t)[0], axis=0)).max(axis=0)

    @lazy
    def _typical_end(self) -> Array:
        return np.concatenate([self.scales.state, [self.span]])

    @lazy
    def typical(self) -> Array:
        """The sizes of (x, a, t)."""
        return np.concatenate([self.scales.state, self.scales.control, [self.span]])


@functools.cache
def _hamiltonian(d: int) -> Tape:
    """(f, ℓ, p) ↦ p·f + ℓ. A tape broadcasts small arrays faster than NumPy does."""
    nodes: list[Node] = [("input", (i,)) for i in range(2 * d + 1)]
    for i in range(d):
        nodes.append(("multiply", (i, d + 1 + i)))
        nodes.append(("add", (len(nodes) - 2 if i else d, len(nodes) - 1)))
    return Tape(nodes, (len(nodes) - 1,))


@kernel
def _weighted(
    found: Derivatives, weights: Array, stiffness: Array, d: int
) -> tuple[Array, Array, Array, Array]:
    """p·f + ℓ, and L's gradient, Hessian and rate, if the first rows have this `stiffness`."""
    values, jacobian, hessian, rate = found
    rows = jacobian[:, d + 1 : d + 1 + stiffness.shape[1]]
    hessian = hessian + rows.mT @ (stiffness[:, :, None] * rows)
    value = np.vecdot(weights[:, : d + 1], values[:, : d + 1])
    return value, np.vecmat(weights, jacobian), hessian, np.vecdot(weights, rate)


def changed(model: Model, **changes: Any) -> Model:
    """As `attrs.evolve`, in a fifth of the time."""
    found = object.__new__(Model)
    vars(found).update(zip(_FIELDS, _fields_of(vars(model)), strict=True), **changes)
    return found


_FIELDS = [field.name for field in attrs.fields(Model)]
_fields_of = operator.itemgetter(*_FIELDS)


def assemble(
    chain: Chain, scales: Sequence[Scales] | None = None, guesses: Sequence[Array] | None = None
) -> tuple[Model, ...]:
    """A model of each arc, with δ = 0. The arguments are those of `first_look`."""
    blurring = sum(arc.blurring for arc in chain.arcs)
    return tuple(
        Model(arc.problem, start, arc.span, sizes, 0.0, arc, arc.constants, blurring)
        for arc, start, sizes in zip(chain.arcs, *first_look(chain, scales, guesses), strict=True)
    )
