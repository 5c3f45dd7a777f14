"""The error that the noise of outside code leaves in the value."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.small import beside
from ..._calculus.refuting import scatter_of
from ..._calculus.traced import Function
from ..._model.model import Model
from ..equations.arc_point import ArcPoint


def noise_error(point: ArcPoint) -> float:
    """Each output's noise times its multiplier. None is taken to cancel, as it may be a bias."""
    model, found = point.system.model, 0.0
    parts: list[Any] = [point, *point.repeats]
    for own in parts:
        if (stage := own.system.model.arc.stage).noisiest:
            (_, p, x, t), prices = own.at, own.expansion.limits[1]
            inputs = np.column_stack([x, own.controls, t])
            weights = np.column_stack([p, np.ones(len(t)), prices])
            found += own.system.weights.ravel()[: len(t)] @ _felt(stage, inputs, model, weights)
    if (end := model.arc.junction.function).noisiest:
        inputs, weights = np.append(point.states[-1], model.span), np.append(1.0, point.end.weights)
        found += _felt(end, inputs[None], model, weights[None])[0]
    return float(found)


def _felt(function: Function, inputs: Array, model: Model, weights: Array) -> Array:
    scatter = scatter_of(function, beside(len(inputs), inputs, model.constants))
    return np.vecdot(np.abs(weights), np.nan_to_num(scatter[:, : weights.shape[1]]))
