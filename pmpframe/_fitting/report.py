"""From where a search has ended to a `Fit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.curve import times_in
from .descent import Position
from .errors import Errors, errors_of
from .result import Fit
from .search import Search, is_plausible

# A curve for a plot has at least about so many times, and at most the second.
_TIMES = 400, 2000
# A message names at most so many unknowns.
_MOST_NAMES = 12


def report(search: Search, now: Position | None, message: str, **fields: Any) -> Fit:
    """At `now`, or at the guesses if nothing was reached. The other `fields` are the `Fit`'s."""
    own, runs = search.unknowns, search.runs
    names, is_scaled = np.array(own.names), runs[0].experiment.sigma is None
    residuals = [np.full(run.experiment.values.shape, np.nan) for run in runs]
    if now:
        theta, cost, bounded = now.theta, now.cost, search.left(now)[1]
        errors = errors_of(own, theta, now.linearised(own), bounded, cost if is_scaled else None)
        free = errors.undetermined & ~bounded
        curves = [_outputs(now, k) for k in range(len(runs))]
        for run, reading, rows in zip(runs, now.readings, residuals, strict=True):
            rows.reshape(run.y.shape)[run.order] = -reading.residuals / run.weights
    else:
        theta, cost, errors = own.start, math.inf, Errors.none(own)
        free = bounded = ~errors.undetermined
        curves = [(np.zeros(0), np.zeros((0, run.y.shape[1]))) for run in runs]
    warnings = []
    if now and not (is_scaled or is_plausible(cost, errors.freedom)):
        warnings.append(
            f"χ² is {cost / max(errors.freedom, 1):.3g} times what the sigmas would give, so the "
            "errors are too small. The sigmas or the model are off, or there is a lower minimum."
        )
    notes = _named("The data do not determine", names[free]) + _named(
        "A bound holds", names[bounded]
    )
    places = own.places.items()
    return Fit(
        parameters={name: np.where(at < 0, given, theta[at])[()] for name, (given, at) in places},
        standard_errors={
            name: np.where(at < 0, 0.0, errors.deviations[at])[()] for name, (_, at) in places
        },
        names=tuple(own.names),
        undetermined=tuple(names[free].tolist()),
        on_bound=tuple(names[bounded].tolist()),
        chi_square=cost,
        degrees_of_freedom=errors.freedom,
        residuals=tuple(residuals),
        experiments=tuple(run.experiment for run in runs),
        message=" ".join([message, *notes, *warnings]),
        warnings=tuple(warnings),
        estimates=theta,
        errors=errors,
        curves=tuple(curves),
        **fields,
    )


def _named(opening: str, names: Sequence[str] | Array) -> list[str]:
    others = " and others" * (len(names) > _MOST_NAMES)
    return [f"{opening} {', '.join(names[:_MOST_NAMES])}{others}."] if len(names) else []


def _outputs(now: Position, k: int) -> tuple[Array, Array]:
    """Times (n,) all along an experiment, and the model's outputs (n, c) there."""
    course, own = now.courses[k], now.readings[k]
    mesh = np.append(course.mesh[: -1 : math.ceil(len(course.mesh) / _TIMES[1])], course.mesh[-1])
    shares = np.linspace(0, 1, max(_TIMES[0] // len(mesh), 1), endpoint=False)
    t = np.append(times_in(mesh, shares), mesh[-1])
    return course.run.outputs(course.curve(own.x)(t), own.theta, t)
