"""Every gallery problem from no guess, against its reference."""

import numpy as np
import pytest
from disguises import classical
from support import assert_within, solved

import pmpframe as pmp
from pmpframe import gallery

HARD = [name for name in gallery.names() if gallery.get(name).hard]
QUICK = [name for name in gallery.names() if name not in HARD]


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem_solves_from_no_guess(name):
    entry, solution = gallery.get(name), solved(name)
    assert abs(solution.value - entry.reference) <= solution.error_estimate + entry.accuracy
    assert solution.second_order == "minimum"


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_no_converged_run_misses_its_tolerance(name, rtol):
    entry = gallery.get(name)
    solution = pmp.solve(entry.problem, rtol=rtol, atol=entry.atol, throw=False, time_limit=20)
    assert solution.converged or (rtol == 1e-9 and not entry.smooth), solution.message
    if any(abs(solution.value - other) < 2e-3 for other in entry.other_minima):
        solution = pmp.multistart(entry.problem, rtol=rtol, progress=False).best
    if solution.converged:
        assert_within(solution, entry.reference, rtol, entry.atol + entry.accuracy)
        assert abs(solution.value - entry.reference) <= solution.error_estimate + entry.accuracy
        assert solution.second_order == "minimum"


@pytest.mark.parametrize("name", classical())
def test_controls_are_admissible_and_constraints_met(name):
    problem, solution = gallery.get(name).problem, solved(name)
    t = np.linspace(0, solution.horizon, 1001)
    x, a, controls = solution.state(t), solution.control(t), problem.controls
    assert ((controls.lower <= a) & (a <= controls.upper)).all()
    allowed = 1e-6 * np.abs(x).max()
    if problem.terminal_constraints:
        assert np.abs(problem.terminal_constraints(x[-1], t[-1])).max() <= allowed
    if problem.path_constraints:
        worst = max(np.max(problem.path_constraints(*point)) for point in zip(x, a, t, strict=True))
        assert worst <= 1.5 * solution.path_violation + 1e-9
        assert solution.path_violation <= allowed
    if isinstance(controls, pmp.ConvexSet):
        assert (a @ controls.inequalities[0].T <= controls.inequalities[1] + 1e-12).all()
        assert (np.linalg.norm(a, axis=1) <= controls.radius + 1e-12).all()
    assert not solution.relaxed


@pytest.mark.slow
# The singular example's control must match its state to 1e-8, which no open loop does.
@pytest.mark.parametrize("name", sorted(set(QUICK) - {"singular", "double_well"}))
def test_the_control_achieves_the_value(name):
    entry, recovery = gallery.get(name), solved(name).recover()
    assert recovery.cost == pytest.approx(entry.reference, rel=2e-4)
    assert recovery.is_upper_bound or entry.problem.path_constraints
    if recovery.is_upper_bound:
        assert recovery.cost >= entry.reference - entry.accuracy


def test_an_unknown_name_lists_the_known():
    with pytest.raises(pmp.ProblemError, match="van_der_pol"):
        gallery.get("van der pol")
