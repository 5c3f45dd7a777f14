"""Changes that must not matter do not change the verdict."""

import numpy as np
import pytest
import wide_families  # noqa: F401
from disguises import DISGUISES
from families import FAMILIES
from hypothesis import given, settings
from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1)
# These have an answer that the solver may fail to reach. It must still claim no other.
MAY_GIVE_UP = ("no_multiplier", "wasted_fuel", "least_time", "moved_load", "moved_peak")
# Each has unbounded controls, a saddle, a free horizon or a path constraint.
PLAIN = ("rest_to_rest", "long_regulator", "wall", "resting_saddle", "tent", "gentle_slope")


def assert_right(case, rtol):
    solution = case.solve(rtol, time_limit=20)
    assert solution.converged, solution.message
    assert case.miss(solution, rtol) <= 1
    assert solution.second_order == "minimum"


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_solved_or_given_up(name):
    for seed in range(2):
        case = FAMILIES[name](np.random.default_rng(seed))
        if name in MAY_GIVE_UP:
            solution = case.solve(1e-4, max_iterations=25, max_intervals=300)
            assert solution.status != "time-limit"
            assert not solution.converged or case.miss(solution, 1e-4) <= 1
        else:
            assert_right(case, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("disguise", DISGUISES, ids=lambda each: each.__name__)
def test_a_disguise_changes_nothing(name, disguise):
    @settings(max_examples=settings().max_examples // 5)
    @given(seeds)
    def holds(seed):
        random = np.random.default_rng(seed)
        assert_right(disguise(FAMILIES[name](random), random), 1e-6)

    holds()


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 5)
@given(seeds, st.permutations(range(4)))
def test_the_order_of_solves_changes_no_bit(seed, order):
    random = np.random.default_rng(seed)
    cases = [FAMILIES[name](random) for name in ("toll", "toll", "least_fuel", "least_fuel")]
    values = [case.solve(1e-6).value for case in cases]
    assert [cases[i].solve(1e-6).value for i in order] == [values[i] for i in order]
