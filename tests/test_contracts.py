"""The exported protocols are all that the engine asks of a component, a step or a mode."""

from collections import Counter

import attrs
import numpy as np
import pytest
from support import LQR, assert_within, composed, double_integrator, integrator

import pmpframe as pmp
from pmpframe import gallery, plugin, testing
from pmpframe.plugin import Model, create

PROTOCOLS = [
    found for name in plugin.__all__ if getattr(found := getattr(plugin, name), "_is_protocol", 0)
]
EXPORTED = {name for each in PROTOCOLS for name in vars(each) if not name.startswith("_")}


class Veiled:
    """Shows only the members that some exported protocol lists, and veils what they return."""

    def __init__(self, inner, hidden=()):
        self.__dict__.update(_inner=inner, _hidden=hidden)

    def __getattr__(self, name):
        if name not in EXPORTED or name in self._hidden:
            raise AttributeError(name)
        return self._veil(getattr(self._inner, name))

    def __call__(self, *given, **named):
        bare = (vars(each)["_inner"] if isinstance(each, Veiled) else each for each in given)
        return self._veil(self._inner(*bare, **named))

    def _veil(self, found):
        is_public = getattr(plugin, type(found).__name__, None) is type(found)
        if is_public or isinstance(found, np.ndarray | np.generic | int | float | None):
            return found
        if isinstance(found, tuple):
            return tuple(map(self._veil, found))
        return Veiled(found, self._hidden)


def veiled(problem, hidden=()):
    """The default mode, with its smoother, scheme and linear solver behind the veil."""
    builder = create("mode", "interior").compose(pmp.SolverBuilder(), problem)
    for kind in ("smoother", "scheme", "linear_solver"):
        own = builder.choices[kind][0]
        own = create(kind, own) if isinstance(own, str) else own
        builder = getattr(builder, kind)(Veiled(own, hidden))
    return builder.build()


def steps_of(solution):
    return [record.newton_steps for record in solution.history]


# They need restoration, corrections, the singular-arc penalty, state bounds, kinks and a mixture.
HARDER = ["insect_colony", "goddard_speed_limit", "late_burn", "catalyst_mixing", "fuller"]
SINGLE = [name for name in gallery.names() if isinstance(gallery.get(name).problem, pmp.Problem)]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in HARDER)) for n in SINGLE]
)
def test_the_barrier_behind_the_exported_protocols_takes_the_same_steps(name):
    entry = gallery.get(name)
    found = veiled(entry.problem).solve(entry.problem, atol=entry.atol)
    usual = composed().solve(entry.problem, atol=entry.atol)
    assert (found.value, steps_of(found)) == (usual.value, steps_of(usual))


@pytest.mark.slow
def test_so_does_the_mixture():
    problem = double_integrator(
        running_cost=lambda x, a, t: x @ x,
        state_bounds=pmp.Box([-2, -0.4], [2, 0.4]),
        controls=pmp.FiniteSet([-1, 0, 1]),
        horizon=4,
    )
    found, usual = veiled(problem).solve(problem, rtol=1e-4), composed().solve(problem, rtol=1e-4)
    assert (found.value, steps_of(found)) == (usual.value, steps_of(usual))
    assert found.recover().cost == usual.recover().cost


@pytest.mark.parametrize(
    "hidden", ["with_misses", "restoring", "linearize_linked", "linearize_reusably", "factorize"]
)
def test_each_optional_protocol_may_be_left_out(hidden):
    entry = gallery.get("goddard_speed_limit")
    found = veiled(entry.problem, [hidden]).solve(entry.problem, rtol=1e-5)
    assert_within(found, entry.reference, rtol=1e-5, atol=entry.accuracy)


def test_the_program_keeps_the_members_that_it_was_released_with():
    bounded = integrator(path_constraints=lambda x, a, t: x + a - 3, controls=pmp.Box(-1, 1))
    model = Model.of(bounded, delta=0.1)
    program, ones = model.program, np.ones((1, 3))
    assert program.give.tolist() == [*model.penalty.elasticity, 0, 0]
    assert (program.deltas.tolist(), program.kept.tolist()) == ([0.1] * 3, [0.005] * 3)
    assert (program.stops.tolist(), program.clearance, program.target_delta) == ([0, 1, 2], 1, 0.1)
    assert program.target_give.size == 0
    assert program.bias(ones, ones, 0.5).bound == pytest.approx(1.5 + 1.5 * program.give[0])
    assert program.slacks(-ones)[0, 1:].tolist() == [1, 1]
    assert program.penalty(-ones)[1][0, 1:].tolist() == [0.1, 0.1]


class Counting:
    """A stranger's step. Its trials are not the engine's, and it counts what it is asked."""

    def __init__(self):
        self.calls = Counter()

    def evaluate(self, problem, iterate):
        self.calls["evaluate"] += 1
        return Trial(plugin.ComposedStep().evaluate(problem, iterate))

    def factorize(self, trial, regularization, reusable=False):
        self.calls["restore" if regularization.restoring else "factorize"] += 1
        return Factorization(plugin.ComposedStep().factorize(trial.own, regularization, reusable))


class Shown:
    def __init__(self, own):
        self.own = own

    def __getattr__(self, name):
        if name not in vars(getattr(plugin, type(self).__name__)):
            raise AttributeError(name)
        return getattr(self.own, name)


class Trial(Shown):
    pass


class Direction(Shown):
    def take(self, length):
        return Trial(self.own.take(length))

    def remainder(self, after):
        return self.own.remainder(after.own)


class Factorization(Shown):
    def solve(self):
        return Direction(self.own.solve())

    def corrected(self, trial, weight):
        return Factorization(self.own.corrected(trial.own, weight))


@pytest.mark.parametrize("name", ["insect_colony", "cannonball", "lqr"])
def test_newton_reaches_its_equations_through_the_step_alone(name):
    step, entry = Counting(), gallery.get(name)
    found = pmp.SolverBuilder().step(step).build().solve(entry.problem, atol=entry.atol)
    usual = composed().solve(entry.problem, atol=entry.atol)
    assert (found.value, steps_of(found)) == (usual.value, steps_of(usual))
    assert step.calls["factorize"] > 0
    assert {record.step for record in found.history} == {"Counting"}
    assert (step.calls["restore"] > 0) == (name == "insect_colony")


def test_the_kit_passes_a_strangers_step_and_rejects_one_that_corrects_nothing(monkeypatch):
    testing.check_step(Counting(), examples=3)
    monkeypatch.setattr(Factorization, "corrected", lambda self, trial, weight: self)
    with pytest.raises(AssertionError, match=r"is \S+, not"):
        testing.check_step(Counting(), examples=3)


class Sweeping:
    """A linear solver that reads the inertia off a Riccati sweep, for one state and no targets."""

    has_inertia = True

    def __init__(self, says=None):
        self.asked, self.says = 0, says

    def solve(self, system):
        return create("linear_solver", "banded").solve(system)

    def factorize(self, system):
        outer = self

        class Factors:
            solve = outer.solve

            @property
            def is_convex(self):
                outer.asked += 1
                return has_minimum(system) if outer.says is None else outer.says

        return Factors()


def has_minimum(system):
    to_go = -system.end[0, 0] / system.end[0, 1]
    for left, right in zip(system.left[::-1], system.right[::-1], strict=True):
        unknown, known = np.c_[right[:, 0], left[:, 1]], np.c_[left[:, 0], right[:, 1]]
        (flow, reach), (weight, _) = -np.linalg.solve(unknown, known)
        if (pivot := 1 - reach * to_go) <= 0:
            return False
        to_go = weight + flow**2 * to_go / pivot
    return True


def test_a_linear_solvers_inertia_is_checked_and_used():
    solver = Sweeping()
    testing.check_linear_solver(solver, examples=3)
    with pytest.raises(AssertionError, match="is_convex is True"):
        testing.check_linear_solver(Sweeping(says=True), examples=3)
    # It starts on a saddle, and after that Newton asks for the inertia at every step.
    problem = integrator(
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: x[0] ** 4 - 2 * x[0] ** 2,
        initial_state=[0],
    )
    solver.asked = 0
    assert_within(pmp.SolverBuilder().linear_solver(solver).build().solve(problem), -0.25)
    assert solver.asked > 0


def mode_with(base="interior", **changes):
    """A stranger's mode: a shipped one, with these parts of its strategy changed."""

    class Changed(type(create("mode", base))):
        def strategy(self, starts, lifted):
            return super().strategy(starts, lifted)._replace(**changes)

    return pmp.SolverBuilder().mode(Changed())


@attrs.frozen
class Start:
    run: object
    name = "own"


def published_start(name):
    strategy = create("mode", "pa-softmin").strategy([], lifted=False)
    return next(start for start in strategy.starts if start.name == name)


@pytest.mark.parametrize("problem", ["lqr", "hypersensitive"])
@pytest.mark.parametrize("name", ["larger delta", "horizon continuation", "riccati"])
def test_each_of_the_papers_starts_solves_alone(name, problem):
    entry = gallery.get(problem)
    solver = mode_with("pa-softmin", starts=[published_start(name)]).build()
    solution = solver.solve(entry.problem, rtol=5e-2)
    assert_within(solution, entry.reference, rtol=5e-2)
    assert solution.history[0].strategies == (name,)
    # A larger δ is only passed through.
    assert solution.history[0].delta == pytest.approx(
        pmp.solve(entry.problem, mode="pa-softmin", rtol=5e-2).history[0].delta, rel=0.9
    )


def test_a_mode_without_a_strategy_has_that_of_the_default():
    class Released:
        rtol, atol = 1e-2, 1e-3
        priority, compose = (
            getattr(create("mode", "pa-softmin"), n) for n in ("priority", "compose")
        )

    found = pmp.SolverBuilder().mode(Released()).build().solve(LQR.problem)
    assert found.value == pmp.solve(LQR.problem, mode="pa-softmin").value


def test_a_modes_own_continuation_is_followed():
    class Halving(list):
        def follow(self, homotopy):
            while homotopy.reached > homotopy.wanted:
                self.append(level := max(homotopy.reached / 2, homotopy.wanted))
                assert homotopy.solve(level)

    levels, starts = Halving(), [published_start("larger delta")]
    solver = mode_with("pa-softmin", starts=starts, continuation=levels).build()
    assert_within(solver.solve(LQR.problem), LQR.reference, rtol=1e-2, atol=1e-3)
    assert len(levels) >= 5


def wrong_shape(launch):
    return launch.solve([each._replace(states=each.states[:, :1]) for each in launch.resting()])


def half_way(launch):
    return (part := launch.eased(span=0.5)).solve(part.resting())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": []}, "must return a Strategy with a start"),
        ({"starts": [object()]}, "start object lacks name, run"),
        ({"continuation": object()}, "continuation object lacks follow"),
        ({"starts": [Start(lambda launch: launch.resting())]}, "what launch.solve gives"),
        ({"starts": [Start(half_way)]}, "on the whole span"),
        ({"starts": [Start(wrong_shape)]}, r"states of shape \(\d+, 1\), where the model needs"),
        ({"starts": [Start(lambda launch: launch.solve([]))]}, "one for each phase"),
        ({"starts": [Start(lambda launch: launch.simulate(lambda *_: 0.0))]}, "controls of shape"),
        ({"starts": [Start(lambda launch: launch.eased(level=0))]}, "positive level"),
    ],
)
def test_a_faulty_strategy_is_named(changes, message):
    with pytest.raises(pmp.PluginError, match=message):
        mode_with(**changes).build().solve(LQR.problem)
