import numpy as np
import pytest

import pmpframe as pmp
from pmpframe import gallery

# Ending at x costs 0.1 x², less a well at 3. There is a shallow minimum at zero too.
WELL = pmp.Problem(
    dynamics=lambda x, a, t: a,
    running_cost=lambda x, a, t: 0.1 * a[0] ** 2,
    terminal_cost=lambda x, t: -2 * np.exp(-4 * (x[0] - 3) ** 2),
    initial_state=[0.0],
    horizon=1.0,
    controls=pmp.Box(-4, 4),
)


def test_it_finds_the_well_that_the_default_misses():
    x = np.linspace(2.5, 3.5, 100_001)
    least = (0.1 * x**2 - 2 * np.exp(-4 * (x - 3) ** 2)).min()
    solution = pmp.solve(WELL, mode="survey")
    assert solution.value == pytest.approx(least, rel=1e-6)
    assert solution.history[0].strategies == ("cheapest constant",)
    assert pmp.solve(WELL).value == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", ["catalyst_mixing", "three_level_oscillator", "cannonball"])
def test_it_solves_what_the_default_solves(name):
    entry = gallery.get(name)
    assert pmp.solve(entry.problem, mode="survey").value == pytest.approx(entry.reference, rel=2e-6)
