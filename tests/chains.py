"""Random problems with every kind of term that the compiled step has, and points on their way."""

import attrs
import numpy as np
import pytest
from hypothesis import strategies as st
from support import untraced

import pmpframe as pmp
from pmpframe._engine.closer.again import again
from pmpframe._engine.newton.perturbation import perturbed
from pmpframe._engine.state import State

CONTROLS = ("box", "open", "ball", "curved", "linked", "kink", "mixture", "singular", "none")
FEATURES = (
    *("target", "inequality", "path", "wall", "free", "unknown", "edge", "table"),
    *("hold", "moves", "samples", "jumps", "untraced"),
)


@attrs.frozen
class Recipe:
    seed: int
    states: int
    phases: int
    controls: str
    features: frozenset
    intervals: int

    def problem(self):
        random, has = np.random.default_rng(self.seed), self.features.__contains__
        start = random.uniform(0.5, 1.0, self.states)
        parameters = {"k": pmp.Unknown(0.5, lower=0, upper=2) if has("unknown") else 0.5}
        phases = [self._phase(random, start, k) for k in range(self.phases)]
        return pmp.Multiphase(phases=phases, initial_state=start, parameters=parameters)

    def _phase(self, random, start, index):
        d, kind, has = self.states, self.controls, self.features.__contains__
        # Beyond a few states each follows only its neighbours, so the sweep is the sparse one.
        flow = (
            0.5
            * random.normal(size=(d, d))
            * (np.abs(np.subtract.outer(*[range(d)] * 2)) <= (1 if d > 5 else 5))
        )
        steer, table = random.uniform(0.5, 1, (d, 2)) * [1, -1], random.normal(size=5)

        def dynamics(x, a, t, k):
            rates = flow @ np.sin(x) - 0.3 * k * x
            if kind != "none":
                rates = rates + steer @ a * (1 + 0.2 * np.cos(x[0]))
            if has("edge"):
                rates = rates + 0.1 / (x[0] + 6) + 0.1 * np.sqrt(x[-1] + 7)
            if has("table"):
                rates = rates + 0.1 * np.interp(t, np.linspace(0, 9, 5), table)
            return untraced(rates) if has("untraced") else rates

        def running_cost(x, a, t, k):
            cost = x @ x + (k - 1) ** 2 + 0.1 * np.cos(t)
            if kind in ("none", "singular", "mixture"):
                return cost
            more = {
                "curved": 0.1 * a[0] ** 4,
                "linked": a[0] * a[1] + 0.2 * a[0] * x[0],
                "kink": abs(a[0]),
            }
            return cost + a @ a + more.get(kind, 0)

        sets = {
            "open": pmp.Box([-np.inf] * 2, np.inf),
            "ball": pmp.ConvexSet(box=pmp.Box([-2, -2], 2), radius=0.8),
            "mixture": pmp.FiniteSet([[-1, 0], [1, 0], [0, 1]]),
            "none": None,
        }
        steered = kind != "none"
        # With no constraint, three controls would get a soft minimum.
        wall = 0.35 if has("wall") and steered else -5.0 * (kind == "mixture")
        is_fixed = has("table") or has("samples") or has("jumps") or not has("free")
        return pmp.Phase(
            **self._sampling(random, index),
            dynamics=dynamics,
            running_cost=running_cost,
            terminal_cost=lambda x, t: 0.5 * x[0] ** 2 + (t - 1.0 - index) ** 2,
            controls=sets.get(kind, pmp.Box([-1, -1], 1)),
            horizon=1.0 if is_fixed else pmp.Free(1.0, lower=0.5, upper=2.0),
            reset=(lambda x, t: x + 0.1 * np.sin(x[0])) if index else None,
            terminal_constraints=(lambda x, t: [x[0] + 0.1 * x[-1] ** 2 - 0.5])
            if has("target") and steered
            else None,
            terminal_inequalities=(lambda x, t: [0.45 - x[-1]])
            if has("inequality") and steered
            else None,
            path_constraints=(lambda x, a, t: [0.3 - x[0] - 0.1 * (kind != "mixture") * a[0]])
            if has("path") and steered
            else None,
            state_bounds=pmp.Box([wall] + [-np.inf] * (d - 1), np.inf) if wall else None,
        )

    def _sampling(self, random, start):
        has, samples = self.features.__contains__, []
        is_held = (has("hold") or has("moves")) and self.controls not in ("none", "mixture")
        moves = {"max_move": [0.3, np.inf], "move_cost": [0.1, 0.2], "previous": [0.1, 0]}

        def seen(x, a):
            own = x[0] + 0.1 * np.sin(a[0]) if is_held else x[0]
            return untraced(own) if has("untraced") else own

        if has("samples"):
            times = start + np.array([0, 0.25, 0.3, 0.3, 0.7, 0.9, 1])
            samples.append(
                pmp.Samples(
                    times,
                    cost=lambda x, a, t, y, k: (
                        0.1 * (seen(x, a) * k - y[0]) ** 2 + y[1] * abs(x[-1] - 0.4)
                    ),
                    constraints=lambda x, a, t: [seen(x, a) ** 2 - 9 - t],
                    data=np.column_stack([random.normal(size=7), np.full(7, 0.01)]),
                )
            )
        if has("jumps"):
            times = start + np.array([0, 0.3, 0.5, 0.5, 1])
            samples.append(
                pmp.Samples(times, jump=lambda x, a, t: x + 0.05 * np.cos(seen(x, a) * x))
            )
        hold = pmp.Hold(pieces=4, **moves if has("moves") else {}) if is_held else None
        return {"hold": hold, "samples": samples}

    def first_solution(self):
        """The solver's state, and the point at which Newton ended its first solve."""
        found, ended = [], State.newton_ended

        def note(state, report, point):
            found.append((state, point))
            ended(state, report, point)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(State, "newton_ended", note)
            solver = pmp.SolverBuilder().mesh(self.intervals).build()
            solver.solve(self.problem(), max_iterations=0, throw=False)
        return found[-1]

    def near_solution(self, level, push):
        """A system at about this scaled δ, and an iterate that is pushed off its solution."""
        state, point = self.first_solution()
        meshes = [arc.mesh for arc in point.system.arcs]
        while point.system.level > 3 * level * point.system.cost:
            if (solved := again(state, point, meshes, 0.1, 1e-6)) is None:
                break
            point = solved.point
        return point.system, perturbed(point.system, point.iterate, self.seed, push)


def recipes(controls=CONTROLS, features=FEATURES, states=(1, 2, 3, 5)):
    return st.builds(
        Recipe,
        st.integers(0, 10**6),
        st.sampled_from(states),
        st.integers(1, 3),
        st.sampled_from(controls),
        st.frozensets(st.sampled_from(features), max_size=4),
        st.sampled_from([1, 2, 5, 8, 11]),
    )
