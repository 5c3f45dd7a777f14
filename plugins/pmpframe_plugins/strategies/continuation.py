"""Continuation in δ: up until Newton succeeds, and then down in strides."""

import math

import attrs

from pmpframe.plugin import Homotopy

_MAX_RAISES, _MAX_STRIDES = 5, 14
# δ moves by this factor at a time. After a success the next stride is this power of the last.
_STRIDE, _STRIDE_GROWTH = 10.0, 1.5
# A stride that leaves over this share of δ is not worth a try.
_MAX_RATIO = 0.8
_ROUND_OFF = 1 + 1e-9


@attrs.frozen
class Geometric:
    """A `Continuation` that raises δ no further than `ceiling` times the cost's scale."""

    ceiling: float

    def follow(self, homotopy: Homotopy) -> None:
        """See `Continuation`."""
        if homotopy.reached is None:
            self._rise(homotopy)
        factor, wanted = 1 / _STRIDE, homotopy.wanted
        for _ in range(_MAX_STRIDES):
            level = homotopy.reached
            if level is None or level <= wanted * _ROUND_OFF or factor > _MAX_RATIO:
                break
            lower = wanted if level * factor <= wanted * _ROUND_OFF else level * factor
            if homotopy.solve(lower):
                factor = max(1 / _STRIDE, factor**_STRIDE_GROWTH)
            else:
                factor = math.sqrt(lower / level)

    def _rise(self, homotopy: Homotopy) -> None:
        wanted, previous = homotopy.wanted, homotopy.previous
        level = math.sqrt(wanted * previous) if previous > 2 * wanted else _STRIDE * wanted
        for rise in range(1, _MAX_RAISES + 1):
            if homotopy.solve(level):
                break
            if (level := max(level * _STRIDE**rise, previous)) > self.ceiling * homotopy.scale:
                break
