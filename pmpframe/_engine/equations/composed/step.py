"""The composed step. Most solves never take it, so its arithmetic is imported when it is used."""

import functools
from typing import Any, cast

import attrs

from ...._protocols.step import DiscreteProblem, Factorization, Iterate, Regularization, Trial
from ..system import System


@attrs.frozen
class ComposedStep:
    """The `Step` that runs the chosen smoother, scheme and linear solver."""

    def evaluate(self, problem: DiscreteProblem, iterate: Iterate) -> Trial:
        """See `Step`."""
        return _parts().ComposedPoint(cast(System, problem), iterate)

    def factorize(
        self, trial: Trial, regularization: Regularization, reusable: bool = False
    ) -> Factorization:
        """See `Step`."""
        return _parts().ComposedLinear.at(trial, regularization, reusable)


@functools.cache
def _parts() -> Any:
    from . import face

    return face
