"""What the conformance checks share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis.strategies import SearchStrategy

from .._base.arguments import Array
from .._protocols.components import missing_members


def for_all(cases: SearchStrategy[Any], examples: int, check: Callable[..., None]) -> None:
    """Call `check(*case)` on this many cases, the same ones on every run."""

    @settings(
        max_examples=examples,
        deadline=None,
        derandomize=True,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
        # A seed does not shrink to anything simpler.
        phases=[Phase.generate],
    )
    @given(cases)
    def holds(case: tuple[Any, ...]) -> None:
        with np.errstate(all="ignore"):
            check(*case)

    holds()


def expect(holds: Any, fault: str) -> None:
    """Raise AssertionError with this text unless `holds` everywhere, even under python -O."""
    if not np.all(holds):
        raise AssertionError(fault)


def expect_members(found: Any, protocol: type, label: str) -> None:
    """It must have all that this protocol lists."""
    missing = missing_members(found, protocol)
    expect(not missing, f"{label} lacks {', '.join(missing)} of {protocol.__name__}")


def expect_shapes(found: Any, **shapes: tuple[int, ...]) -> None:
    """Each named field must be a finite array of this shape."""
    for name, shape in shapes.items():
        value = getattr(found, name)
        expect(np.shape(value) == shape, f"{name} has shape {np.shape(value)}, not {shape}")
        expect(np.isfinite(value), f"{name} is not finite")


@contextmanager
def untouched(*arrays: Array) -> Iterator[None]:
    """These inputs must be the same after the block as before it."""
    before = [array.copy() for array in arrays]
    yield
    expect(list(map(np.array_equal, arrays, before)), "it altered its input")
