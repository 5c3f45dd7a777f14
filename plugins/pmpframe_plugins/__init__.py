"""pmpframe's own components. They register as any plugin would, and load only when asked for."""

from pmpframe.plugin import CompiledStep, Component, ComposedStep, hookimpl

_SHIPPED = {
    "mode": {
        "interior": "modes:Interior",
        "exact-smooth": "modes:ExactSmooth",
        "analytic-smoothing": "modes:AnalyticSmoothing",
        "pa-softmin": "modes:PaSoftmin",
    },
    "oracle": {
        "closed-form": "oracles.closed_form:ClosedForm",
        "enumeration": "oracles.enumeration:Enumeration",
        "box": "oracles.box:BoxOracle",
        "convex": "oracles.convex:ConvexOracle",
        "quadprog": "oracles.quadprog:Quadprog",
        "cvxpy": "oracles.cvxpy:Cvxpy",
    },
    "smoother": {
        "soft-min": "smoothers.soft_min:SoftMin",
        "analytic": "smoothers.analytic:Analytic",
        "exact": "smoothers.exact:Exact",
        "barrier": "smoothers.barrier:Barrier",
        "mixture": "smoothers.barrier.mixture:Mixture",
    },
    "scheme": {
        "symplectic-euler": "schemes.symplectic_euler:SymplecticEuler",
        "gauss": "schemes.gauss:Gauss",
        "radau": "schemes.radau:Radau",
    },
    "linear_solver": {
        "banded": "linear_solvers.banded:Banded",
        "splu": "linear_solvers.splu:SparseLU",
        "condensed-shooting": "linear_solvers.condensed_shooting:CondensedShooting",
        "multiple-shooting": "linear_solvers.multiple_shooting:MultipleShooting",
    },
    "refinement": {
        "overload-ratio": "policies.overload_ratio:OverloadRatio",
        "sequential": "policies.sequential:Sequential",
        "error-budget": "policies.error_budget:ErrorBudget",
    },
}


@hookimpl
def pmpframe_components() -> list[Component]:
    """Return the shipped components."""
    named = [
        Component(kind, name, f"{__name__}.{place}")
        for kind, places in _SHIPPED.items()
        for name, place in places.items()
    ]
    return [
        *named,
        Component("step", "composed", ComposedStep),
        Component("step", "compiled", CompiledStep),
    ]
