"""The peer: Radau collocation in CasADi, solved by IPOPT or fatrop.

Three stages with a control at each give order five. With `held`, one control serves the whole
interval, which is of lower order but cannot zigzag on a singular arc.
One interval is built once and mapped over the
mesh, in the stage-wise order that fatrop exploits. Like pmpframe it gets no guess: the state starts
constant and the control in the middle of its set.
"""

import warnings

import casadi as ca
import numpy as np

import pmpframe as pmp

STAGES = 3
POINTS = ca.collocation_points(STAGES, "radau")
SLOPES, _, WEIGHTS = ca.collocation_coeff(POINTS)


def smooth_form(name, problem):
    """What an expert would hand an NLP solver: |u| and the levels −1, 0, 1 as two switches."""
    if name not in ("late_burn", "three_level_oscillator"):
        return problem
    return problem.replace(
        dynamics=lambda x, a, t: problem.dynamics(x, [a[0] - a[1]], t),
        running_cost=lambda x, a, t: 0.5 * (a[0] + a[1]),
        controls=pmp.Box([0, 0], [1, 1]),
    )


def _call(function, *arguments):
    if function is None:
        return ca.SX(0, 1)
    scalars = []
    for argument in arguments[:-1]:
        scalars.append(np.empty(argument.numel(), dtype=object))
        for i, entry in enumerate(ca.vertsplit(argument)):
            scalars[-1][i] = entry
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = function(*scalars, arguments[-1])
    return ca.vcat(
        [ca.SX(entry) for entry in (result if isinstance(result, list | np.ndarray) else [result])]
    )


class Collocation:
    """The NLP of a problem on `intervals` equal intervals."""

    def __init__(
        self, problem, intervals, backend, *, held=False, expand=True, tol=1e-8, warm=False
    ):
        free, controls = isinstance(problem.horizon, pmp.Free), problem.controls
        d, m = problem.initial_state.size, controls.size
        n = d + free
        x, a, share = ca.SX.sym("x", n), ca.SX.sym("a", m), ca.SX.sym("share")
        horizon = x[d] if free else ca.SX(problem.horizon)
        point = x[:d], a, share * horizon
        limits = [_call(problem.path_constraints, *point)]
        if isinstance(controls, pmp.ConvexSet):
            limits.append(ca.DM(controls.inequalities[0]) @ a - controls.inequalities[1])
            limits += [ca.sumsqr(a) - controls.radius**2] if controls.radius else []
        step, running = horizon / intervals, ca.sum1(_call(problem.running_cost, *point))
        rates = [step * _call(problem.dynamics, *point), step * running, ca.vcat(limits)]
        stage = ca.Function("stage", [x, a, share], rates)
        final = [ca.sum1(_call(problem.terminal_cost, x[:d], horizon))]
        end = ca.Function("end", [x], [*final, _call(problem.terminal_constraints, x[:d], horizon)])

        states, inputs, after = (
            ca.SX.sym("s", d, STAGES),
            ca.SX.sym("u", m, 1 if held else STAGES),
            ca.SX.sym("y", n),
        )
        carried = ca.repmat(x[d:, 0], 1, STAGES)
        times = share + ca.DM(POINTS).T / intervals
        drift, cost, rows = stage.map(STAGES)(ca.vertcat(states, carried), inputs, times)
        gap = after - ca.vertcat(states[:, -1], x[d:, 0])
        equations = ca.vertcat(
            gap, ca.vec(ca.horzcat(x[:d], states) @ SLOPES - drift), ca.vec(rows)
        )
        own = ca.vertcat(x, ca.vec(states), ca.vec(inputs))
        interval = ca.Function("interval", [own, after, share], [cost @ WEIGHTS, equations])

        width = own.numel()
        w = (ca.SX if expand else ca.MX).sym("w", width * intervals + n)
        blocks, last = ca.reshape(w[:-n], width, intervals), w[-n:]
        shares = ca.DM(np.arange(intervals) / intervals).T
        costs, residuals = interval.map(intervals)(blocks, ca.horzcat(blocks[:n, 1:], last), shares)
        final_cost, targets = end(last)
        is_equation = [True] * (n + d * STAGES) + [False] * rows.numel()
        equality = is_equation * intervals + [True] * targets.numel()
        nlp = {
            "x": w,
            "f": ca.sum2(costs) + final_cost,
            "g": ca.vertcat(ca.vec(residuals), targets),
        }
        self._solver = ca.nlpsol("peer", backend, nlp, _options(backend, equality, tol, warm))

        low, high = controls.lower, controls.upper
        bounded = np.isfinite(high - low)
        centre = np.where(
            bounded,
            np.where(bounded, low, 0) / 2 + np.where(bounded, high, 0) / 2,
            np.clip(0, low + 1, high - 1),
        )
        start = np.append(problem.initial_state, [problem.horizon.guess] if free else [])

        def laid_out(node, state, control):
            block = [
                np.broadcast_to(node, n),
                np.resize(state, d * STAGES),
                np.tile(control, inputs.shape[1]),
            ]
            return np.append(np.tile(np.concatenate(block), intervals), block[0])

        self._arguments = {
            "x0": laid_out(start, start[:d], centre),
            "lbx": laid_out(-np.inf, -np.inf, low),
            "ubx": laid_out(np.inf, np.inf, high),
            "lbg": np.where(equality, 0.0, -np.inf),
            "ubg": 0.0,
        }
        if free:
            self._arguments["lbx"][d] = problem.horizon.lower
            self._arguments["ubx"][d] = problem.horizon.upper

    def solve(self, initial_state, previous=None):
        """The value (NaN on failure) and the variables, which can be the next `previous`."""
        for bound in ("lbx", "ubx"):
            self._arguments[bound][: len(initial_state)] = initial_state
        found = self._solver(
            **{**self._arguments, **({} if previous is None else {"x0": previous})}
        )
        return float(found["f"]) if self._solver.stats()["success"] else np.nan, found["x"]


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
