"""Arguments for the kernels, as real solves pass them, and ways to take those apart."""

import functools
import importlib
import pkgutil
import sys
from collections import defaultdict

import numpy as np
import pytest
from support import composed

import pmpframe as pmp
import pmpframe_plugins
from pmpframe import gallery
from pmpframe._base.kernels import IN_USE

# Between them, these have every kind of row, target, junction and control, and 1 to 8 states.
PROBLEMS = (
    *("lqr", "attitude", "catalyst_mixing", "seir_vaccination", "late_burn", "planar_quadrotor"),
    *("brachistochrone", "goddard", "bryson_denham", "log_utility", "hanging_chain", "fuller"),
    *("cannonball", "gas_oil_fit", "periodic_reactor", "three_level_oscillator"),
)
# So many calls with the same shapes, but for their lengths, are kept from each problem.
ALIKE = 3


def mapped(change, given):
    """`given`, with `change` applied to each array in it, however deep."""
    if isinstance(given, np.ndarray):
        return change(given)
    if isinstance(given, tuple | list):
        parts = [mapped(change, each) for each in given]
        return type(given)(*parts) if hasattr(given, "_fields") else type(given)(parts)
    return given


def arrays_in(given):
    found = []
    mapped(found.append, given)
    return found


def replaced(given, arrays):
    """`given`, with these in the place of `arrays_in` it."""
    others = iter(arrays)
    return mapped(lambda _: next(others), given)


def import_everything():
    """A solve imports only the kernels that it needs."""
    for package in (pmp, pmpframe_plugins):
        for each in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            # An extension is imported by its twins, once they have declared its constants.
            if each.ispkg or not each.name.rpartition(".")[2].startswith("_"):
                importlib.import_module(each.name)


@functools.cache
def calls():
    """For each twin that is a function, the arguments of many calls."""
    entries = list(map(gallery.get, PROBLEMS))
    import_everything()
    found, counts = defaultdict(list), defaultdict(int)

    def noting(twin, *arguments):
        flags = (each for each in arguments if each is None or isinstance(each, bool))
        kind = twin, entry.name, *flags, *(each.shape[1:] for each in arrays_in(arguments))
        counts[kind] += 1
        # Early calls are far from the solution, and late ones are near it.
        if counts[kind] in (4**k for k in range(ALIKE)):
            found[twin].append(mapped(np.copy, arguments))
        return IN_USE[twin](*arguments)

    twins = {id(used): twin for twin, used in IN_USE.items() if not isinstance(twin, type)}
    with pytest.MonkeyPatch.context() as patch:
        for module in [each for name, each in sys.modules.items() if name.startswith("pmpframe")]:
            for name, value in list(vars(module).items()):
                if id(value) in twins and module.__file__.endswith(".py"):
                    patch.setattr(module, name, functools.partial(noting, twins[id(value)]))
        for entry in entries:
            composed().solve(entry.problem, rtol=1e-4, atol=entry.atol)
    return found
