"""What the smoothers share in reading their options."""

from typing import Any

from pmpframe import PluginError
from pmpframe.plugin import HamiltonianOracle, Model, positive


def as_delta(value: Any) -> float:
    """A δ from the user, or zero for one still to be chosen."""
    return 0.0 if value is None else positive(value, "delta")


def first_delta(model: Model, chosen: float, share: float) -> float:
    """The chosen δ, or else this share of the cost's scale, per unit of time."""
    return chosen or share * model.scales.cost / model.span


def require_whole_set(name: str, oracle: HamiltonianOracle) -> None:
    """Raise `PluginError` if the oracle has constraints that this smoother would not see."""
    if getattr(oracle, "narrows", False):
        raise PluginError(
            f"The smoother {name!r} cannot see constraints that only the oracle knows. Use the "
            "smoother 'soft-min', or state them as path_constraints."
        )


def require_unconstrained(name: str, model: Model) -> None:
    """Raise `PluginError` if the model has a penalty that this smoother would leave out."""
    if model.penalized:
        raise PluginError(
            f"The smoother {name!r} cannot hold path constraints or a free horizon. Use the mode "
            "'interior' or 'pa-softmin'."
        )
