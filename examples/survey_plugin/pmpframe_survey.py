"""A mode that surveys constant controls, and starts Newton from the cheapest of them.

The usual starts stay near the middle control, so they miss a deeper minimum at a far one.
"""

import attrs
import numpy as np

from pmpframe.plugin import Component, create, hookimpl, sample


@attrs.frozen
class CheapestConstant:
    """A `Start` that simulates so many constant controls."""

    count: int
    name = "cheapest constant"

    def run(self, launch):
        def constant(k):
            def controls(model, times):
                tried = sample(model.controls, self.count, model.scales.control)
                return np.tile(tried[k % len(tried)], (len(times), 1))

            return controls

        def cost(sketches):
            return sum(map(_cost, launch.models, sketches))

        # A simulation that blows up gives None.
        simulated = filter(None, (launch.simulate(constant(k)) for k in range(self.count)))
        best = min(simulated, key=cost, default=None)
        return best and launch.solve(best)


def _cost(model, sketch):
    running = model.values(sketch.states, sketch.controls, sketch.times)[1]
    total = np.trapezoid(running, sketch.times) + model.terminal(sketch.states[-1]).values[0]
    return np.inf if np.isnan(total) else total


@attrs.frozen
class Survey:
    """The mode `interior`, with that start before its own."""

    controls: int = 16
    rtol = 1e-6
    atol = 1e-9

    def priority(self, problem, per_layer):
        return 1.0

    def compose(self, builder, problem):
        return create("mode", "interior").compose(builder, problem)

    def strategy(self, starts, lifted):
        usual = create("mode", "interior").strategy(starts, lifted)
        return usual._replace(starts=[CheapestConstant(self.controls), *usual.starts])


@hookimpl
def pmpframe_components():
    return [Component("mode", "survey", Survey)]
