"""From a sketch of the states that obeys no dynamics, by a homotopy in virtual controls.

Restoring feasibility first ignores the cost, and so loses what the sketch meant. Here each state's
rate gets a control of its own, which makes the sketch feasible. Its price then rises until it is
out of use: a quadratic penalty method for the dynamics.
"""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._form.arc import Arc
from ..._form.assisting import assisted, assisted_states
from ..._form.scales import Samples, measure_scales
from ..._model.model import Model, changed
from ..._protocols.step import ArcIterate
from .. import options
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, Solved, point_at
from ..equations.system import ArcSystem, System
from ..solving.adapting import attempt, loose, outgrows
from ..solving.fixed import solve_fixed
from ..state import State

# The prices rise by this factor from one solve to the next, or up to its square if the scales say
# so. There are at most so many solves.
_FIRMING, _SOLVES = 10.0, 12
# The virtual controls are out of use once they move each state by under this share of its scale.
# At the second number they make up for a singularity of the model, and lead nowhere.
_SPARED, _ABUSED = 0.01, 30.0
# δ is this share of the cost's scale. From one solve to the next, scales keep the second share.
_LEVEL, _KEPT = 0.01, 0.1


def with_assistance(state: State, sketch: Point, tolerance: float) -> Solved | None:
    """The solution to which the states of `sketch` lead. None if there is none to be had so."""
    if not (sketch.finite and all(arc.begins_with_controls for arc in sketch.arcs)):
        return None
    with state.aside(sketch) as own:
        start = _weaned(own, sketch, tolerance)
    if start is None:
        return None
    return attempt(state, start, loose(start.system, tolerance), options.COLD).solved


def _weaned(state: State, sketch: Point, tolerance: float) -> Point | None:
    """A point of the problem itself that has all but stopped needing the virtual controls."""
    system = sketch.system
    arcs, iterate = [assisted(m.arc) for m in system.models], tuple(map(_following, sketch.arcs))
    # At first the sketch's own defects cost little, or Newton would leave it to be rid of them.
    needed = list(map(_needed, sketch.arcs, iterate))
    prices = [_fair(model) / own**2 for model, own in zip(system.models, needed, strict=True)]
    helped, most = _helped(system, arcs, prices, 0.0), _ABUSED * max(needed)
    for _ in range(_SOLVES):
        start, stops = point_at(helped, iterate), partial(outgrows, helped)
        found = solve_fixed(state, start, loose(helped, tolerance), options.ASSISTED, stops)
        if not found.last.defined:
            return None
        system, last, iterate = _measured(system, found.last), found.last.arcs, found.last.iterate
        used = sum(map(_used, system.models, last))
        if used < _SPARED:
            return point_at(system, tuple(map(_stripped, system.models, last)))
        if not used < most:
            return None
        pairs = zip(system.models, prices, strict=True)
        prices = [_fair(model).clip(_FIRMING * old, _FIRMING**2 * old) for model, old in pairs]
        helped = _helped(system, arcs, prices, sum(map(_paid, system.models, last, prices)))
    return None


def _units(model: Model) -> Array:
    """The virtual controls that would move each state by its scale."""
    sizes = model.scales.state
    return sizes[assisted_states(model.arc)] / model.whole / sizes[model.arc.factors].prod()


def _worth(model: Model) -> float:
    """The rate of cost that comes to its scale."""
    return float(model.scales.cost / model.whole / model.scales.state[model.arc.factors].prod())


def _fair(model: Model) -> Array:
    """The prices at which each of those costs that much."""
    return _worth(model) / _units(model) ** 2


def _helped(system: System, arcs: list[Arc], prices: list[Array], paid: float) -> System:
    """`system` on these assisted `arcs`. What is `paid` for them counts in the cost's scale."""

    def on_arc(system: ArcSystem, arc: Arc, prices: Array) -> ArcSystem:
        model = changed(system.model, scales=attrs.evolve(system.model.scales, cost=cost))
        scales = attrs.evolve(
            model.scales,
            control=np.append(model.scales.control, np.sqrt(_worth(model) / prices)),
            centre=np.append(model.centre, np.zeros(prices.size)),
        )
        constants = np.append(model.constants, prices)
        return system.with_model(arc=arc, scales=scales, constants=constants)

    cost = max(system.cost, paid)
    return system.with_arcs(map(on_arc, system.arcs, arcs, prices)).at_level(_LEVEL * cost)


def _following(sketch: ArcPoint) -> ArcIterate:
    """The sketch with no costate, and with the virtual controls that make up for its defects."""
    (model, _, x, t), a = sketch.at, sketch.controls
    defects = np.nan_to_num(np.gradient(x, t, axis=0) - model.values(x, a, t)[0])
    virtual = defects[:, assisted_states(model.arc)] / x[0, model.arc.factors].prod()
    nodes, stages = (each * sketch.system.states_only for each in sketch.iterate[:2])
    inner = np.insert(sketch.iterate.inner, [a.shape[1]], virtual, axis=1)
    return sketch.iterate._replace(nodes=nodes, stages=stages, inner=inner)


def _needed(sketch: ArcPoint, following: ArcIterate) -> float:
    """By how many scales its virtual controls move a state, or 1 if that is more."""
    model, count = sketch.system.model, sketch.controls.shape[1]
    virtual = np.abs(following.inner[:, count : count + (units := _units(model)).size]) / units
    return float((sketch.system.weights @ virtual).max(initial=model.whole) / model.whole)


def _measured(system: System, helped: Point) -> System:
    """`system` with the scales along `helped`. The prices are no part of the cost's."""
    samples = [
        Samples(
            own.model.arc,
            arc.flat,
            arc.controls[:, : own.model.controls.size],
            own.times,
            own.weights,
        )
        for arc, own in zip(helped.arcs, system.arcs, strict=True)
    ]
    system = system.with_scales(measure_scales(samples, system.scales, _KEPT))
    return system.at_level(_LEVEL * system.cost)


def _used(model: Model, helped: ArcPoint) -> float:
    """The largest share of its scale by which a virtual control moves a state."""
    virtual = np.abs(helped.controls[:, model.controls.size :]) / _units(model)
    return float((helped.system.weights @ virtual).max(initial=0.0) / model.whole)


def _paid(model: Model, helped: ArcPoint, prices: Array) -> float:
    """What its virtual controls would cost at these prices, twice over."""
    virtual = helped.controls[:, model.controls.size :]
    return float(
        helped.system.weights @ virtual**2 @ prices * helped.states[0, model.arc.factors].prod()
    )


def _stripped(model: Model, helped: ArcPoint) -> ArcIterate:
    virtual = np.arange(model.controls.size, helped.controls.shape[1])
    return helped.iterate._replace(inner=np.delete(helped.iterate.inner, virtual, axis=1))
