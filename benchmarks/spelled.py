"""Ways that people write a model, each beside its twin in plain NumPy.

An entry of `TERMS` is a function of (x, a, t) with one number as its result. `problem` makes it the
force on a pendulum. The tests hold each to its twin's value, and `spellings.py` to its time.
"""

import bisect
import cmath
import dataclasses
import functools
import math
from math import cos, sin

import casadi
import numpy as np
import pandas as pd
import sympy
from scipy import interpolate, linalg, sparse, special

import pmpframe as pmp

HORIZON = 4.0


def problem(term):
    return pmp.Problem(
        dynamics=lambda x, a, t: [x[1], a[0] - term(x, a, t)],
        running_cost=lambda x, a, t: x @ x + 0.5 * a @ a,
        initial_state=[1.0, 0.2],
        horizon=HORIZON,
        controls=pmp.Box(-2, 2),
    )


def swing(x, a, t):
    return np.sin(x[0]) + 0.1 * x[1] * np.cos(t)


def _helper(angle, *, sine=math.sin):
    return sine(angle)


class Base:
    def drag(self, speed, t):
        return 0.1 * float(speed) * cos(t)


@dataclasses.dataclass
class Angle:
    value: float

    def __post_init__(self):
        self.sine = math.sin(self.value)


class Pendulum(Base):
    def __init__(self):
        self.library = {"m": math}

    def drag(self, speed, t):
        return super().drag(speed, t)

    def __call__(self, x, a, t):
        return self.library["m"].sin(x[0]) + self.drag(x[1], t=t)


def closed_over(sine, cosine):
    return lambda x, a, t: sine(*x[:1]) + 0.1 * x[1] * cosine(t)


def imported_inside(x, a, t):
    import math as m

    with np.errstate(all="ignore"):
        try:
            return sum([m.sin(v) for v in x[:1]], 0.1 * x[1] * m.cos(t))
        except KeyError:
            return 0.0


def filled(x, a, t):
    def fill(out):
        out[0] = np.sin(x[0])
        out[1:] += 0.1 * x[1]

    parts, weights = np.zeros(2), np.diag([1.0, 1.0])
    fill(parts)
    weights[1, 1] = np.cos(t)
    return (weights @ parts).sum()


def added_in_place(x, a, t):
    total = ZERO + 0.0
    total += np.array([swing(x, a, t), 0.0])
    return total[0]


ZERO = np.zeros(2)
_Q, _V, _T = sympy.symbols("q v t")
_SWING = sympy.sin(_Q) + _V * sympy.cos(_T) / 10
_BENT = sympy.Piecewise((_Q**3, _Q > 0.5), (0.75 * _Q - 0.25, True)) + sympy.Max(_T, 1) / 10


def lambdified(expression, module):
    function = sympy.lambdify((_Q, _V, _T), expression, module)
    if isinstance(expression, sympy.Matrix):
        return lambda x, a, t: sum(function(*x, t)[:, 0])
    return lambda x, a, t: function(*x, t)


def bent(x, a, t):
    return np.where(x[0] > 0.5, x[0] ** 3, 0.75 * x[0] - 0.25) + np.maximum(t, 1) / 10


def stages(x, a, t):
    if t < 1:
        return x[0]
    elif t < 2 or t > 3.5:
        return 0.5 * x[0]
    elif t >= 2 and not t > 3:
        return 0.0
    return 0.2


def stages_twin(x, a, t):
    later = np.where((t < 2) | (t > 3.5), 0.5 * x[0], np.where(t <= 3, 0.0, 0.2))
    return np.where(t < 1, x[0], later)


def schedule(x, a, t):
    found = 0.0
    for start, value in zip(HOURS, LOADS, strict=True):
        if start <= t:
            found = value
    return found


def lossy(x, a, t):
    loss = 0.0
    if a[0] < -0.2:
        loss = 0.1 * (a[0] + 0.2) ** 3
    return loss


def guarded(x, a, t):
    assert t >= 0
    if not np.isfinite(x).all() or x[0] < -50:
        raise ValueError("out of range")
    return swing(x, a, t)


def masked(x, a, t):
    y = x.copy()
    y[y < 0] = 0
    return y[0] ** 3


def mass(x):
    return np.array([[2 + np.cos(x[0]), 0.5], [0.5, 1.0]])


def by_hand(x, a, t):
    return (x[0] - 0.5 * x[1]) / (1.75 + np.cos(x[0]))


def chain_mass(x):
    return np.eye(4) + 0.2 * np.outer(sines := np.sin(x[0] * np.arange(1, 5)), sines)


def chain_by_hand(x, a, t):
    sines = np.sin(x[0] * np.arange(1, 5))
    rows = np.column_stack([np.eye(4) + 0.2 * sines[:, None] * sines, x[0] * np.ones(4)])
    for k in (3, 2, 1):
        rows = rows[:k] - rows[:k, k, None] * (rows[k] / rows[k, k])
    return rows[0, 4] / rows[0, 0]


MATRIX = np.array([[1.0, 0.3], [0.0, 2.0]])
CSR_ARRAY, CSR_MATRIX = sparse.csr_array(MATRIX), sparse.csr_matrix(MATRIX)
HOURS = np.arange(8) / 2
LOADS = np.array([0.3, -0.2, 0.5, 0.1, -0.4, 0.0, 0.2, 0.6])
FRAME = pd.DataFrame({"hour": HOURS, "load": LOADS}, index=np.arange(8) + 100)
SERIES, TIMED = pd.Series(LOADS), pd.Series(LOADS, index=HOURS)


def held(x, a, t):
    return LOADS[0] + np.diff(LOADS) @ (t >= HOURS[1:])


def linear(x, a, t):
    return LOADS[0] + 2 * np.diff(LOADS) @ (np.clip(t, HOURS[:-1], HOURS[1:]) - HOURS[:-1])


# A cubic spline is exact for a cubic, and a linear one for a product of two lines.
def cubic(u):
    return u - u**3 / 6


def spring(x, a, t):
    return cubic(x[0])


def bilinear(q, v):
    return q + 0.1 * q * v


def bicubic(q, v):
    return cubic(q) + 0.1 * q * v**2


KNOTS = np.linspace(-4, 4, 33)
MESH = np.meshgrid(KNOTS, KNOTS, indexing="ij")


def of_angle(curve):
    return lambda x, a, t: float(curve(x[0]))


def of_time(curve):
    return lambda x, a, t: curve(t)


def of_state(function):
    return lambda x, a, t: np.ravel(function(x))[0]


def of_both(function):
    return lambda x, a, t: np.ravel(function(x[0], x[1]))[0]


def casadi_swing(kind):
    x, t = kind.sym("x", 2), kind.sym("t")
    force = casadi.sin(x[0]) + 0.1 * x[1] * casadi.cos(t)
    return casadi.Function("f", [x, t], [casadi.vertcat(force, 1)], ["x", "t"], ["force"])


SX, MX = casadi_swing(casadi.SX), casadi_swing(casadi.MX)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def erf_by_rule(x, a, t):
    """Gauss' rule has erf to 1e-9 while its argument is below 1."""
    u = 0.8 * x[0]
    return u * _WEIGHTS @ np.exp(-((u * (_NODES + 1) / 2) ** 2)) / np.sqrt(np.pi)


TERMS = {
    "math.sin": (lambda x, a, t: math.sin(x[0]) + 0.1 * x[1] * math.cos(t), swing),
    "from math import sin": (lambda x, a, t: sin(x[0]) + 0.1 * x[1] * cos(t), swing),
    "math in a helper": (lambda x, a, t: _helper(x[0]) + Base().drag(x[1], t), swing),
    "math through attributes": (Pendulum(), swing),
    "math in a constructor": (lambda x, a, t: Angle(x[0]).sine + Base().drag(x[1], t), swing),
    "math in a closure": (closed_over(math.sin, functools.cache(lambda u: cos(u))), swing),
    "math imported inside": (imported_inside, swing),
    "math without source": (eval("lambda x, a, t: sin(x[0]) + 0.1 * x[1] * cos(t)"), swing),
    "float()": (lambda x, a, t: swing(list(map(float, x)), a, np.float64(t)), swing),
    "dtype=float": (lambda x, a, t: swing(np.array([x[0], x[1]], dtype=float), a, t), swing),
    "np.zeros, filled": (filled, swing),
    "floats += symbols": (added_in_place, swing),
    "lambdify, numpy": (lambdified(_SWING, "numpy"), swing),
    "lambdify, math": (lambdified(_SWING, "math"), swing),
    "lambdify a matrix, numpy": (lambdified(sympy.Matrix(_SWING.args), "numpy"), swing),
    "lambdify Piecewise, numpy": (lambdified(_BENT, "numpy"), bent),
    "lambdify Piecewise, math": (lambdified(_BENT, "math"), bent),
    "if, elif, and, or on time": (stages, stages_twin),
    "if in a loop": (schedule, held),
    "if on a state": (
        lambda x, a, t: (x[0] ** 3 if x[0] > 0.5 else 0.75 * x[0] - 0.25) + max(t, 1) / 10,
        bent,
    ),
    "if on a control": (lossy, lambda x, a, t: 0.1 * np.minimum(a[0] + 0.2, 0) ** 3),
    "if that raises": (guarded, swing),
    "max and min": (
        lambda x, a, t: max(x[0], x[1], 0) ** 3 + min([t, 2]) / 9,
        lambda x, a, t: np.maximum(x.max(), 0) ** 3 + np.minimum(t, 2) / 9,
    ),
    "a mask": (masked, lambda x, a, t: np.maximum(x[0], 0) ** 3),
    "np.linalg.solve": (
        lambda x, a, t: np.linalg.solve(mass(x), np.array([x[0], x[1]]))[0],
        by_hand,
    ),
    "np.linalg.solve, 4 × 4": (
        lambda x, a, t: np.linalg.solve(chain_mass(x), [x[0]] * 4)[0],
        chain_by_hand,
    ),
    "np.linalg.inv": (lambda x, a, t: (np.linalg.inv(mass(x)) @ x)[0], by_hand),
    "scipy.linalg.solve": (lambda x, a, t: linalg.solve(mass(x), x, assume_a="pos")[0], by_hand),
    "np.linalg.norm": (
        lambda x, a, t: np.linalg.norm(mass(x)[0]),
        lambda x, a, t: np.sqrt((2 + np.cos(x[0])) ** 2 + 0.25),
    ),
    "sparse array @": (lambda x, a, t: (CSR_ARRAY @ x)[0], lambda x, a, t: (MATRIX @ x)[0]),
    "sparse matrix * and dot": (
        lambda x, a, t: (CSR_MATRIX * x + CSR_MATRIX.dot(x))[0] / 2,
        lambda x, a, t: (MATRIX @ x)[0],
    ),
    "CubicSpline": (of_angle(interpolate.CubicSpline(KNOTS, cubic(KNOTS))), spring),
    "make_interp_spline": (of_angle(interpolate.make_interp_spline(KNOTS, cubic(KNOTS))), spring),
    "UnivariateSpline": (of_angle(interpolate.UnivariateSpline(KNOTS, cubic(KNOTS), s=0)), spring),
    "interp1d, cubic": (of_angle(interpolate.interp1d(KNOTS, cubic(KNOTS), "cubic")), spring),
    "interp1d, linear": (of_time(interpolate.interp1d([*HOURS, 4], [*LOADS, 0.6])), linear),
    "interp1d, previous": (
        of_time(interpolate.interp1d(HOURS, LOADS, "previous", fill_value="extrapolate")),
        held,
    ),
    "RegularGridInterpolator": (
        of_state(interpolate.RegularGridInterpolator((KNOTS, KNOTS), bilinear(*MESH))),
        of_both(bilinear),
    ),
    "RectBivariateSpline": (
        of_both(interpolate.RectBivariateSpline(KNOTS, KNOTS, bicubic(*MESH))),
        of_both(bicubic),
    ),
    "Table, hold": (of_time(pmp.Table(HOURS, LOADS, "hold")), held),
    "Table, linear": (of_time(pmp.Table(FRAME.hour, FRAME.load)), linear),
    "Table, cubic": (of_angle(pmp.Table(KNOTS, cubic(KNOTS), "cubic")), spring),
    "Table, cubic grid": (
        of_both(pmp.Table((KNOTS, KNOTS), bicubic(*MESH), "cubic")),
        of_both(bicubic),
    ),
    "np.interp on pandas": (lambda x, a, t: np.interp(t, FRAME.hour, FRAME["load"]), linear),
    "np.interp, left and right": (
        lambda x, a, t: np.interp(t, [1, 2], [0, 1], -0.3, right=0.2),
        lambda x, a, t: np.where(t < 1, -0.3, np.where(t > 2, 0.2, t - 1)),
    ),
    "np.interp, period": (
        lambda x, a, t: np.interp(t, [0, 1], [0, 1], period=2),
        lambda x, a, t: 1 - abs(t % 2 - 1),
    ),
    "table[int(t)]": (lambda x, a, t: LOADS[int(2 * t)], held),
    "list[min(floor(t), n)]": (lambda x, a, t: LOADS.tolist()[min(math.floor(2 * t), 7)], held),
    "series[int(t)]": (lambda x, a, t: SERIES[int(t / 0.5)], held),
    "frame.iloc[int(t)]": (lambda x, a, t: FRAME.iloc[int(t // 0.5)]["load"], held),
    "frame.loc[int(t)]": (lambda x, a, t: FRAME.loc[100 + int(2 * t), "load"], held),
    "series.asof": (of_time(TIMED.asof), held),
    "searchsorted": (lambda x, a, t: LOADS[np.searchsorted(HOURS, t, side="right") - 1], held),
    "bisect": (lambda x, a, t: LOADS[bisect.bisect(list(HOURS), t) - 1], held),
    "scipy.special.erf": (lambda x, a, t: special.erf(0.8 * x[0]), erf_by_rule),
    "math.erfc": (lambda x, a, t: 1 - math.erfc(0.8 * x[0]), erf_by_rule),
    "expit": (lambda x, a, t: special.expit(3 * x)[0], lambda x, a, t: 1 / (1 + np.exp(-3 * x[0]))),
    "logaddexp": (
        lambda x, a, t: np.logaddexp(x[0], x[1]),
        lambda x, a, t: np.log(np.exp(x).sum()),
    ),
    "casadi.Function, SX": (lambda x, a, t: float(SX(x, t)[0]), swing),
    "casadi.Function, MX": (lambda x, a, t: MX(x=x, t=t)["force"].full().ravel()[0], swing),
    "complex, NumPy": (lambda x, a, t: (np.exp(1j * x[0]) + 0.1j * x[1] * np.cos(t)).imag, swing),
    "complex, cmath": (
        lambda x, a, t: (cmath.exp(complex(0, t)) * x[1] / 10 - 1j * cmath.rect(1, x[0])).real,
        swing,
    ),
    "complex arrays": (
        lambda x, a, t: np.real(np.array([-1j, 0.1 * x[1]]) @ np.exp(1j * np.array([x[0], t]))),
        swing,
    ),
}
