"""Dynamics and a running cost for a problem that has a Hamiltonian alone.

A concave H is the least of its tangent planes. So with the point q of tangency as the control,
f = ∂H/∂p (q) and ℓ = H(q) − q·f give H(p) = min over q of p·f + ℓ, which q = p attains. Newton's
method works on H itself. These serve for the sizes, the starts and the verdict.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.small import beside
from .._calculus.calls import UserFunction
from .._calculus.opaque import Joint
from .._calculus.plainness import Inert
from .._calculus.recording import Setting, apply, evaluated
from .._calculus.symbols import Recorder
from .._calculus.tangents import tangents
from .._calculus.tape import BREAKS, Tape
from .._calculus.tracing import differentiable
from .._statement.controls import Box
from .._statement.geometry import scatter
from .._statement.problem import Problem
from .flat import flattened, unflattened

# A scaled curvature over this share of H's terms is no round-off; or no noise, in outside code.
_CONVEX, _CONVEX_OUTSIDE = 1e-9, 1e-4
# Each point's tangent plane is held against H at the costates of so many other points.
_OTHERS = 7
# A costate is tried at this share of its size on either side of zero.
_NEAR = 1e-3
_SIGN = (
    "It must be the least of p·f + ℓ over the controls. For the greatest of p·f − ℓ, as in the "
    "maximum principle, pass lambda p, x, t: -H(-p, x, t)."
)


class _Steering(Inert):
    """The control for a costate, and back. It is the reciprocal for those that are `inverted`.

    Those are where ∂H/∂p blows up at zero, as for a utility. A small control must do little, since
    its size is judged by what it does.
    """

    def __init__(self, inverted: list[bool]) -> None:
        self._inverted = inverted

    def __call__(self, p: Any, x: Any = None, t: Any = None) -> list[Any]:
        return [1 / own if flips else own for own, flips in zip(p, self._inverted, strict=True)]


class _Part(Inert):
    """A function of (x, a, t) and the parameters with these `names`, by its tape in (x, q, t)."""

    def __init__(self, tape: Tape, steering: _Steering, names: tuple[str, ...]) -> None:
        self._tape, self._steering, self._names = tape, steering, names

    def __call__(self, x: Any, a: Any, t: Any, **given: Any) -> list[Any]:
        return evaluated(self._tape, [*x, *self._steering(a), t, *flattened(given, self._names)])


def _intercept(tape: Tape, inputs: list[Any], costates: range) -> Any:
    """H − q·∂H/∂q, term by term. So one that is linear in q leaves nothing, not even round-off."""
    seeds = [own if i in costates else 0.0 for i, own in enumerate(inputs)]
    values, changes = tangents(Tape(tape.nodes, tuple(range(len(tape.nodes)))), inputs, seeds)
    moves, found = tape.node_degrees(costates), list[Any]()
    for i, (name, own) in enumerate(tape.nodes):
        if not moves[i] or name == "input":
            found.append(0.0 if moves[i] else values[i])
        elif name in ("add", "subtract", "negative") or not all(
            moves[j] for j in {"multiply": own, "divide": own[1:]}.get(name, ())
        ):
            found.append(apply(name, *(found[j] for j in own)))
        else:
            found.append(None if isinstance(name, Joint) else values[i] - changes[i])
    return found[tape.outputs[0]]


class Legendre:
    """That of the `user`'s Hamiltonian, whose parameters have these `values`.

    It is tried at the states x (n, d) and the times t (n,). Raises `ProblemError` if it is convex.
    """

    def __init__(self, user: UserFunction, values: Mapping[str, Array], x: Array, t: Array) -> None:
        d, self._values = x.shape[1], {name: values[name] for name in user.parameters}
        self._constants = np.array(flattened(values, user.parameters), dtype=float)
        p = 4 * scatter(len(x), d)[::-1] - 1.9
        probes = beside(len(x), x, p, t[:, None], self._constants)

        def pointwise(inputs: Array) -> list[Any]:
            given = unflattened(inputs[2 * d + 1 :], self._values)
            return user((inputs[d : 2 * d], inputs[:d], inputs[2 * d]), given)

        # The solve traces it again, and warns then if it cannot.
        self._function = differentiable(pointwise, Setting(probes, 2 * d, (), d), {user.role})
        recorder = Recorder(Setting(probes, 2 * d))
        inputs, units = recorder.inputs(probes.shape[1]), np.eye(d, probes.shape[1], d).tolist()
        tape = self._function.tape
        self._rates = recorder.finish([tangents(tape, inputs, unit)[1][0] for unit in units])
        self._cost = recorder.finish([_intercept(tape, list(inputs), range(d, 2 * d))])
        self._signs, self.steering = self._domain(x[0], t[0], p)
        if (self._bends(x, p, t)[:, 0] > 1).all():
            raise ProblemError(f"hamiltonian is convex in p wherever it was tried. {_SIGN}")

    def _domain(self, x: Array, t: float, p: Array) -> tuple[Array, _Steering]:
        """The sign (d,) that each costate must have, or zero: a logarithm or a power sets one."""

        def slopes(p: Array) -> Array:
            y, times = np.hstack([x + 0 * p, p]), np.full(len(p), t)
            values = self._function.values([*y.T, t, *self._constants])[0] + 0 * times
            return np.where(np.isfinite(values)[:, None], self.velocity(y, times), np.nan)

        tried, units = np.vstack([np.outer([-1, 1], np.ones(len(x))), p]), np.eye(len(x))
        inside = tried[np.isfinite(slopes(tried)).all(axis=1).argmax()]
        factors = 1, _NEAR, _NEAR**2, -_NEAR
        usual, near, nearer, beyond = (
            slopes(inside * (1 + units * (f - 1))).diagonal() for f in factors
        )
        is_signed = np.isfinite(usual) & np.isnan(beyond)
        return np.sign(inside) * is_signed, _Steering(
            (is_signed & (np.abs(nearer - near) > np.abs(near - usual) / 2)).tolist()
        )

    @property
    def is_signed(self) -> bool:
        """Whether H is undefined for one sign of some costate, so that zero is no start."""
        return bool(self._signs.any())

    @property
    def has_kinks(self) -> bool:
        """Whether H may have one in p."""
        d = self._signs.size
        return self._function.may_use(BREAKS, range(d, 2 * d))

    def problem(self, stated: Problem) -> Problem:
        """The `stated` one with those dynamics and that cost."""
        return stated.replace(
            dynamics=_Part(self._rates, self.steering, tuple(self._values)),
            running_cost=_Part(self._cost, self.steering, tuple(self._values)),
            minimizer=self.steering,
            controls=Box(*(np.where(self._signs == -s, 0.0, s * np.inf) for s in (-1, 1))),
        )

    def velocity(self, y: Array, t: Array) -> Array:
        """∂H/∂p (..., d) at y = (x, p) and the user's times t (...)."""
        found = self._rates.replay([*np.moveaxis(y, -1, 0), t, *self._constants])
        return np.stack(np.broadcast_arrays(*found, t)[:-1], axis=-1)

    def _bends(self, x: Array, p: Array, t: Array) -> Array:
        """The eigenvalues (n, d) of ∂²H/∂p², in order. One over 1 is clearly positive."""
        y, d = np.hstack([x, p]), x.shape[1]
        sizes = np.abs(np.column_stack([y, t])).max(axis=0)
        sizes[sizes == 0] = 1.0
        found = self._function.derivatives(y, t, self._constants, np.ones((len(t), 1)), sizes, d)
        bends = np.nan_to_num(
            found.hessian[:, d:, d:] * np.outer(sizes[d:-1], sizes[d:-1]), posinf=0.0, neginf=0.0
        )
        terms = np.abs(found.jacobian[:, 0, d:]) @ sizes[d:-1] + np.abs(bends).max(axis=(1, 2))
        return np.linalg.eigvalsh(bends) / (self._noise * terms[:, None] + 1e-300)

    @property
    def _noise(self) -> float:
        if self._function.splicing is None:
            return _CONVEX
        return max(_CONVEX_OUTSIDE, 10 * getattr(self._function.noisiest, "level", 0.0) ** 0.5)

    def convexity(self, y: Array, t: Array) -> str:
        """Where H is not concave in p among these points y (n, 2d), as a message, if anywhere."""
        (x, p), rest = np.split(y, 2, axis=1), [t, *self._constants]
        others = p[
            (np.arange(len(p)) + len(p) * np.arange(_OTHERS + 1)[:, None] // (_OTHERS + 1)) % len(p)
        ]
        heights = self._function.values([*x.T, *np.moveaxis(others, -1, 0), *rest])[0]
        heights, rises = heights + 0 * others[..., 0], self.velocity(y, t) * (others - p)
        room = self._noise * (np.abs(rises).sum(axis=2) + np.abs(heights) + np.abs(heights[0]))
        is_above = (heights - heights[0] - rises.sum(axis=2) > room).any(axis=0)
        for n in np.flatnonzero(is_above | (self._bends(x, p, t)[:, -1] > 1))[:1]:
            return (
                f"hamiltonian is not concave in p near t = {t[n]:.6g}, x = {x[n]}, p = {p[n]}, so "
                f"this extremal need not be any problem's minimum. {_SIGN}"
            )
        return ""
