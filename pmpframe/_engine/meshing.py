"""The first mesh, when the user gives none. It must show the error estimate where to look."""

import numpy as np

from .._arguments import Array
from .._curve import subdivide
from .._geometry import sample
from .._model import Model

_INTERVALS = 12
_SAMPLES = 4096
_ROUNDS = 8


def even_mesh(model: Model, order: int) -> Array:
    """Equal intervals, enough for a first look by a scheme of this order."""
    return np.linspace(0.0, model.span, (_INTERVALS if order > 2 else 2 * _INTERVALS) + 1)


def first_mesh(model: Model, order: int) -> Array:
    """Even intervals, graded towards the ends of a long horizon and refined around pulses in t."""
    mesh = even_mesh(model, order)
    layer = 2 / _fastest_rate(model)
    if 0 < 4 * layer < mesh[1]:
        # On a long horizon the action is in boundary layers, which an even mesh steps over.
        ladder = np.geomspace(layer / 4, mesh[1], min(int(np.log2(mesh[1] / layer)) + 3, 40))[:-1]
        mesh = np.unique(np.concatenate([mesh, ladder, model.span - ladder]))
    return _around_pulses(model, mesh) if model._formulas.timed else mesh


def _fastest_rate(model: Model) -> float:
    """The largest eigenvalue of the Hamiltonian flow at the start, with unconstrained controls."""
    d, scales, start = model.states, model.scales, model.initial_state[None]
    found = model.derivatives(0 * start, start, model.centre[None], np.array([model.span / 2]))
    flow, steer, hessian = found.jacobian[0, :, :d], found.jacobian[0, :, d:], found.hessian[0]
    stiffness = np.abs(hessian.diagonal()[d:]) + scales.cost / (model.span * scales.control**2)
    matrix = np.empty((2 * d, 2 * d))
    matrix[:d, :d], matrix[:d, d:] = flow, -steer / stiffness @ steer.T
    matrix[d:, :d], matrix[d:, d:] = -hessian[:d, :d], -flow.T
    return np.abs(np.linalg.eigvals(np.where(np.isfinite(matrix), matrix, 0.0)).real).max()


def _around_pulses(model: Model, mesh: Array) -> Array:
    t = (np.arange(_SAMPLES) + 0.5) * model.span / _SAMPLES
    x = model.initial_state + 0.1 * model.scales.state
    x[model.problem.initial_state.size :] = model.initial_state[-1]
    data = np.column_stack(model.values(x, sample(model.controls, 2, model.scales.control)[-1], t))
    data = np.where(np.isfinite(data), data, 0.0).T
    ranges = np.ptp(data, axis=1)
    # Data that bend by so little between samples are smooth on the scale of the first mesh.
    rough = np.abs(np.diff(data, 2)).max(axis=1) > 30 * ranges / _SAMPLES**2
    data = data[rough & (ranges > 0)]
    for _ in range(_ROUNDS if data.size else 0):
        # What a broken line through four pieces of an interval misses, its stages may miss too.
        knots = subdivide(mesh, np.full(len(mesh) - 1, 4))
        slack = np.abs(data - [np.interp(t, knots, np.interp(knots, t, row)) for row in data])
        # Against the usual miss, so that a faint pulse on a strong, smooth signal stands out.
        usual = np.minimum(0.1 * np.ptp(data, axis=1), 30 * np.median(slack[:, ::7], axis=1))
        missed = (np.maximum(usual, 1e-3 * np.ptp(data, axis=1)) < slack.T).any(axis=1)
        pieces = np.ones(len(mesh) - 1, dtype=int)
        pieces[mesh.searchsorted(t[missed]) - 1] = 2
        pieces[np.diff(mesh) < 16 * model.span / _SAMPLES] = 1
        if pieces.max() == 1:
            break
        mesh = subdivide(mesh, pieces)
    return mesh
