import pytest

import pmpframe as pmp
from pmpframe import gallery
from pmpframe.testing import check_smoother


def test_it_conforms():
    check_smoother("moreau-yosida")


@pytest.mark.parametrize("name", ["catalyst_mixing", "double_integrator_time", "nonsmooth"])
def test_it_solves(name):
    entry = gallery.get(name)
    solution = pmp.SolverBuilder().smoother("moreau-yosida").build().solve(entry.problem, rtol=1e-4)
    assert solution.value == pytest.approx(entry.reference, rel=1e-4)


def test_it_refuses_a_cost_that_is_quadratic_in_the_control():
    solver = pmp.SolverBuilder().smoother("moreau-yosida").build()
    with pytest.raises(pmp.PluginError, match="affine"):
        solver.solve(gallery.get("lqr").problem)
