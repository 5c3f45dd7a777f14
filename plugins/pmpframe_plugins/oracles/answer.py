"""What the oracles share."""

import numpy as np

from pmpframe import PluginError
from pmpframe.plugin import Array, Minimum, Model


def attained(model: Model, p: Array, x: Array, t: Array, a: Array) -> Minimum:
    """The `Minimum` at these controls (n, m)."""
    drift, cost, _ = model.values(x, a, t)
    value = model.objective(p, x, a, t) if model.penalized else np.vecdot(p, drift) + cost
    return Minimum(value, drift, a)


def on_grid(model: Model, p: Array, x: Array, t: Array, grid: Array) -> Array:
    """The objective (n, k) at controls (k, m) or (n, k, m); infinite where it is undefined."""
    return np.fmin(model.objective(p[:, None], x[:, None], grid, t[:, None]), np.inf)


def require_set(name: str, model: Model, *kinds: type) -> None:
    """Raise `PluginError` unless the control set is of one of these kinds."""
    if not isinstance(model.controls, kinds):
        kind = type(model.controls).__name__
        better = {"Box": "box", "FiniteSet": "enumeration", "ConvexSet": "convex"}[kind]
        raise PluginError(f"The oracle {name!r} cannot search a {kind}. Use the oracle {better!r}.")


def quadratic(model: Model, p: Array, x: Array, t: Array) -> tuple[Array, Array]:
    """g (n, m) and Q (n, m, m) of an objective that is const + g·a + a·Qa/2."""
    d, centre = model.states, model.centre
    found = model.derivatives(p, x, np.tile(centre, (len(t), 1)), t, only_control=True)
    curvature = found.hessian[:, d:, d:]
    return found.gradient[:, d:] - curvature @ centre, curvature


def require_quadratic(name: str, model: Model) -> None:
    """Raise `PluginError` unless the trace shows an objective at most quadratic in the control."""
    if model.control_degree > 2:
        raise PluginError(
            f"The oracle {name!r} needs traceable dynamics and running_cost that are at most "
            "quadratic in the control, and no path constraint on it. Use the oracle 'box' or "
            "'convex'."
        )
