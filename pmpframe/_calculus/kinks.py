"""Replace the kinks of a cost by extra controls: |u| becomes e, with u ≤ e and −u ≤ e.

Newton's method cannot settle on a kink, but it can on this smooth equivalent (the epigraph).

It is equivalent if raising e off its kink lowers no cost and eases no constraint. So each node of
the tape gets a version that the heights can only raise, and one that they can only lower. An
operation that is not known to be monotone has only its plain version, and its kinks stay.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .function import stacked
from .recording import apply
from .sums import ratio
from .symbols import Recorder
from .tape import KINKS, RISING, RISING_FROM_EDGE, TESTS, Tape
from .traced import Function, traced

# Each kink enlarges the small system solved at every point.
MAX_KINKS = 24
# Only a tape with one of these may have a kink to lift.
LIFTED = (*KINKS, "sqrt")
_NEVER_NEGATIVE = (*TESTS, "absolute", "exp", "sqrt", "cosh")


class Unkinked(NamedTuple):
    """`function` has one more variable and two more rows per kink; `heights` gives each e.

    The kinks are the nodes at these `places`, and some may be `burnt` as fuel in the rates.
    """

    function: Function
    heights: Tape
    places: list[int]
    burnt: bool

    @property
    def norms(self) -> list[int]:
        """Which of the kinks are norms. Their rows are n²/e − e and −e, for the norm n."""
        return [k for k, i in enumerate(self.heights.outputs) if self.heights.nodes[i][0] == "sqrt"]


class _Versions(NamedTuple):
    """low ≤ plain ≤ high, and all are equal on the kinks. `sign` is plain's, or NaN if unknown."""

    plain: Any
    high: Any
    low: Any
    sign: float

    @property
    def lifted(self) -> bool:
        return self.high is not self.plain or self.low is not self.plain


def unkink(
    stage: Function,
    states: int,
    moving: Sequence[int],
    steering: Sequence[int],
    signs: Sequence[float],
    burns: bool = False,
) -> Unkinked | None:
    """Lift the kinks that the cost and the rows press down on. None if there are none.

    The outputs of `stage` are `states` rates, then entries that should be small. Only kinks that
    depend on the `moving` inputs count, and norms whose terms all depend on the `steering` ones.
    `signs` holds each input's, or NaN if it can have either. If it `burns`, fuel is lifted too.
    """
    tape = stage.tape
    kinks = [i for i, (name, _) in enumerate(tape.nodes) if name in KINKS]
    degrees = Tape(tape.nodes, tuple(kinks)).degrees(moving) if kinks else []
    kinks = [i for i, degree in zip(kinks, degrees, strict=True) if degree]
    kinks = sorted(kinks + _norms(tape, steering))
    burnt = _fuels(stage, kinks, states, steering) if burns else []
    while kinks:  # Each round drops a kink at least.
        lifted, used = _lifted(stage, states, kinks, burnt, signs)
        if burnt[1:] and _push_both_ways(lifted, states, stage.variables, len(kinks), signs):
            return unkink(stage, states, moving, steering, signs)
        if used[:MAX_KINKS] == kinks:
            function = traced(lifted, stage.variables + len(kinks), stage.constants)
            return Unkinked(function, _heights(tape, kinks), kinks, bool({*burnt} & {*kinks}))
        kinks = used[:MAX_KINKS]
    return None


def _norms(tape: Tape, steering: Sequence[int]) -> list[int]:
    """The roots of sums of squares, with positive weights, that these inputs may all make zero."""
    roots = [i for i, (name, _) in enumerate(tape.nodes) if name == "sqrt"]
    if not roots:
        return []
    steered = tape.node_degrees(steering)
    squares: list[bool] = []
    for name, operands in tape.nodes:
        if name == "multiply" and operands[0] == operands[1]:
            squares.append(bool(steered[operands[0]]))
        elif name == "multiply":
            others = [tape.nodes[i] for i in operands if not squares[i]]
            weighted = len(others) == 1 and others[0][0] == "constant" and others[0][1][0] > 0
            squares.append(weighted)
        else:
            squares.append(name == "add" and all(squares[i] for i in operands))
    return [i for i in roots if squares[tape.nodes[i][1][0]]]


def _fuels(stage: Function, kinks: list[int], states: int, steering: Sequence[int]) -> list[int]:
    """The kinks of the controls in which the rates are affine, as in m' = −|a| or a battery's loss.

    Whether wasting fuel pays depends on the costate, which no tape knows. So the verdict checks
    that the height has stayed on its kink.
    """
    nodes, others = list(stage.tape.nodes), [i for i in range(states) if i not in steering]
    in_states = Tape(nodes, tuple(kinks)).degrees(others) if kinks else []
    own = [i for i, degree in zip(kinks, in_states, strict=True) if not degree]
    for i in own:
        nodes[i] = ("input", (-i,))
    rates = Tape(nodes, stage.tape.outputs[:states])
    if not own or max(rates.degrees([*(-i for i in own), *steering]), default=0) > 1:
        return []
    return [i for i in own if any(rates.degrees([-i]))]


def _push_both_ways(
    lifted: Tape, states: int, first: int, count: int, signs: Sequence[float]
) -> bool:
    """Whether one height raises a rate that another lowers, as in a dead band. One would pay."""
    point = np.where(np.less(signs, 0), -1.0, 1.0)
    inputs = [*point[:first], *np.eye(count, count + 1, 1), *point[first:]]
    rates = stacked(lifted.replay(inputs)[:states], (count + 1,))
    changes = rates[1:] - rates[0]
    return bool(((changes > 0).any(axis=0) & (changes < 0).any(axis=0)).any())


def _heights(tape: Tape, kinks: list[int]) -> Tape:
    nodes = [*tape.nodes, *(("negative", (i,)) for i in kinks)]
    signed = [len(tape.nodes) + n if nodes[i][0] == "minimum" else i for n, i in enumerate(kinks)]
    return Tape(nodes, ()).keeping(signed)


def _lifted(
    stage: Function, states: int, kinks: list[int], burnt: list[int], signs: Sequence[float]
) -> tuple[Tape, list[int]]:
    """The tape with a height for each of `kinks`, and those of them whose height it uses."""
    recorder, k = Recorder(), stage.variables
    symbols = list(recorder.inputs(k + len(kinks) + 1 + stage.constants))
    heights = dict(zip(kinks, symbols[k:], strict=False))
    inputs = symbols[:k] + symbols[k + len(kinks) :]
    found: list[_Versions] = []
    in_rates: list[Any] = []
    rows, fuel = {}, _Fuel(recorder)
    for i, (name, operands) in enumerate(stage.tape.nodes):
        if name == "input":
            versions = _fixed(inputs[operands[0]], signs[operands[0]])
        elif name == "constant":
            versions = _fixed(operands[0], (operands[0] > 0) - (operands[0] < 0))
        else:
            sides = [found[j] for j in operands]
            versions = _through(name, sides)
        if i in heights:
            versions, rows[i] = _raised(name, sides, versions, heights[i])
        found.append(versions)
        if name in ("input", "constant"):
            in_rates.append(versions.plain)
        elif i in burnt:
            in_rates.append(fuel.burnt(name, [in_rates[j] for j in operands], heights.get(i)))
        else:
            in_rates.append(apply(name, *(in_rates[j] for j in operands)))
    outputs = [in_rates[i] for i in stage.tape.outputs[:states]]
    outputs += [found[i].high for i in stage.tape.outputs[states:]]
    needed = recorder.needs(outputs)
    for i in reversed(kinks):  # An inner kink may be needed only by an outer one's rows.
        if heights[i].index in needed:
            needed |= recorder.needs(rows[i])
    tape = recorder.finish(outputs + [row for i in kinks for row in rows[i]])
    return tape, [i for i in kinks if heights[i].index in needed]


class _Fuel:
    """The kinks in the rates. Those with one corner share a height, as max(a, 0) and min(a, 0) do.

    Each is a line plus a multiple of max(gap, 0).
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._hinges = recorder, list[tuple[Any, Any]]()

    def burnt(self, name: str, sides: list[Any], height: Any) -> Any:
        """The kink of these `sides`, by an earlier height, or else by its own if it has one."""
        own = apply(name, *sides) if height is None else -height if name == "minimum" else height
        if name == "sqrt":
            return own
        u, v = sides[0], sides[-1]
        forms = {"maximum": (u - v, v, 1), "minimum": (u - v, u, -1), "absolute": (u, -u, 2)}
        gap, line, factor = forms[name]
        for other, hinge in self._hinges:
            if times := ratio(self._recorder, gap, other):
                return line + factor * abs(times) * (hinge if times > 0 else hinge - other)
        if height is not None:
            self._hinges.append((gap, (own - line) / factor))
        return own


def _fixed(value: Any, sign: float) -> _Versions:
    return _Versions(value, value, value, sign)


def _raised(
    name: str, sides: list[_Versions], kink: _Versions, height: Any
) -> tuple[_Versions, list[Any]]:
    """The versions of a kink that has a height, and the two rows that keep the height above it."""
    if name == "sqrt":  # Both are convex and smooth, and their barriers add up to the cone's.
        return kink._replace(high=height), [sides[0].high / height - height, -height]
    if name == "minimum":
        return kink._replace(low=-height), [-side.low - height for side in sides]
    tops = [sides[0].high, -sides[0].low] if name == "absolute" else [side.high for side in sides]
    return kink._replace(high=height), [top - height for top in tops]


def _through(name: str, sides: list[_Versions]) -> _Versions:
    """The versions of an operation's result."""
    plain, sign = apply(name, *(side.plain for side in sides)), _sign(name, sides)
    if not any(side.lifted for side in sides):
        return _fixed(plain, sign)
    u, v = sides[0], sides[-1]

    def of(*operands: Any) -> Any:
        result = apply(name, *operands)
        same = getattr(result, "index", None) == getattr(plain, "index", None)
        return plain if same else result

    high = low = plain
    if name in ("add", "maximum", "minimum", *RISING):
        high, low = of(*(side.high for side in sides)), of(*(side.low for side in sides))
    elif name in RISING_FROM_EDGE:
        high = of(u.high)
    elif name == "negative":
        high, low = of(u.low), of(u.high)
    elif name == "subtract":
        high, low = of(u.high, v.low), of(u.low, v.high)
    elif name == "where":
        high, low = of(u.plain, sides[1].high, v.high), of(u.plain, sides[1].low, v.low)
    elif name == "power" and u.sign == v.sign == 1:
        high = of(u.high, v.plain)
    elif name == "multiply" and u.sign == v.sign == 1 and u.lifted and v.lifted:
        high = of(u.high, v.high)
    elif name == "divide" or (name == "multiply" and u is not v):
        if name == "multiply" and v.lifted and (v.sign == 1 or not u.lifted):
            u, v = v, u
        if u.lifted and v.sign != 0:
            high, low = (apply(name, each, v.plain) for each in _ordered(u, v))
    return _Versions(plain, high, low, sign)


def _ordered(u: _Versions, weight: _Versions) -> tuple[Any, Any]:
    """The version of u that makes its product with `weight` high, and the one that makes it low."""
    if abs(weight.sign) == 1:
        return (u.high, u.low) if weight.sign > 0 else (u.low, u.high)
    positive = apply("less", 0.0, weight.plain)
    return apply("where", positive, u.high, u.low), apply("where", positive, u.low, u.high)


def _sign(name: str, sides: list[_Versions]) -> float:
    """1 if the result is never negative, −1 if never positive, 0 if both; NaN if unknown."""
    u, v = sides[0], sides[-1]
    if name in _NEVER_NEGATIVE or (name == "multiply" and u is v):
        return 1
    if name in ("multiply", "divide"):
        return u.sign * v.sign
    if name == "negative":
        return -u.sign
    if name == "power" and u.sign == 1:
        return 1
    if name in ("maximum", "minimum"):
        side = 1 if name == "maximum" else -1
        if side * u.sign >= 0 or side * v.sign >= 0:
            return side
    if name in ("add", "maximum", "minimum") and u.sign * v.sign >= 0:
        return u.sign or v.sign
    return float("nan")
