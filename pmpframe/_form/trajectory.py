"""A solution on one arc, and a guess at one, in the arc's own time and states."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve
from .._base.lazy import Deferred
from .scales import Scales


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Trajectory:
    """Enough to evaluate a solution, and to solve again from it.

    Attributes:
        path: y = (x, p).
        control: a; the mean of the planes if there are any.
        multipliers: those of the junction's targets, shape (q,).
        order: the scheme's order.
        smoother: the name of the smoother's class.
        delta: its δ.
        stage_times: shape (N s,).
        stage_weights: their quadrature weights, shape (N s,).
        inner: a lifted smoother's unknowns, shape (N s, k).
        bundle: the planes' controls, shape (M, m).
        mixture: each plane's share, shape (N s, M), if only switching between them is admissible.
        narrowed: whether the oracle allowed fewer controls than the problem's set.
        singular_weight: that of the singular-arc penalty in the equations that it solves.
        events: the barrier's unknowns (K, k) at the events of each repeat.
        event_times: the nodes at which it has events, or None. The `path` may jump there.
        start: y before any events at the start, shape (2D,), or None.
        scales: the typical sizes. They are not saved, as they only speed up the next solve.
    """

    path: Curve
    control: Curve
    multipliers: Array
    order: int
    smoother: str
    delta: float
    stage_times: Array
    stage_weights: Array
    inner: Array | None = None
    bundle: Array | None = None
    mixture: Array | None = None
    narrowed: bool = False
    singular_weight: float = 0.0
    events: tuple[Array, ...] = ()
    event_times: Array | None = None
    start: Array | None = None
    scales: Scales | None = None

    @property
    def first(self) -> Array:
        """y at the start, before any event."""
        return self.path.first if self.start is None else self.start


class Applied(NamedTuple):
    """The `control` to apply, and the `path` y = (x, p) that it follows.

    Attributes:
        switches: shape (k,). These alone are in the user's time.
        relaxed: whether the optimum chatters, so that the control is a mean.
        shortfall: by how much the control breaks its promise, as a clause; empty if it does not.
    """

    path: Curve
    control: Curve
    switches: Array
    relaxed: bool = False
    shortfall: str = ""


class Gap(NamedTuple):
    """A stretch of time without a gain, and a word for why."""

    start: float
    end: float
    reason: str


class Gains(NamedTuple):
    """∂a/∂x, flattened from (m, D), on a `curve` if there is any. There is none in the `gaps`."""

    curve: Curve | None
    gaps: list[Gap]

    @classmethod
    def nowhere(cls, reason: str) -> Gains:
        """One gap over all time."""
        return cls(None, [Gap(-np.inf, np.inf, reason)])


class Closer(NamedTuple):
    """What a closer look at one arc finds. `state_errors` has shape (D,).

    The last two are of the whole chain: whether the minimum is known to be global, and a value that
    no control can beat.
    """

    applied: Deferred[Applied]
    gains: Deferred[Gains]
    state_errors: Deferred[Array]
    is_global: Deferred[bool]
    lower_bound: Deferred[float]

    @classmethod
    def known(cls, *parts: Any) -> Closer:
        """One that has been taken, and has found these."""
        return cls(*map(Deferred.of, parts))

    @classmethod
    def unsolved(cls, own: Trajectory) -> Closer:
        """For an iterate that solves nothing."""
        errors = np.full(own.path.first.size // 2, np.inf)
        applied = Applied(own.path, own.control, np.zeros(0))
        return cls.known(applied, Gains.nowhere("unsolved"), errors, False, -np.inf)


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Findings:
    """A trajectory, with what the solver has found out about it.

    Attributes:
        relaxed: whether the optimum seems to chatter. A closer look has the last word.
        closer: what a closer look finds, in even time even where time is pinned.
        forces: the multipliers of the path constraints and the choices' bounds, shape (N s, k).
        active: for each path constraint, the (start, end) of the stretches on which it holds.
        tight: those that hold of the junction's inequalities, and of the bounds on the choices. The
            first are counted among the targets, and the others on from there.
        path_violation: the largest path constraint above zero.
        terminal_violation: the largest miss of a target.
        gradient: the value's in the `sensitive` constants, if it is known.
        prices: the multipliers (K, k) of each repeat's path constraints.
        pressed: whether each of those holds the solution back; shapes as those.
    """

    trajectory: Trajectory
    relaxed: bool = False
    closer: Closer | None = None
    forces: Array
    active: tuple[Array, ...]
    tight: tuple[int, ...] = ()
    path_violation: float
    terminal_violation: float
    gradient: Array | None = None
    prices: tuple[Array, ...] = ()
    pressed: tuple[Array, ...] = ()


class Visited(NamedTuple):
    """Points of a trajectory, at which traces are checked: y (n, 2D) and a (n, m) at times t (n,).

    It ends at the state `last`, and was found at this `delta`.
    """

    y: Array
    a: Array
    t: Array
    last: Array
    delta: float


class Hint(NamedTuple):
    """Any of these, as functions of times (k,). States may be given for the first few only."""

    state: Callable[[Array], Array] | None = None
    control: Callable[[Array], Array] | None = None
    costate: Callable[[Array], Array] | None = None
