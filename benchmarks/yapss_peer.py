"""The second peer: YAPSS's pseudospectral collocation, with CasADi's derivatives and IPOPT."""

from functools import cache

import numpy as np
import yapss
from mission import along


def _listed(symbols):
    return [np.ravel(each)[0] for each in symbols]


@cache
def _counts(mission):
    """How many path constraints each phase has, and how many targets and links."""
    unknowns, legs, found = mission.unknowns.guess, mission.legs, []
    for leg, following in zip(legs, [*legs[1:], None], strict=True):
        x, a, phase = leg.states[0], leg.controls[0], leg.phase
        paths = mission.call(phase.path_constraints, x, a, 0.0, unknowns=unknowns)
        targets = mission.call(phase.terminal_constraints, x, 0.0, unknowns=unknowns, start=x)
        found.append((len(paths), len(targets) + (1 + len(following.sizes) if following else 0)))
    return tuple(zip(*found, strict=True))


def value(mission, segments, points, method):
    """On so many equal `segments` of each phase, with `points` in each. NaN on failure."""
    legs, (paths, links) = mission.legs, _counts(mission)
    own = yapss.Problem(
        name="peer",
        nx=[len(leg.sizes) for leg in legs],
        nu=[leg.phase.controls.size for leg in legs],
        nq=[int(leg.phase.running_cost is not None) for leg in legs],
        nh=list(paths),
        ns=len(mission.unknowns.guess),
        nd=sum(links),
    )

    def ending(function, arg, k):
        at = arg.phase[k]
        named = {"unknowns": _listed(arg.parameter), "start": _listed(at.initial_state)}
        return mission.call(function, _listed(at.final_state), at.final_time, **named)

    def objective(arg):
        costs = (ending(leg.phase.terminal_cost, arg, k) for k, leg in enumerate(legs))
        arg.objective = sum(
            sum(own + _listed(arg.phase[k].integral)) for k, own in enumerate(costs)
        )

    def continuous(arg):
        for k in arg.phase_list:
            at, phase, unknowns = arg.phase[k], legs[k].phase, _listed(arg.parameter)
            point = _listed(at.state), _listed(at.control), _listed(at.time)[0]
            at.dynamics = mission.call(phase.dynamics, *point, unknowns=unknowns)
            at.integrand = mission.call(phase.running_cost, *point, unknowns=unknowns)
            at.path = mission.call(phase.path_constraints, *point, unknowns=unknowns)

    def discrete(arg):
        rows = []
        for k, leg in enumerate(legs):
            rows += ending(leg.phase.terminal_constraints, arg, k)
            if k + 1 < len(legs):
                at, after = arg.phase[k], arg.phase[k + 1]
                state = ending(legs[k + 1].phase.reset, arg, k) or _listed(at.final_state)
                pairs = zip(_listed(after.initial_state), state, legs[k + 1].sizes, strict=True)
                rows += [after.initial_time - at.final_time, *((u - v) / s for u, v, s in pairs)]
        arg.discrete = rows

    own.functions.objective, own.functions.continuous = objective, continuous
    if sum(links):
        own.functions.discrete = discrete
    _bound_and_guess(own, mission)
    for mesh in own.mesh.phase:
        mesh.collocation_points, mesh.fraction = (points,) * segments, (1 / segments,) * segments
    own.scale.objective, own.spectral_method, own.derivatives.order = mission.size, method, "second"
    own.ipopt_options.print_level, own.ipopt_options.sb, own.ipopt_options.max_iter = 0, "yes", 500
    solution = own.solve()
    return solution.objective if solution.nlp_info.ipopt_status in (0, 1) else np.nan


def _bound_and_guess(own, mission):
    unknowns, begins = mission.unknowns, 0.0
    own.bounds.discrete.lower[:] = own.bounds.discrete.upper[:] = 0
    own.bounds.parameter.lower[:], own.bounds.parameter.upper[:] = unknowns[1:]
    own.guess.parameter = unknowns.guess
    own.scale.parameter = np.where(unknowns.guess == 0, 1.0, np.abs(unknowns.guess))
    first = own.bounds.phase[0]
    first.initial_time.lower = first.initial_time.upper = 0
    first.initial_state.lower[:], first.initial_state.upper[:] = mission.start[1:]
    for k, leg in enumerate(mission.legs):
        bounds, guess, scale, span = (
            own.bounds.phase[k],
            own.guess.phase[k],
            own.scale.phase[k],
            leg.phase.horizon,
        )
        bounds.duration.lower, bounds.duration.upper = (
            (span.lower, span.upper) if leg.is_free else (span, span)
        )
        bounds.state.lower[:], bounds.state.upper[:] = leg.bounds
        bounds.control.lower[:] = leg.phase.controls.lower
        bounds.control.upper[:] = leg.phase.controls.upper
        bounds.path.upper[:] = 0
        shares = np.linspace(0, 1, len(leg.states))
        guess.time, begins = begins + shares * leg.duration, begins + leg.duration
        guess.state, guess.control = leg.states.T, along(leg.controls, shares).T
        scale.state[:] = scale.dynamics[:] = leg.sizes
        scale.time = leg.duration
