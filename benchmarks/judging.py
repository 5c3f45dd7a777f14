"""Judge a solution's control with the user's own functions, by nothing that the solver computes."""

import inspect

import numpy as np

import pmpframe as pmp

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Each interval is cut into so many pieces at least, and the whole into about the second number.
_PIECES, _IN_ALL = 2, 400


def promised(rtol):
    """The share by which the manual lets the control miss."""
    return 3 * np.sqrt(rtol)


def control_miss(problem, solution, rtol, atol):
    """The worst of the drift, the violations and the cost's error, as a share of the promise.

    The drift is that of x(t) − x(0) − ∫ f(x, a, t) dt, which an unstable model does not magnify.
    """
    phases = problem.phases if isinstance(problem, pmp.Multiphase) else [problem]
    pairs = list(zip(phases, solution.phases, strict=True))
    drifts, costs, sizes = np.array([_on_phase(*pair, solution.parameters) for pair in pairs]).T
    share, error = promised(rtol), abs(costs.sum() - solution.value)
    allowed = share * sizes.sum() + 3 * (atol + rtol * abs(solution.value))
    return max(drifts.max() / share, error / allowed)


def _on_phase(phase, own, parameters):
    """Its drift or violation, its cost, and the size of that cost's terms."""
    nodes = np.union1d(own.mesh, own.switching_times)
    pieces = max(_PIECES, _IN_ALL // len(nodes))
    nodes = np.append(np.linspace(nodes[:-1], nodes[1:], pieces, False).T.ravel(), nodes[-1])
    half = np.diff(nodes)[:, None] / 2
    t, weights = (nodes[:-1, None] + half * (1 + _POINTS)).ravel(), (half * _WEIGHTS).ravel()
    states, points = own.state(nodes), list(zip(own.state(t), own.control(t), t, strict=True))
    named = {**parameters, "x0": states[0]}

    def values(function, points):
        if function is None:
            return np.zeros((len(points), 1))
        keywords = {
            key: named[key] for key in inspect.signature(function).parameters if key in named
        }
        return np.array([np.ravel(function(*point, **keywords)) for point in points], float)

    moves = weights[:, None] * values(phase.dynamics, points)
    travelled = moves.reshape(len(half), len(_POINTS), -1).sum(axis=1).cumsum(axis=0)
    ranges = np.maximum(np.ptp(states, axis=0), np.abs(moves).sum(axis=0))
    ranges = np.maximum(ranges, 1e-9 * np.abs(states).max(axis=0)) + 1e-300
    for i, own_start in enumerate(np.eye(len(ranges), dtype=bool)):
        held = [(np.where(own_start, states[0], x), a, t) for x, a, t in points]
        if not states[0, i] and not values(phase.dynamics, held)[:, i].any():
            ranges[i] = np.inf  # It rests at zero, so nothing can measure its round-off.
    drift = (np.abs(states[1:] - states[0] - travelled) / ranges).max()
    rows = values(phase.path_constraints, points)
    # A constraint that is always active shows its scale only when the control moves.
    room = phase.controls.upper - phase.controls.lower
    room = np.where(np.isfinite(room), room, np.abs(own.control(t)).max(axis=0))
    pushed = values(phase.path_constraints, [(x, a - room / 2, t) for x, a, t in points[::9]])
    violation = (rows.max(axis=0) / (np.abs(np.vstack([rows, pushed])).max(axis=0) + 1e-300)).max()
    running = weights * values(phase.running_cost, points)[:, 0]
    final = values(phase.terminal_cost, [(states[-1], nodes[-1])]).item()
    return max(drift, violation), running.sum() + final, np.abs(running).sum() + abs(final)
