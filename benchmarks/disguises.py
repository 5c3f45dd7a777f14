"""Changes to a problem that must not change the verdict. The tests use them too.

Each takes a `Case` and a random generator, and returns the changed case.
"""

from typing import NamedTuple

import numpy as np

import pmpframe as pmp
from pmpframe import gallery


class Case(NamedTuple):
    """A problem, the values of all its local minima, and the size of a cost that means nothing."""

    problem: pmp.Problem
    minima: tuple[float, ...]
    atol: float = 1e-9

    @property
    def can_wear(self):
        """Whether the disguises fit it: they know neither phases nor anything `Unknown`."""
        own = self.problem
        is_plain = isinstance(own, pmp.Problem) and own.initial_state.dtype == float
        return is_plain and not (own.parameters or own.start_time)

    def solve(self, rtol, **options):
        return pmp.solve(self.problem, rtol=rtol, atol=self.atol, throw=False, **options)

    def miss(self, solution, rtol):
        """The solution's error, as a share of its tolerance."""
        error = min(abs(solution.value - value) for value in self.minima)
        return error / (self.atol + rtol * abs(solution.value))


def _seen_through(problem, state, control=lambda a: a, time=1.0, **factors):
    """The functions of `problem`, reading their arguments through these maps."""

    def along(name):
        function, factor = getattr(problem, name), factors.get(name, 1.0)
        return function and (
            lambda x, a, t: np.asarray(function(state(x), control(a), t / time)) * factor
        )

    def at_end(name):
        function, factor = getattr(problem, name), factors.get(name, 1.0)
        return function and (lambda x, t: np.asarray(function(state(x), t / time)) * factor)

    return {
        **{name: along(name) for name in ("dynamics", "running_cost", "path_constraints")},
        **{name: at_end(name) for name in ("terminal_cost", "terminal_constraints")},
    }


def _controls(controls, factor=1.0, offset=0.0):
    if isinstance(controls, pmp.FiniteSet):
        return pmp.FiniteSet(controls.points * factor + offset)
    return pmp.Box(controls.lower * factor + offset, controls.upper * factor + offset)


def other_units(case, random):
    """Each state and control, time, the cost and the constraints get a unit from 1e-9 to 1e9."""
    problem, horizon = case.problem, case.problem.horizon
    sizes = problem.initial_state.size, problem.controls.size, 4
    state, control, rest = (10 ** random.uniform(-9, 9, size) for size in sizes)
    cost, time, rows, targets = rest
    functions = _seen_through(
        problem,
        lambda x: x / state,
        lambda a: a / control,
        time,
        dynamics=state / time,
        running_cost=cost / time,
        path_constraints=rows,
        terminal_cost=cost,
        terminal_constraints=targets,
    )
    if isinstance(horizon, pmp.Free):
        horizon = pmp.Free(horizon.guess * time, horizon.lower * time, horizon.upper * time)
    changed = pmp.Problem(
        **functions,
        initial_state=problem.initial_state * state,
        horizon=horizon if isinstance(horizon, pmp.Free) else horizon * time,
        controls=_controls(problem.controls, control),
    )
    return Case(changed, tuple(cost * value for value in case.minima), cost * case.atol)


def shifted_origin(case, random):
    problem = case.problem
    offset = random.normal(size=problem.initial_state.size) * 10 ** random.uniform(-1, 4)
    bias = random.normal(size=problem.controls.size) * 10 ** random.uniform(-1, 2)
    changed = problem.replace(
        **_seen_through(problem, lambda x: x - offset, lambda a: a - bias),
        initial_state=problem.initial_state + offset,
        controls=_controls(problem.controls, offset=bias),
    )
    return case._replace(problem=changed)


def added_constant(case, random):
    """To the running cost if that is the same thing, and otherwise to the terminal cost."""
    problem, size = case.problem, abs(case.minima[0]) or 1.0
    constant = random.choice([-1, 1]) * size * 10 ** random.uniform(-1, 3)
    running, final = problem.running_cost or (lambda *_: 0), problem.terminal_cost or (lambda *_: 0)
    if isinstance(problem.horizon, pmp.Free) or random.random() < 0.5:
        changed = problem.replace(terminal_cost=lambda x, t: final(x, t) + constant)
    else:
        rate = constant / problem.horizon
        changed = problem.replace(running_cost=lambda x, a, t: running(x, a, t) + rate)
    return case._replace(problem=changed, minima=tuple(value + constant for value in case.minima))


def resting_state(case, random):
    """A last state that stays where it starts, because nothing moves it or it is held there."""
    problem, level, pull = case.problem, random.choice([0.0, 1.0, 1e3]), random.choice([0.0, 1.0])
    functions = _seen_through(problem, lambda x: x[:-1])
    old = functions.pop("dynamics")
    changed = pmp.Problem(
        dynamics=lambda x, a, t: [*old(x, a, t), pull * (level - x[-1])],
        **functions,
        initial_state=np.append(problem.initial_state, level),
        horizon=problem.horizon,
        controls=problem.controls,
    )
    return case._replace(problem=changed)


def idle_constraint(case, random):
    """A limit on a state that is never reached, or one that the problem has already."""
    problem = case.problem
    paths, targets = problem.path_constraints, problem.terminal_constraints
    upper, kind = problem.controls.upper[0], random.integers(3)
    if kind == 0 and targets:
        changed = problem.replace(terminal_constraints=lambda x, t: [*np.ravel(targets(x, t))] * 2)
        return case._replace(problem=changed)
    limit = problem.initial_state[0] + 10 ** random.uniform(4, 7)

    def rows(x, a, t):
        old = [*np.ravel(paths(x, a, t))] if paths else []
        if kind == 1 and (old or np.isfinite(upper)):
            return old * 2 or [a[0] - upper]
        return [*old, x[0] - limit]

    return case._replace(problem=problem.replace(path_constraints=rows))


# Units come last, since the others take sizes near 1 for granted.
DISGUISES = (idle_constraint, resting_state, shifted_origin, added_constant, other_units)


def in_phases(problem, shares):
    """The same problem, cut at these rising shares of its fixed horizon."""
    names = "dynamics", "controls", "running_cost", "path_constraints"
    common = {name: getattr(problem, name) for name in names}
    durations = problem.horizon * np.diff([0, *shares, 1])
    phases = [pmp.Phase(horizon=duration, **common) for duration in durations]
    phases[-1] = phases[-1].replace(
        terminal_cost=problem.terminal_cost, terminal_constraints=problem.terminal_constraints
    )
    return pmp.Multiphase(initial_state=problem.initial_state, phases=phases)


def classical():
    """The names of the gallery's quick problems with one phase, and nothing unknown or held."""
    entries = map(gallery.get, gallery.names())
    problems = {entry.name: entry.problem for entry in entries if not entry.hard}
    return [
        name
        for name, problem in problems.items()
        if isinstance(problem, pmp.Problem)
        and problem.initial_state.dtype == float
        and not (problem.parameters or problem.hold)
    ]
