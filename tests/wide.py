"""Problems with closed forms that need phases, unknowns or the further kinds of constraint.

Each takes a unit of length, of time and of cost, and returns the problem and its value.
"""

import numpy as np
from scipy.optimize import brentq
from support import ANY

from pmpframe import Box, FiniteSet, Free, Integral, Multiphase, Phase, Problem, Unknown

PLANE = Box([-np.inf, -np.inf], np.inf)
PROBLEMS = {}


def listed(make):
    PROBLEMS[make.__name__] = make
    return make


def steered(L, T, C, **changes):
    """The arguments of x' = a with the cost of a², for one unit of time."""
    return {
        "dynamics": lambda x, a, t: a,
        "running_cost": lambda x, a, t: C * T * (a @ a) / L**2,
        "controls": ANY,
        "horizon": T,
    } | changes


def decay_fit(L, T, C, rate, start, **parameters):
    """The data are e⁻ᵗ, which the model can meet."""
    problem = Problem(
        dynamics=rate,
        running_cost=lambda x, a, t: C / T * ((x[0] / L - np.exp(-t / T)) ** 2 + 0.5),
        initial_state=[start],
        horizon=2 * T,
        parameters=parameters,
    )
    return problem, C


@listed
def nothing_to_choose(L, T, C):
    return decay_fit(L, T, C, lambda x, a, t: -x / T, L)


@listed
def rate_and_start(L, T, C):
    return decay_fit(L, T, C, lambda x, a, t, k: -k * x, Unknown(2 * L), k=Unknown(3 / T))


@listed
def rate_from_zero(L, T, C):
    return decay_fit(L, T, C, lambda x, a, t, k: -k * x, L, k=Unknown(0, lower=0))


@listed
def only_a_product_matters(L, T, C):
    return decay_fit(L, T, C, lambda x, a, t, k, b: -k * b * x, L, k=Unknown(3 / T), b=Unknown(1))


@listed
def parabola_through_a_cubic(L, T, C):
    # What is left is the third Legendre polynomial.
    problem = Problem(
        dynamics=lambda x, a, t, k: [k[0] + k[1] * t],
        running_cost=lambda x, a, t: C / T * (x[0] / L - (t / T) ** 3) ** 2,
        initial_state=[Unknown(0)],
        horizon=T,
        parameters={"k": Unknown([0, 0])},
    )
    return problem, C / 2800


@listed
def saddle_in_two_parameters(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t, k: k / T,
        terminal_cost=lambda x, t: C * (x @ x + 3 * x[0] * x[1]) / L**2,
        initial_state=[0, 0],
        horizon=T,
        parameters={"k": Unknown([0, 0], -L, L)},
    )
    return problem, -C


@listed
def jump_at_a_fixed_time(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t, k: [np.where(t < T, 1, -2) * k],
        terminal_cost=lambda x, t, k: C * ((x[0] / L - 1) ** 2 + (k * T / L) ** 2),
        initial_state=[0],
        horizon=2 * T,
        parameters={"k": Unknown(0.5 * L / T)},
    )
    return problem, C / 2


@listed
def periodic(L, T, C):
    # x = cos(t) / 2.
    def cost(x, a, t):
        return C / T * ((x[0] / L - np.cos(t / T)) ** 2 + (a[0] * T / L) ** 2)

    parts = steered(L, T, C, running_cost=cost, horizon=2 * np.pi * T)
    problem = Problem(
        **parts, terminal_constraints=lambda x, t, x0: x - x0, initial_state=[Unknown(0)]
    )
    return problem, C * np.pi / 2


@listed
def wirtinger(L, T, C):
    # Any shift of a sine is optimal.
    problem = Problem(
        **steered(L, T, C, horizon=2 * np.pi * T),
        terminal_constraints=lambda x, t, x0: x - x0,
        integrals=[
            Integral(lambda x, a, t: x[0], 0, 0),
            Integral(lambda x, a, t: x[0] ** 2, L * L * T, L * L * T),
        ],
        initial_state=[Unknown(L)],
    )
    return problem, C


def cheapest_hour(L, T, C, start, horizon):
    def cost(x, a, t):
        return C / T * ((t / T - 2026) ** 2 + (a[0] * T / L) ** 2)

    parts = steered(L, T, C, running_cost=cost, horizon=horizon)
    return Problem(
        **parts, terminal_constraints=lambda x, t: x - L, initial_state=[0], start_time=start
    )


@listed
def chosen_start_time(L, T, C):
    return cheapest_hour(L, T, C, Unknown(2020 * T), T), C * (1 + 1 / 12)


@listed
def chosen_start_and_horizon(L, T, C):
    # 1/T + T³/12 is least at T = √2.
    return cheapest_hour(L, T, C, Unknown(2024 * T), Free(T)), C * (2**-0.5 + 2**1.5 / 12)


@listed
def unit_speed(L, T, C):
    parts = steered(L, T, C, running_cost=lambda x, a, t: C / T, controls=PLANE, horizon=Free(T))
    problem = Problem(
        **parts,
        path_equalities=lambda x, a, t: a @ a - (L / T) ** 2,
        terminal_constraints=lambda x, t: x - L * np.array([3, -4]),
        initial_state=[0, 0],
    )
    return problem, 5 * C


@listed
def plus_or_minus_one(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t: a * L / T,
        running_cost=lambda x, a, t: C / T * a[0] * (t / T - 0.7),
        path_equalities=lambda x, a, t: a @ a - 1,
        initial_state=[0],
        horizon=2 * T,
        controls=Box(-2, 2),
    )
    return problem, -C * (0.7**2 + 1.3**2) / 2


@listed
def simplex(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t: [L / T * a[0]],
        running_cost=lambda x, a, t: C / T * (a[0] * t / T + a[1] + a[2] * (3 - t / T)),
        path_equalities=lambda x, a, t: a.sum() - 1,
        initial_state=[0],
        horizon=3 * T,
        controls=Box([0, 0, 0], 1),
    )
    return problem, 2 * C


@listed
def algebraic_variable(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t: [a[1] / T],
        running_cost=lambda x, a, t: C / T * (a[0] ** 2 + x[0] ** 2) / L**2,
        path_equalities=lambda x, a, t: np.sinh(a[1] / L) - np.sinh(a[0] / L),
        initial_state=[L],
        horizon=T,
        controls=PLANE,
    )
    return problem, C * np.tanh(1)


@listed
def energy_budget(L, T, C):
    # Nothing but the integral bounds the control.
    problem = Problem(
        dynamics=lambda x, a, t: [x[1], a[0]],
        terminal_cost=lambda x, t: -C * x[0] / L,
        integrals=[Integral(lambda x, a, t: a @ a, upper=3 * L * L / T**3)],
        initial_state=[0, 0],
        horizon=T,
        controls=ANY,
    )
    return problem, -C


@listed
def fuel_budget(L, T, C):
    problem = Problem(
        dynamics=lambda x, a, t: [x[1], a[0]],
        terminal_cost=lambda x, t: C * t / T,
        terminal_constraints=lambda x, t: [x[0] - 4 * L, x[1]],
        integrals=[Integral(lambda x, a, t: abs(a[0]), upper=2 * L / T)],
        initial_state=[0, 0],
        horizon=Free(8 * T),
        controls=Box(-L / T**2, L / T**2),
    )
    return problem, 5 * C


@listed
def bound_at_the_end(L, T, C):
    parts = steered(L, T, C, terminal_cost=lambda x, t: -4 * C * x[0] / L)
    return Problem(**parts, state_bounds=Box(0, L), initial_state=[0]), -3 * C


@listed
def bound_at_the_start(L, T, C):
    problem = Problem(
        **steered(L, T, C, terminal_cost=lambda x, t, x0: -4 * C * x0[0] / L),
        terminal_constraints=lambda x, t: x,
        state_bounds=Box(-np.inf, L),
        initial_state=[Unknown(0)],
    )
    return problem, -3 * C


@listed
def out_of_an_ellipse(L, T, C):
    # It starts at the very centre, and one inequality is far from active.
    problem = Problem(
        **steered(L, T, C, controls=PLANE),
        terminal_inequalities=lambda x, t: [L * L - x[0] ** 2 - x[1] ** 2 / 2, x[0] - 1e9 * L],
        initial_state=[0, 0],
    )
    return problem, C


@listed
def snell(L, T, C):
    def medium(speed, **ends):
        return Phase(
            dynamics=lambda x, a, t: speed * L / T * a,
            running_cost=lambda x, a, t: C / T,
            path_equalities=lambda x, a, t: a @ a - 1,
            controls=Box([-1, -1], 1),
            horizon=Free(T),
            **ends,
        )

    slow = medium(1, terminal_constraints=lambda x, t: x[0] - L)
    fast = medium(2, terminal_constraints=lambda x, t: x - 2 * L)
    y = brentq(lambda y: y / np.hypot(1, y) - (2 - y) / np.hypot(1, 2 - y) / 2, 0, 2, xtol=1e-14)
    time = np.hypot(1, y) + np.hypot(1, 2 - y) / 2
    return Multiphase(initial_state=[0, 0], phases=[slow, fast]), C * time


def soonest(L, T, C, phases, initial_state, target):
    ends = {
        "terminal_constraints": lambda x, t: x - target,
        "terminal_cost": lambda x, t: C * t / T,
    }
    return Multiphase(
        initial_state=initial_state, phases=[*phases[:-1], phases[-1].replace(**ends)]
    )


@listed
def two_phases_vanish(L, T, C):
    phases = [
        Phase(dynamics=lambda x, a, t, push=push: [x[1], push * L / T**2], horizon=Free(T))
        for push in (-1, 1, 0, -1)
    ]
    return soonest(L, T, C, phases, [0, 0], np.array([4 * L, 0])), 4 * C


@listed
def barely_useful_phase(L, T, C):
    # Under its middle controls the second phase is useless, and it starts all but vanished.
    plain = Phase(dynamics=lambda x, a, t: [L / T], horizon=Free(T))
    steering = Phase(
        dynamics=lambda x, a, t: [0.34 * a.sum() * L / T],
        controls=Box([-1, -1, -1], 1),
        horizon=Free(0.01 * T),
    )
    return soonest(L, T, C, [plain, steering], [0], L), C / 1.02


@listed
def other_units_and_sizes(L, T, C):
    second = Phase(
        reset=lambda x, t: [1e6 * x[0], t],
        dynamics=lambda x, a, t: [a[0] + a[1], 1],
        running_cost=lambda x, a, t: C * T * (a @ a) / (1e6 * L) ** 2,
        terminal_constraints=lambda x, t: x[0] - 3e6 * L,
        controls=PLANE,
        horizon=T,
    )
    return Multiphase(initial_state=[0], phases=[Phase(**steered(L, T, C)), second]), 3 * C


@listed
def finite_set_then_box(L, T, C):
    first = Phase(
        dynamics=lambda x, a, t: a * L / T,
        running_cost=lambda x, a, t: 2 * C * a[0] * t / T**2,
        controls=FiniteSet([0, 1]),
        horizon=T,
    )
    second = Phase(**steered(L, T, C, terminal_constraints=lambda x, t: x - L))
    return Multiphase(initial_state=[0], phases=[first, second]), C / 2


@listed
def singular_at_rest(L, T, C):
    first = Phase(
        dynamics=lambda x, a, t: [L / T], horizon=Free(T), terminal_constraints=lambda x, t: x - L
    )
    parts = steered(L, T, C, dynamics=lambda x, a, t: a * L / x)
    second = Phase(**parts, terminal_constraints=lambda x, t: x - 2 * L)
    return Multiphase(initial_state=[0], phases=[first, second]), 2.25 * C


@listed
def distant_link(L, T, C):
    # The second phase goes up by one, and the last two come back to where the first ended.
    ends = (lambda x, t, m: x - m), (lambda x, t, x0: x - x0 - L), None, (lambda x, t, m: x - m)
    phases = [Phase(**steered(L, T, C, terminal_constraints=end)) for end in ends]
    return Multiphase(initial_state=[5 * L], parameters={"m": Unknown(L)}, phases=phases), 1.5 * C
