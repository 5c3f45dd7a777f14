"""The peer ASSET: Lobatto collocation, solved by its own interior-point method on one thread."""

import itertools
import operator
from functools import partial

import asset
import numpy as np
from contest import tried

import pmpframe as pmp

vf, oc = asset.VectorFunctions, asset.OptimalControl
RULES, CONTROLS = ("LGL7", "LGL5", "LGL3"), ("FirstOrderSpline", "NoSpline", "BlockConstant")


class _Symbol:
    """One of ASSET's scalar functions, with the methods that NumPy looks for."""

    def __init__(self, own):
        self.own = own

    def __neg__(self):
        return _Symbol(-self.own)

    def __pow__(self, power):
        return _Symbol(self.own**power)


def _bare(value):
    return value.own if isinstance(value, _Symbol) else float(value)


def _binary(work):
    def method(first, second):
        arrays = isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
        return NotImplemented if arrays else _Symbol(work(_bare(first), _bare(second)))

    return method


for _name in ("add", "sub", "mul", "truediv"):
    _method = _binary(getattr(operator, _name))
    setattr(_Symbol, f"__{_name}__", _method)
    setattr(_Symbol, f"__r{_name}__", lambda self, other, method=_method: method(other, self))
for _name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "arctan"):
    setattr(_Symbol, _name, lambda self, name=_name: _Symbol(getattr(vf, name)(self.own)))


def _functions(mission, function, arguments, d, with_control):
    """ASSET's own, of the states, the time and the controls in `arguments`."""
    own = list(map(_Symbol, arguments))
    point = (own[:d], own[d + 1 :], own[d]) if with_control else (own[:d], own[d])
    found = mission.call(function, *point)
    return [
        each.own if isinstance(each, _Symbol) else 0 * arguments[0] + float(each) for each in found
    ]


def value(mission, intervals, rule, control, cost_rides, tol):
    """NaN on failure. If the `cost_rides` it is one more state, which is of higher order."""
    (leg,) = mission.legs
    own, d, m = leg.phase, len(leg.sizes), leg.phase.controls.size
    rides = int(cost_rides and own.running_cost is not None)
    time = d + rides
    states, controls = [*range(d), time], range(time + 1, time + 1 + m)
    whole = oc.ODEArguments(time, m).tolist()
    given = [whole[i] for i in (*states, *controls)]
    rates = _functions(mission, own.dynamics, given, d, True)
    rates += _functions(mission, own.running_cost, given, d, True) if rides else []
    guess = [
        [*leg.states[0], *[0] * rides, t, *leg.controls[0]]
        for t in np.linspace(0, leg.duration, 20)
    ]
    phase = oc.ode_x_u.ode(vf.stack(rates), time, m).phase(rule, guess, intervals)
    phase.setThreads(1, 1)
    phase.setControlMode(control)
    phase.addBoundaryValue("Front", range(time + 1), guess[0][: time + 1])
    if leg.is_free:
        phase.addLUVarBound("Back", time, max(own.horizon.lower, 1e-6), min(own.horizon.upper, 1e6))
    else:
        phase.addBoundaryValue("Back", [time], [leg.duration])
    along = partial(
        _functions, mission, arguments=vf.Arguments(d + 1 + m).tolist(), d=d, with_control=True
    )
    at_end = partial(
        _functions, mission, arguments=vf.Arguments(d + 1).tolist(), d=d, with_control=False
    )
    if rides:
        phase.addValueObjective("Back", d, 1.0)
    elif own.running_cost is not None:
        phase.addIntegralObjective(along(own.running_cost)[0], [*states, *controls])
    for cost in at_end(own.terminal_cost):
        phase.addStateObjective("Back", cost, states)
    if targets := at_end(own.terminal_constraints):
        phase.addEqualCon("Back", vf.stack(targets), states)
    if rows := along(own.path_constraints):
        phase.addInequalCon("Path", vf.stack(rows), [*states, *controls])
    bounds = zip(
        (*range(d), *controls),
        *np.hstack([leg.bounds, [own.controls.lower, own.controls.upper]]),
        strict=True,
    )
    for i, lower, upper in bounds:
        if np.isfinite(lower):
            phase.addLowerVarBound("Path", i, lower)
        if np.isfinite(upper):
            phase.addUpperVarBound("Path", i, upper)
    solver = phase.optimizer
    solver.PrintLevel, solver.MaxIters, solver.EContol, solver.KKTtol, solver.Bartol = (
        3,
        200,
        tol,
        tol,
        tol,
    )
    return solver.LastObjVal if phase.optimize() == 0 else np.nan


def best(mission, meshes, accept, patience):
    """The fastest accurate run over all settings, each on its smallest mesh. Or None."""
    if not isinstance(mission.legs[0].phase.controls, pmp.Box):
        return None
    found = None
    for rule, control, rides, tol in itertools.product(
        RULES, CONTROLS, (True, False), (1e-6, 1e-8)
    ):
        settings = {"rule": rule, "control": control, "cost_rides": rides, "tol": tol}
        for intervals in meshes:
            limit = 0.2 + 3 * found.seconds if found else patience
            run = tried(partial(value, mission), limit, 2, intervals=intervals, **settings)
            if run is None or (found and run.seconds > found.seconds):
                break
            if accept(run.value):
                found = run
                break
    return found
