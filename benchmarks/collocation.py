"""The peer: Radau collocation in CasADi, solved by IPOPT or fatrop.

Three stages with a control at each give order five. With `held`, one control serves the whole
interval, which is of lower order but cannot zigzag on a singular arc.
One interval of each phase is built once and mapped over the mesh, in the stage-wise order that
fatrop exploits. For that, each node carries all that the solver chooses for the whole phase.
What only this file's generality costs is cached, so that a timed repeat does not pay for it.
"""

from functools import cache

import casadi as ca
import numpy as np
from mission import along, takes

import pmpframe as pmp

STAGES = 3
POINTS = ca.collocation_points(STAGES, "radau")
SLOPES, _, WEIGHTS = ca.collocation_coeff(POINTS)
_NOTHING = ca.SX(0, 1)


def smooth_form(name, problem):
    """What an expert would hand an NLP solver: |u| and the levels −1, 0, 1 as two switches."""
    if name not in ("late_burn", "three_level_oscillator"):
        return problem
    return problem.replace(
        dynamics=lambda x, a, t: problem.dynamics(x, [a[0] - a[1]], t),
        running_cost=lambda x, a, t: 0.5 * (a[0] + a[1]),
        controls=pmp.Box([0, 0], [1, 1]),
    )


@cache
class _Phase:
    """A node holds x, and then any of: the duration, the start time, the unknowns, x at the start.

    Attributes:
        sizes: the units of a node.
    """

    def __init__(self, mission, k):
        self.mission, self.leg, before = mission, mission.legs[k], mission.legs[:k]
        leg, phase, unknowns = self.leg, self.leg.phase, mission.unknowns
        self.begins, self.d = sum(each.duration for each in before), len(leg.sizes)
        self.is_late = any(each.is_free for each in before)
        self.recalls = (
            takes(phase.terminal_constraints, "x0") if k or mission.start.unknown.any() else False
        )
        carried = [leg.duration] * leg.is_free + [self.begins] * self.is_late + [*unknowns.guess]
        self.carried = np.append(carried, leg.states[0] if self.recalls else [])
        self.sizes = np.ones(self.d + len(self.carried))
        if mission.is_guessed:
            own = np.where(np.array(carried) == 0, 1.0, np.abs(carried))
            self.sizes = np.concatenate([leg.sizes, own, leg.sizes if self.recalls else []])

    def read(self, node):
        """x, the duration, the start time, the unknowns and x at the start."""
        rest = ca.vertsplit(node * self.sizes if self.mission.is_guessed else node)
        x, rest = rest[: self.d], rest[self.d :]
        duration = rest.pop(0) if self.leg.is_free else ca.SX(self.leg.duration)
        begins = rest.pop(0) if self.is_late else self.begins
        count = len(self.mission.unknowns.guess)
        return x, duration, begins, rest[:count], rest[count:]

    def interval(self, intervals, held):
        """(its unknowns, the next node, its share of the way) ↦ (cost, equations then limits)."""
        phase, d, n = self.leg.phase, self.d, len(self.sizes)
        controls, m = phase.controls, phase.controls.size
        node, a, share = ca.SX.sym("x", n), ca.SX.sym("a", m), ca.SX.sym("share")
        x, duration, begins, unknowns, _ = self.read(node)

        def at_point(function):
            point = x, ca.vertsplit(a) if m else [], begins + share * duration
            return _column(self.mission.call(function, *point, unknowns=unknowns))

        limits, step = [at_point(phase.path_constraints)], duration / intervals
        if isinstance(controls, pmp.ConvexSet):
            limits.append(ca.DM(controls.inequalities[0]) @ a - controls.inequalities[1])
            limits += [ca.sumsqr(a) - controls.radius**2] if controls.radius else []
        drift, running = at_point(phase.dynamics), ca.sum1(at_point(phase.running_cost))
        if self.mission.is_guessed:
            drift /= self.sizes[:d]
        stage = ca.Function(
            "stage", [node, a, share], [step * drift, step * running, ca.vcat(limits)]
        )

        states, inputs = ca.SX.sym("s", d, STAGES), ca.SX.sym("u", m, 1 if held else STAGES)
        after, carried = ca.SX.sym("y", n), ca.repmat(node[d:, 0], 1, STAGES)
        times = share + ca.DM(POINTS).T / intervals
        drift, cost, rows = stage.map(STAGES)(ca.vertcat(states, carried), inputs, times)
        gap = after - ca.vertcat(states[:, -1], node[d:, 0])
        defects = ca.horzcat(node[:d], states) @ SLOPES - drift
        own, equations = ca.vertcat(node, ca.vec(states), ca.vec(inputs)), (gap, defects, rows)
        outputs = [cost @ WEIGHTS, ca.veccat(*equations)]
        return ca.Function("interval", [own, after, share], outputs)

    def end(self, following):
        """(the last node, any next duration) ↦ (cost, targets, the next phase's first node)."""
        phase, node = self.leg.phase, ca.SX.sym("x", len(self.sizes))
        x, duration, begins, unknowns, start = self.read(node)
        chosen, first = ca.SX.sym("next", int(bool(following and following.leg.is_free))), _NOTHING

        def ending(function):
            return self.mission.call(function, x, begins + duration, unknowns=unknowns, start=start)

        if following:
            state = ending(following.leg.phase.reset) or x
            first = [
                *state,
                chosen * following.leg.duration,
                *[begins + duration] * following.is_late,
            ]
            first = _column([*first, *unknowns, *state * following.recalls]) / following.sizes
        cost, targets = (
            _column(ending(f)) for f in (phase.terminal_cost, phase.terminal_constraints)
        )
        return ca.Function("end", [node, chosen], [ca.sum1(cost), targets, first])

    def laid_out(self, intervals, held, states, carried, controls):
        """Its variables, from rows of these as for `along`."""
        nodes = np.arange(intervals + 1) / intervals
        stages = nodes[:-1, None] + np.array(POINTS) / intervals
        node = np.hstack([along(states, nodes), along([carried], nodes)]) / self.sizes
        inner = (
            along(states, stages) / self.sizes[: self.d],
            along(controls, stages[:, :1] if held else stages),
        )
        blocks = np.hstack([node[:-1], *(each.reshape(intervals, -1) for each in inner)])
        return np.append(blocks, node[-1])


def _column(entries):
    return ca.vcat(list(map(ca.SX, entries))) if entries else _NOTHING


class Collocation:
    """The NLP of a `Mission` on `intervals` equal intervals in each phase."""

    def __init__(
        self, mission, intervals, backend, *, held=False, expand=True, tol=1e-8, warm=False
    ):
        self._size, phases = mission.size, [_Phase(mission, k) for k in range(len(mission.legs))]
        symbol, shares = (ca.SX if expand else ca.MX).sym, ca.DM(np.arange(intervals) / intervals).T
        variables, objective, rows, equality, values, left = [], 0, [], [], [], None
        for own, following in zip(phases, [*phases[1:], None], strict=True):
            interval, end = own.interval(intervals, held), own.end(following)
            n, d, width = len(own.sizes), own.d, interval.numel_in(0)
            w, chosen = symbol("w", width * intervals + n), symbol("next", end.numel_in(1))
            blocks, last = ca.reshape(w[:-n], width, intervals), w[-n:]
            costs, residuals = interval.map(intervals)(
                blocks, ca.horzcat(blocks[:n, 1:], last), shares
            )
            is_equation = (np.arange(interval.numel_out(1)) < n + d * STAGES).tolist()
            if left:  # The junction before it. Its gap comes first, as on an interval.
                rows += [w[:n] - left[1], left[0]]
                equality += [True] * (n + left[0].numel())
            if own.recalls and not left:
                rows += [residuals[:, 0], w[n - d : n] - w[:d], ca.vec(residuals[:, 1:])]
                equality += is_equation + [True] * d + is_equation * (intervals - 1)
            else:
                rows.append(ca.vec(residuals))
                equality += is_equation * intervals
            final, *left = end(last, chosen)
            variables, objective = [*variables, w, chosen], objective + ca.sum2(costs) + final
            values.append(_values(own, intervals, held, own is phases[0]))
            if chosen.numel():
                span, leg = following.leg.phase.horizon, following.leg
                values.append(np.array([[leg.duration], [span.lower], [span.upper]]) / leg.duration)
        equality += [True] * left[0].numel()
        nlp = {
            "x": ca.vcat(variables),
            "f": objective / self._size if mission.is_guessed else objective,
            "g": ca.vertcat(*rows, left[0]),
        }
        self._solver = ca.nlpsol("peer", backend, nlp, _options(backend, equality, tol, warm))
        self._arguments = dict(zip(("x0", "lbx", "ubx"), np.hstack(values), strict=True))
        self._arguments |= {"lbg": np.where(equality, 0.0, -np.inf), "ubg": 0.0}

    def solve(self, initial_state=(), previous=None):
        """The value (NaN on failure) and the variables, which can be the next `previous`."""
        for bound in ("lbx", "ubx"):
            self._arguments[bound][: len(initial_state)] = initial_state
        found = self._solver(**self._arguments | ({} if previous is None else {"x0": previous}))
        value = self._size * float(found["f"]) if self._solver.stats()["success"] else np.nan
        return value, found["x"]


@cache
def _values(own, intervals, held, is_first):
    """A phase's guess and bounds. What a node carries is bounded where it is chosen."""
    leg, mission, n = own.leg, own.mission, len(own.sizes)
    found = [own.laid_out(intervals, held, leg.states, own.carried, leg.controls)]
    for side, (name, far) in enumerate((("lower", -np.inf), ("upper", np.inf))):
        free, controls = np.full(len(own.carried), far), getattr(leg.phase.controls, name)
        found.append(own.laid_out(intervals, held, [leg.bounds[side]], free, [controls]))
        if is_first:
            start = np.clip(getattr(mission.start, name), *leg.bounds)
            chosen = [getattr(leg.phase.horizon, name)] if leg.is_free else []
            first = [
                *start,
                *chosen,
                *getattr(mission.unknowns, name),
                *[far] * own.d * own.recalls,
            ]
            found[-1][:n] = first / own.sizes
    return np.array(found)


def _options(backend, equality, tol, warm):
    own = {"print_level": 0, "max_iter": 500, "tol": tol}
    options = {"print_time": False, "calc_lam_p": False, backend: own}
    if backend == "ipopt":
        own["sb"] = "yes"
        # The sensitivities that nlpsol prepares cost time to build, and only fatrop needs them.
        return options | {"no_nlp_grad": True}
    if warm:
        own |= {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}
    return options | {"structure_detection": "auto", "equality": equality}
