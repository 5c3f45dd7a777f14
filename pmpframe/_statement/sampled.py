"""Sampled time, as the user states it: held controls, and what happens at given times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, count, positive, real_vector
from .._base.columns import data_rows, time_column
from .._base.errors import ProblemError
from .controls import ControlSet, ConvexSet, FiniteSet
from .geometry import excess

# The most pieces of one `Hold`, and the most times of one `Samples`.
MAX_TIMES = 2_000_000
# Times are the same if they differ by this share of the time since the start.
SAME_TIME = 1e-10
DATA = "y"
SAMPLE_ROLES = ("cost", "constraints", "jump")


@attrs.frozen(init=False, eq=False)
class Hold:
    """Controls that are constant on pieces of time, and continuous from the right.

    Give one of the first three. A move is the change of the control from one piece to the next.

    Attributes:
        period: the length of a piece, counted from the start. The last may be shorter.
        times: where pieces begin, shape (k,). The start begins one in any case.
        pieces: so many of equal length. A `Free` horizon takes only this kind.
        max_move: the largest size of a move: one number, or one for each control.
        move_cost: this times each move squared is added to the cost; shaped as `max_move`.
        previous: the control before the start, shape (m,). Without it the first piece is free.
    """

    period: float | None
    times: Array | None
    pieces: int | None
    max_move: Array
    move_cost: Array
    previous: Array | None

    def __init__(
        self,
        period: float | None = None,
        *,
        times: Any = None,
        pieces: int | None = None,
        max_move: Any = np.inf,
        move_cost: Any = 0.0,
        previous: Any = None,
    ) -> None:
        if sum(each is not None for each in (period, times, pieces)) != 1:
            raise ProblemError("Give Hold exactly one of period, times and pieces.")
        if period is not None and np.ndim(period):
            raise ProblemError("Hold's period is a list. For where pieces begin, write times=.")
        if times is not None:
            times = np.unique(_few_enough(time_column(times, "Hold's times"), "Hold"))
            times.flags.writeable = False
        limit = real_vector(np.inf if max_move is None else max_move, "max_move", infinite=True)
        price = real_vector(move_cost, "move_cost")
        if (limit <= 0).any():
            raise ProblemError(
                f"max_move must be positive, but is {limit}. For a control that never moves, use "
                "an Unknown parameter."
            )
        if (price < 0).any():
            raise ProblemError(f"move_cost must be zero or positive, but is {price}.")
        self.__attrs_init__(
            period if period is None else positive(period, "Hold's period"),
            times,
            pieces if pieces is None else count(pieces, "Hold's pieces", 1, MAX_TIMES),
            limit,
            price,
            previous if previous is None else real_vector(previous, "previous"),
        )


@attrs.frozen(init=False, eq=False)
class Samples:
    """What happens at given times. Each function is one of (x, a, t), and may name parameters.

    All see the state before any jump at that time, but for a jump that follows another there. `a`
    is the held control of the piece that contains t. The rows are sorted by time, and may repeat.

    Attributes:
        times: shape (k,).
        cost: one number, which is added to the cost.
        constraints: numbers that must be at most zero.
        jump: the new state.
        data: a row for each time. A function that names `y` gets that sample's row.
    """

    times: Array
    cost: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    jump: Callable[..., Any] | None
    data: Array | None

    def __init__(
        self,
        times: Any,
        cost: Callable[..., Any] | None = None,
        constraints: Callable[..., Any] | None = None,
        jump: Callable[..., Any] | None = None,
        data: Any = None,
    ) -> None:
        if cost is None and constraints is None and jump is None:
            raise ProblemError("These Samples do nothing. Give a cost, constraints or a jump.")
        times = _few_enough(time_column(times, "The samples' times"), "Samples")
        order = times.argsort(kind="stable")
        if data is not None:
            remedy = "Drop that row, or add a column of weights that the cost multiplies by"
            data = data_rows(data, "The samples' data", len(times), remedy)[order]
            data.flags.writeable = False
        times = times[order]
        times.flags.writeable = False
        self.__attrs_init__(times, cost, constraints, jump, data)


def _few_enough(times: Array, name: str) -> Array:
    if len(times) > MAX_TIMES:
        raise ProblemError(f"{name} has {len(times):,} times. The limit is {MAX_TIMES:,}.")
    return times


def as_hold(value: Any) -> Hold | None:
    """A `Hold`, from one or from its period."""
    return value if isinstance(value, Hold | None) else Hold(value)


def as_samples(value: Any) -> tuple[Samples, ...]:
    """From one `Samples`, a list of them, or None."""
    listed = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    if not all(isinstance(each, Samples) for each in listed):
        raise ProblemError(
            "samples must be a pmp.Samples(times, cost=...), or a list of those, but holds a "
            f"{next(type(each).__name__ for each in listed if not isinstance(each, Samples))}."
        )
    return listed


def round_off(start: float, span: float) -> float:
    """How far outside a phase a time may lie, and still be on its end."""
    return SAME_TIME * span + 4 * math.ulp(abs(start) + span)


def piece_starts(hold: Hold, start: float, span: float) -> Array:
    """When the pieces of a phase begin, counted from its `start`: shape (k,), from zero."""
    if hold.pieces is not None:
        return np.arange(hold.pieces) * span / hold.pieces
    margin = round_off(start, span)
    if hold.period is not None:
        return np.arange(max(math.ceil((span - margin) / hold.period), 1)) * hold.period
    times = np.asarray(hold.times) - start
    return np.append(0.0, times[(times > 4 * math.ulp(start)) & (times < span - margin)])


def require_holdable(hold: Hold, controls: ControlSet, prefix: str) -> None:
    """Raise `ProblemError` unless it fits these controls."""
    if isinstance(controls, FiniteSet):
        raise ProblemError(
            f"{prefix}hold cannot serve a FiniteSet, which would take an integer programme. Hold a "
            "Box that spans its points and round the result, or drop hold and let it switch freely."
        )
    if not controls.size:
        raise ProblemError(f"{prefix}hold has no control to hold. Give controls=pmp.Box(...).")
    for name in ("max_move", "move_cost", "previous"):
        if (own := getattr(hold, name)) is not None and own.size not in (1, controls.size):
            raise ProblemError(
                f"{prefix}hold's {name} has {own.size} entries for {controls.size} controls. Give "
                "one number, or one for each control."
            )
    if hold.previous is not None and not _is_in_reach(controls, hold.previous, hold.max_move):
        raise ProblemError(
            f"No move within max_move = {hold.max_move} leads from {prefix}hold's previous = "
            f"{hold.previous} into the control set. Raise max_move, or correct previous."
        )


def _is_in_reach(controls: ControlSet, previous: Array, limit: Array) -> bool:
    """False if the box of allowed first controls is certain to miss the set."""
    doubt = 4 * np.spacing(np.abs(previous))
    lower = np.maximum(previous - limit - doubt, controls.lower)
    upper = np.minimum(previous + limit + doubt, controls.upper)
    if (lower > upper).any() or not isinstance(controls, ConvexSet):
        return not (lower > upper).any()
    faces, limits = controls.slack_rows()
    with np.errstate(invalid="ignore"):  # A face ignores a control that has no bound.
        least = np.nan_to_num(np.minimum(faces * lower, faces * upper), neginf=-np.inf).sum(axis=1)
    ball = excess(controls, np.clip(0.0, lower, upper))[len(faces) :]
    return bool((least <= limits).all() and (ball <= 0).all())


def require_placed(
    hold: Hold | None,
    samples: tuple[Samples, ...],
    start: float | None,
    span: float | None,
    prefix: str,
) -> None:
    """Raise `ProblemError` unless their times fit a phase. None is what the solver chooses."""
    if hold is not None and hold.pieces is None and span is None:
        raise ProblemError(
            f"With a Free horizon, {prefix}hold must count its pieces: write pmp.Hold(pieces=20)."
        )
    if hold is not None and hold.period and span is not None and span > MAX_TIMES * hold.period:
        raise ProblemError(
            f"{prefix}hold's period of {hold.period:g} makes {span / hold.period:.3g} pieces. The "
            f"limit is {MAX_TIMES:,}."
        )
    named = {f"{prefix}samples[{i}]": each.times for i, each in enumerate(samples)}
    if hold is not None and hold.times is not None:
        named[f"{prefix}hold"] = hold.times
    for name, times in named.items():
        if start is None or span is None:
            why = "its horizon is Free" if span is None else "the solver chooses when it starts"
            raise ProblemError(
                f"{name} has fixed times, but {why}. Fix that, or put them in a first phase of "
                "fixed length, with the free part after it."
            )
        margin = round_off(start, span)
        for t in times[(times < start - margin) | (times > start + span + margin)][:1]:
            raise ProblemError(
                f"{name} has the time {t:.15g}, outside the horizon [{start:.15g}, "
                f"{start + span:.15g}]. Drop it, or change start_time or horizon."
            )
