"""Conformance of refinement policies."""

from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

from .._base.arguments import Array
from .._compose.builder import made
from .._model.values import IntervalErrors
from .._protocols.refinement import Indicators, Tolerances
from ._running import expect, for_all, untouched
from ._strategies import generators, meshes

# Each layer's total error over its tolerance; zero for a layer that is absent.
_RATIOS = (1e-4, 0.5, 1.2, 5.0, 1e3)


def check_policy(policy: Any, *, examples: int = 150) -> None:
    """Check that it stops only within the tolerances, stops well within them, and refines validly.

    `policy` is a `RefinementPolicy`, or its name.
    """
    others = st.sampled_from((0.0, *_RATIOS))
    cases = st.tuples(meshes(), generators, st.sampled_from(_RATIOS), others, others)
    check = partial(_check, made("refinement", policy, {}))
    for_all(cases, examples, check)
    # Each layer alone just over its tolerance, and none near it, matter too much to leave to luck.
    for ratios in (*(np.where(row, 1.2, 1e-4) for row in np.eye(3)), np.full(3, 1e-4)):
        check(np.linspace(0, 1, 11), np.random.default_rng(0), *ratios)


def _check(
    policy: Any, mesh: Array, random: Any, time: float, bundle: float, smoothing: float
) -> None:
    n, tolerance = len(mesh) - 1, 1e-3

    def spread(ratio: float) -> Array:
        return ratio * tolerance * random.dirichlet(np.ones(n))

    errors, gaps = spread(time), spread(bundle)
    indicators = Indicators(
        mesh=mesh,
        order=int(random.choice([1, 6])),
        time=IntervalErrors(errors, errors, errors),
        bundle=gaps,
        smoothing=spread(smoothing),
        smoothing_bound=smoothing * tolerance,
        planes=random.normal(size=(5, 2)) if bundle else None,
        best_controls=random.normal(size=(n, 2)) if bundle else None,
        delta=0.1 * bool(smoothing),
        newton_steps=int(random.integers(1, 9)),
    )
    with untouched(mesh, errors, gaps):
        refinement = policy.decide(indicators, Tolerances(tolerance))
    worst, actions = max(time, bundle, smoothing), refinement.actions
    expect(
        worst <= 1 or bool(actions), f"it stops early, with an error {worst:g} times its tolerance"
    )
    expect(worst > 1e-3 or not actions, "it goes on refining far inside the tolerances")
    expect(0 < refinement.delta_factor <= 1, "delta_factor is not in (0, 1]")
    expect(bool(smoothing) or "smoothing" not in actions, "it lowers a delta that is not there")
    expect(bool(bundle) or "bundle" not in actions, "it enriches a bundle that is not there")
    if "bundle" in actions:
        expect(np.shape(refinement.controls)[1:] == (2,), "the new controls have the wrong shape")
    if (new := refinement.mesh) is not None:
        expect(
            [new[0] == 0, new[-1] == 1, *(np.diff(new) > 0)], "the mesh does not rise from 0 to T"
        )
        expect(not np.array_equal(new, mesh), "the new mesh is the old one")
