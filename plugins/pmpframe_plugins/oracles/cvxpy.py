"""Convex quadratics over any convex set, by one parametrised cvxpy problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from pmpframe import Box, ConvexSet, PluginError, ProblemError
from pmpframe.plugin import Array, Minimum, Model, confine, keep_time, require

from .answer import attained, quadratic, require_quadratic, require_set


class _Compiled(NamedTuple):
    problem: Any
    control: Any
    slope: Any
    root: Any
    centre: Array
    scale: Array


@attrs.frozen
class Cvxpy:
    """Minimises a convex quadratic over a `Box` or `ConvexSet`. Needs the extra.

    Attributes:
        constraints: maps a cvxpy variable of shape (m,) to a list of further constraints on it.
            Only this oracle sees them, so they need the smoother "soft-min".
        solver: the name of cvxpy's back end.
    """

    constraints: Callable[[Any], Any] | None = None
    solver: str = "CLARABEL"
    _compiled: _Compiled | None = attrs.field(default=None, init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        require("cvxpy", "cvxpy")

    @property
    def narrows(self) -> bool:
        """Whether this oracle allows fewer controls than the problem's set."""
        return self.constraints is not None

    def prepare(self, model: Model) -> Cvxpy:
        """See `HamiltonianOracle`. The copy that it returns holds the compiled problem."""
        require_set("cvxpy", model, ConvexSet, Box)
        require_quadratic("cvxpy", model)
        ready, start = attrs.evolve(self), model.initial_state[None]
        object.__setattr__(ready, "_compiled", self._compile(model))
        ready.minimize(model, np.zeros_like(start), start, np.array([model.span / 2]))
        return ready

    def _compile(self, model: Model) -> _Compiled:
        cp, controls, m = require("cvxpy", "cvxpy"), model.controls, model.controls.size
        # The back end's tolerances are absolute, so it gets the control u in its own scale.
        u, slope, root = cp.Variable(m), cp.Parameter(m), cp.Parameter((m, m))
        centre, scale = model.centre, model.scales.control
        a, (rows, limits) = centre + cp.multiply(scale, u), controls.slack_rows()
        sizes = np.abs(rows) @ scale
        faces = (rows * scale / sizes[:, None]) @ u <= (limits - rows @ centre) / sizes
        constraints = [faces] if len(rows) else []
        constraints += [u[i] == 0 for i in np.flatnonzero(controls.lower == controls.upper)]
        if radius := getattr(controls, "radius", None):
            constraints.append(cp.norm(a / radius, 2) <= 1)
        further = [] if self.constraints is None else self.constraints(a)
        constraints += list(further) if isinstance(further, list | tuple) else [further]
        if not all(isinstance(each, cp.Constraint) and each.is_dcp() for each in constraints):
            raise PluginError(
                "The oracle 'cvxpy' needs constraints= to return convex cvxpy constraints, like "
                "lambda a: [cp.norm(a, 1) <= 1]."
            )
        problem = cp.Problem(cp.Minimize(slope @ u + cp.sum_squares(root @ u) / 2), constraints)
        return _Compiled(problem, u, slope, root, centre, scale)

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        problem, control, slope, root, centre, scale = self._compiled or self._compile(model)
        slopes, curvatures = quadratic(model, p, x, t)
        slopes = (slopes + curvatures @ centre) * scale
        curvatures = curvatures * scale * scale[:, None]
        a, unbounded = np.full(slopes.shape, np.nan), np.zeros(len(t), dtype=bool)
        for i in np.flatnonzero(np.isfinite(slopes.sum(axis=1) + curvatures.sum(axis=(1, 2)))):
            keep_time()
            size = max(np.abs(curvatures[i]).max(), np.abs(slopes[i]).max()) or 1.0
            spectrum, basis = np.linalg.eigh(curvatures[i] / size)
            if spectrum[0] < -1e-10:
                raise PluginError(
                    f"The oracle 'cvxpy' needs a cost that is convex in the control, but at "
                    f"t = {t[i]:g} it is not. Use the oracle 'box' or 'convex'."
                )
            slope.value, root.value = slopes[i] / size, (basis * np.sqrt(np.abs(spectrum))).T
            try:
                problem.solve(solver=self.solver)
            except require("cvxpy", "cvxpy").SolverError as error:
                raise PluginError(
                    f"The oracle 'cvxpy' failed at t = {t[i]:g}: {error} Choose another solver=, "
                    "or use the oracle 'box' or 'convex'."
                ) from error
            if "infeasible" in problem.status:
                raise ProblemError(
                    "The control set is empty under the cvxpy oracle's constraints. Check them."
                )
            unbounded[i] = "unbounded" in problem.status
            a[i] = centre if unbounded[i] else centre + scale * control.value
        found = attained(model, p, x, t, confine(model.controls, a))
        return found._replace(value=np.where(unbounded, -np.inf, found.value))
