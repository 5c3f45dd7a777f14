"""The user's own minimiser."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe import PluginError, ProblemError
from pmpframe.plugin import Array, Minimum, Model, confine, sample, scatter

from .answer import attained, on_grid

_PROBES = 12
# The probes' least scaled costate, and how far their states lie from the start.
_LEAST_COSTATE, _NEAR = 1e-3, 0.1
# So many rivals are tried, and as many at this share of the way to them.
_RIVALS, _CLOSE = 16, 1e-2
# The user's formula may be off by this share, and two values within the second are tied. A value
# under the third of the cost's scale is none.
_OFF, _TIED, _NOTHING = 1e-7, 1e-9, 1e-12


@attrs.frozen
class ClosedForm:
    """Calls the problem's `minimizer`, after testing it against other controls at a few points."""

    def prepare(self, model: Model) -> ClosedForm:
        """See `HamiltonianOracle`."""
        if model.problem.minimizer is None:
            raise PluginError(
                "The oracle 'closed-form' needs Problem(minimizer=...). Supply it, or use the "
                "oracle 'box', 'enumeration' or 'convex'."
            )
        if model.penalized:
            raise PluginError(
                "A minimizer knows nothing of path constraints or a free horizon, so the oracle "
                "'closed-form' cannot serve. Use the oracle 'box', 'enumeration' or 'convex'."
            )
        scales, shares = model.scales, 2 * scatter(_PROBES + 1, 2 * model.states)[1:] - 1
        sizes = np.geomspace(_LEAST_COSTATE, 1, _PROBES)[:, None] * scales.cost / scales.state
        p = sizes * shares[:, model.states :]
        x = model.initial_state + _NEAR * scales.state * shares[:, : model.states]
        t = model.span * scatter(_PROBES, 1)[:, 0]
        value, _, a = self.minimize(model, p, x, t)
        others = sample(model.controls, _RIVALS, scales.control) - a[:, None]
        rivals = confine(model.controls, a[:, None] + np.hstack([others, _CLOSE * others]))
        lowest = on_grid(model, p, x, t, rivals).min(axis=1)
        beaten = (
            lowest
            < value - _OFF * (np.abs(value) + np.abs(lowest)) - _NOTHING * scales.cost / model.span
        )
        if beaten.any():
            i = beaten.argmax()
            raise ProblemError(
                f"minimizer gives a = {a[i]} at p = {p[i]}, x = {x[i]}, t = {t[i]:g}, but other "
                "controls make p·dynamics + running_cost smaller. Check its signs, or leave it out."
            )
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        a = model.supplied_minimizer(p, x, t)
        inside = confine(model.controls, a)
        outside = (np.abs(a - inside) > _OFF * model.scales.control).any(axis=1)
        # At a tie, a formula like −sign(p) lands between two members of a finite set. Either does.
        if outside.any():
            given, confined = (model.objective(p, x, control, t) for control in (a, inside))
            outside &= ~np.isclose(given, confined, rtol=_TIED, atol=0)
        if outside.any():
            i = outside.argmax()
            raise ProblemError(
                f"minimizer gives a = {a[i]} at p = {p[i]}, x = {x[i]}, t = {t[i]:g}, which is "
                "outside the control set. Clip it, for example with np.clip."
            )
        return attained(model, p, x, t, inside)
