"""Random models in ordinary Python, as source text, with the objects that they may use."""

import bisect
import collections
import contextlib
import functools
import itertools
import math
import sys

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import interpolate


class Plant:
    tripped, level = False, 0.5

    def __init__(self):
        self.log, self.notes = [], {"gain": 1.0}
        self.ticks, self.seen = itertools.count(), collections.defaultdict(int)

    @property
    def doubled(self):
        return 2 * self.level


@functools.singledispatch
def by_type(value):
    return 7.0


by_type.register(float, lambda value: value + 1)


def namespace():
    """Fresh objects for one model. Those in capitals are data."""
    knots, values = np.array([-1.5, -1, 0.1, 1, 2]), np.array([0.3, -1, 2, 0.6, -0.4])
    return {
        **{"np": np, "math": math, "bisect": bisect, "contextlib": contextlib, "sys": sys},
        **{"plant": Plant(), "Plant": Plant, "by_type": by_type, "count": 0.0},
        **{"work": np.zeros(3), "flags": np.zeros(2, int), "K": knots, "V": values},
        "BOUNDED": interpolate.interp1d(knots, values),
        "GAPPED": interpolate.interp1d(knots, values, bounds_error=False),
        "SERIES": pd.Series(values, index=[2, 0, 1, -1, -2]),
        "SLOTS": pd.Series(values[:4], pd.IntervalIndex.from_breaks(knots)),
        "KEYS": {0: 1.5, 1: -2.0},
        "TALLY": collections.Counter({0: 1, 1: 2}),
    }


def contents(space):
    """All that a model can change among them."""
    plant = space["plant"]
    return repr((vars(plant), space["count"], space["flags"].tolist(), space["work"].dtype))


_LEAVES = st.sampled_from(["x[0]", "a[0]", "t", "s", "0.5", "2", "-1.5", "plant.doubled"])
_FORMS = (
    *("({} + {})", "({} * {})", "({} - {})", "math.sin({})", "np.tanh({})", "abs({})"),
    *("float({})", "max({}, {})", "min({}, {})", "np.fmax({}, {})", "np.fmin({}, {})"),
    *("np.maximum({}, {})", "np.sqrt({})", "np.log({})", "math.sqrt({})", "math.pow({}, 2.5)"),
    *("BOUNDED({})[()]", "GAPPED({})[()]", "np.interp({}, K, V)", "V[int(math.sin({}) * 4)]"),
    *("SERIES[int(2 * math.sin({}))]", "({} * SERIES)[1]", "SLOTS[math.sin({})]"),
    *("KEYS[int(1.5 * abs(math.sin({})))]", "TALLY[int(3 * math.sin({}))]"),
    *("bisect.bisect(K, math.sin({}))", "by_type(x[0] + {})", "({} if {} > 0.3 else {})"),
)
_TESTS = (
    *("{} < {}", "{} >= 0.5", "0.7 <= t < 0.71", "abs(x[0] - 3) < 0.01", "t > 1000"),
    *("x[0] > 30", "isinstance({}, float)", "isinstance(int(t), int)", "type({}) is float"),
    *("np.isscalar({})", "hasattr({}, '__len__')", "x.dtype == float", "np.isnan({})"),
    "(float(t) > 0.5) is True",
)
_VIEWS = ("np.asarray(w)", "w[::-1]", "np.split(w, 3)[1]", "np.ravel(w)", "w.reshape(3, 1)[:, 0]")
_ARRAYS = (
    "np.zeros(3)",
    "np.ones(3) * x[0]",
    "V[:3] + 1",
    "work; w[:] = 1",
    "np.array([1.0, 2, 3])",
)
_WRITES = (
    *("v[0] = {}", "v[0] += {}", "v += {}", "v.fill({})", "np.add.at(w, [0, 0], 3.0)"),
    *("np.copyto(v, 4.0)", "np.multiply(v, 2, out=v)", "np.add(v, 2, v)", "v *= 3"),
)
_SIMPLE = (
    *("s = {}", "s = s + {}", "s += {}", "s = s + {}", "own = [1.0]; own.append({}); s = sum(own)"),
    *("plant.peak = x[0]", "plant.log.append(t)"),
    *("own = Plant(); own.level = {}; s = own.doubled", "own = {{}}; own['k'] = {}; s = own['k']"),
)
# None of these changes a later result, so that the model stays a function.
_EFFECTS = (
    *("plant.tripped = True", "plant.peak = {}", "plant.log.append({})", "count = {}"),
    *("plant.notes['last'] = {}", "flags[0] = 1", "np.put(flags, 0, 1)", "plant.log += [1]"),
    *("setattr(plant, 'peak', {})", "plant.notes.pop('gain', 0)", "raise ValueError('no')"),
    *("next(plant.ticks)", "plant.seen['k']"),
)


def _filled(forms, part):
    def fill(form):
        count = form.replace("{{}}", "").count("{}")
        return st.tuples(*[part] * count).map(lambda parts: form.format(*parts))

    return st.sampled_from(forms).flatmap(fill)


_values = st.recursive(_LEAVES, functools.partial(_filled, _FORMS), max_leaves=3)
_tests = _filled(_TESTS, _values)


def _indented(lines):
    return ["    " + line for line in lines]


@st.composite
def _statement(draw, depth):
    kind = draw(
        st.sampled_from(["plain", "if", "if", "view", "try", "effect"][: 6 if depth else 1])
    )
    if kind in ("plain", "effect"):
        line = draw(_filled(_SIMPLE if kind == "plain" else _EFFECTS, _values))
        test = draw(st.sampled_from(["t > 1000", "x[0] > 30", "0.7 <= t < 0.71"]))
        return [line] if kind == "plain" else [f"if {test}:", "    " + line]
    if kind == "view":
        return [
            f"w = {draw(st.sampled_from(_ARRAYS))}; v = {draw(st.sampled_from(_VIEWS))}",
            f"if {draw(_tests)}:",
            "    " + draw(_filled(_WRITES, _values)),
            "s = s + w @ [1, 2, 3] + (w > 2).sum()",
        ]
    first, second = (_indented(draw(_statement(depth - 1))) for _ in range(2))
    if kind == "if":
        return [f"if {draw(_tests)}:", *first, "else:", *second]
    caught = draw(st.sampled_from(["ValueError", "Exception", "(KeyError, TypeError)"]))
    if draw(st.booleans()):
        return ["try:", *first, f"except {caught}:", *second]
    return [f"with contextlib.suppress({caught}):", *first]


@st.composite
def programs(draw):
    """The source of a function `model(x, a, t)` of one state and one control."""
    lines = [line for own in draw(st.lists(_statement(2), min_size=1, max_size=3)) for line in own]
    return "\n".join(
        ["def model(x, a, t):", *_indented(["global count", "s = 1.0", *lines, "return s"])]
    )
