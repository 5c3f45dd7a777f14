"""A model is traced as people have written it, and tracing leaves no mark."""

import cmath
import functools
import math
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import casadi
import numpy as np
import pandas as pd
import pytest
import spelled
import sympy
from scipy import integrate, interpolate, linalg, optimize, sparse, special, stats
from scipy.sparse.linalg import spsolve
from support import assert_within, integrator

import pmpframe as pmp
from pmpframe._calculus import spellings
from pmpframe.plugin import Model


@functools.cache
def twin_value(twin):
    return pmp.solve(spelled.problem(twin)).value


@pytest.mark.parametrize("name", spelled.TERMS)
def test_a_spelling_gives_its_twins_value(name):
    term, twin = spelled.TERMS[name]
    assert_within(pmp.solve(spelled.problem(term)), twin_value(twin), rtol=2e-6)


POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 3))
K = np.array([-1.5, -0.9, -0.2, 0.1, 0.8, 1.1, 1.6])
V = np.array([0.3, -1.0, 2.0, 0.5, 0.6, -0.4, 0.3])
GRID, ROWS = np.outer(V, V[::-1]) + K, np.column_stack([V, K**2])
SPLINE, ODD = interpolate.CubicSpline(K, V), np.array([[0.0, 2, 1], [1, 0, 3], [2, 1, 0]])
CASADI_TABLE = casadi.interpolant("table", "bspline", [np.linspace(-2, 2, 7)], V)


def matrix(u, v, size):
    found = np.roll(np.eye(size), 1, axis=0) * 3
    found[0, 0], found[-1, 1] = u, math.sin(v)
    return found


def stepped(u, v):
    total = 0.0
    for level in (-1, 0, 1):
        if u > level:
            total += v * (u - level)
        if v < level and u != 0:
            total -= u * v
    return total


def sorted_gap(u, v):
    low, *_, high = sorted([u, v, 0.3])
    return (high - low) ** 2 * (1 if u > 0 else -1 if v > 0 else abs(u))


class Vector:
    def __init__(self, *entries):
        self.entries = [float(each) for each in entries]

    def __getitem__(self, i):
        return self.entries[i]

    @staticmethod
    def length(u, v):
        return math.hypot(u, v)

    @classmethod
    def polar(cls, r, angle):
        return cls(r * math.cos(angle), r * math.sin(angle))

    @property
    def angle(self):
        return math.atan2(self[1], self[0])

    def __add__(self, other):
        return Vector(*(math.fsum(pair) for pair in zip(self.entries, other.entries, strict=True)))


class Workspace:
    def __init__(self):
        self.rates, self.matrix = np.zeros(4), np.eye(2, order="F")

    def __call__(self, u, v):
        self.rates[:] = 1
        self.rates[::-2] = u, v
        self.rates += np.sin(self.rates)
        self.matrix[0][1] = u
        np.multiply(np.array([u, v]), 2, out=self.rates[:2])
        first, _ = -self.matrix.T @ self.rates[1:3]
        return first + sum(self.rates) + np.concatenate([self.rates, self.matrix[0]]).prod()


def through_a_copy(u, v):
    rates = -K
    rates[0] += u * v
    return rates @ rates


def in_single_precision(u, v):
    rates = np.zeros(1, np.float32)
    rates[0] = u
    return rates[0]


def of(curve, *rest, **options):
    return lambda u, v: np.sum(curve(u, *rest, **options)) * v


def on_grid(**options):
    table = interpolate.RegularGridInterpolator((K, K[::-1]), GRID, **options)
    return lambda u, v: table((u, v)) + table([[v, u]])[0]


FUNCTIONS = {
    "math": lambda u, v: math.atan2(u, v) + math.log(3 + u, 2) + math.pow(3 + v, u) + math.cbrt(u),
    "more math": lambda u, v: math.copysign(u, v) + math.fmod(u, 0.7) + math.lgamma(3 + u),
    "rounding": lambda u, v: u * (round(v) + round(u, 1) + int(3 * v) + divmod(u, 0.3)[1]),
    "astype": lambda u, v: u * np.array([3 * v]).astype(int)[0] + np.asarray([u], float)[0],
    "independent ifs": stepped,
    "sorted": sorted_gap,
    "abs by if": lambda u, v: v * (u if u >= 0 else -u) + (u > 0 and v) + (v < 1 or u),
    "any and all": lambda u, v: u * any(w > 0 for w in (u, v)) + all([u < 1, v < 1]),
    "classes": lambda u, v: Vector.polar(u, v)[0] + Vector.length(u, v),
    "a property": lambda u, v: Vector(u, v).angle,
    "an operator": lambda u, v: (Vector(u, v) + Vector(v, 1))[0],
    "isinstance": lambda u, v: u if isinstance(u, float) and np.isscalar(v) else 0.0,
    "vectorize": lambda u, v: np.vectorize(math.sin)([u, v]).sum() + np.sinc(u),
    "reduce": lambda u, v: functools.reduce(max, [u, v, 0.1]) + functools.partial(math.exp, u)(),
    "piecewise": lambda u, v: np.piecewise(u, [u < 0, u > 1], [lambda w: w**2, 3, np.sin]),
    "constants inside": lambda u, v: u * linalg.expm(np.eye(2))[0, 0] + np.linspace(0, 1, 5)[1],
    "masks inside": lambda u, v: u * np.arange(5.0)[np.arange(5.0) > 2].sum(),
    "a spline inside": lambda u, v: interpolate.CubicSpline(np.array(K), 2 * V.copy())(u),
    "blocks": lambda u, v: np.block([[np.eye(2) * u, np.ones((2, 1))], [v, 0, 1]]).sum(),
    "full": lambda u, v: np.full(2, u).sum() + np.diag([u, v]).trace() + np.full_like(K, v)[0],
    "a workspace": Workspace(),
    "a copy": through_a_copy,
    "polynomials": lambda u, v: np.poly1d(V)(u) + np.polynomial.Chebyshev(V, [-2, 2])(v),
    "a normal distribution": lambda u, v: stats.norm.cdf(u, scale=2) * stats.norm.pdf(v, 1),
    "formatting": lambda u, v: u * v * bool(f"{u:.2f}"),
    "pivots": lambda u, v: np.linalg.solve(matrix(u, v, 5), np.arange(5.0))[1],
    "det": lambda u, v: np.linalg.det(matrix(u, v, 4)) + linalg.det(matrix(u, v, 3)),
    "inv": lambda u, v: linalg.inv(matrix(u, v, 3)).sum() + np.linalg.solve(ODD, [u, v, 1])[0],
    "factors": lambda u, v: linalg.lu_solve(linalg.lu_factor(ODD), [u, v, 1.0])[0],
    "cholesky": lambda u, v: linalg.cho_solve(linalg.cho_factor(ODD.T @ ODD), [u, v, 1.0])[0],
    "spsolve": lambda u, v: spsolve(sparse.csc_array(ODD), np.array([u, v, 1]))[0],
    "a frame": lambda u, v: u * pd.DataFrame(ROWS).iat[int(v), 1] + pd.Series(K).searchsorted(u),
    "grid, quintic": on_grid(method="quintic", bounds_error=False, fill_value=None),
    "norms": lambda u, v: sum(linalg.norm([u, v], p) for p in (1, 2, 3, np.inf)),
    "sparse": lambda u, v: (np.array([u, v, 1]) @ sparse.coo_array(ODD) @ (u * sparse.eye(3)))[0],
    "spline's slope": of(SPLINE, 1),
    "spline's integral": of(SPLINE.antiderivative()),
    "periodic spline": of(interpolate.CubicSpline(K, V, bc_type="periodic")),
    "bounded spline": of(SPLINE, extrapolate=False),
    "vector spline": of(interpolate.CubicSpline(K, ROWS.T, axis=1)),
    "pchip": of(interpolate.PchipInterpolator(K, V)),
    "akima": of(interpolate.Akima1DInterpolator(K, V)),
    "quintic": of(interpolate.make_interp_spline(K, ROWS, 5)),
    "smoothing": of(interpolate.UnivariateSpline(K, V, s=1, ext="const")),
    "splev": of(interpolate.splev, interpolate.splrep(K, V), der=1, ext=1),
    **{
        f"interp1d, {kind}, {fill}": of(
            interpolate.interp1d(K, ROWS, kind, 0, bounds_error=False, fill_value=fill)
        )
        for kind in ("linear", "nearest", "next", "previous", "zero", "slinear", "quadratic")
        for fill in ("extrapolate", (1.0, 2.0))
    },
    "interp1d, bounded": of(interpolate.interp1d(K, V)),
    "grid, bounded": on_grid(),
    "grid, filled": on_grid(bounds_error=False, fill_value=3.0),
    "grid, nearest": on_grid(method="nearest", bounds_error=False, fill_value=None),
    "grid, cubic": on_grid(method="cubic", bounds_error=False, fill_value=None),
    "interpn": lambda u, v: interpolate.interpn((K, K), GRID, [u, v], bounds_error=False)[0],
    "bivariate": lambda u, v: interpolate.RectBivariateSpline(K, K, GRID, ky=2).ev(u, v),
    "interp, repeated": lambda u, v: np.interp([u, v], [-1, 0, 0, 1], [0, 1, 3, 2]).sum(),
    "interp, moving knots": lambda u, v: np.interp(u, K + v, V * v, left=v),
    "interp, moving values": lambda u, v: np.interp(u, np.linspace(-1, 1, 28), np.tile(V, 4) * v),
    "interp, complex": lambda u, v: np.interp(u, K, V + 1j * K, period=4).imag,
    "rows": lambda u, v: ROWS[int(2 * u)] @ [u, v] + GRID[int(u), int(v)] + ROWS[int(v), 1],
    "a dict": lambda u, v: {-1: 3.0, 0: u, 1: v}[int(u)] + (1, 2)[int(v > 0)],
    "search": lambda u, v: u * K.searchsorted(v) + np.digitize(u, K) * v + V.take(int(u)),
    "a series": lambda u, v: u * pd.Series(V, index=np.arange(7) - 3).at[int(v)],
    **{
        name: of(lambda u, name=name: getattr(special, name)(0.5 + u / 5))
        for name in (
            *("erf", "erfc", "erfcx", "erfinv", "erfcinv", "ndtr", "ndtri", "log_ndtr", "expit"),
            *("logit", "log_expit", "gamma", "gammaln", "digamma", "j0", "y1", "i1", "k0", "entr"),
        )
    },
    "soft maxima": lambda u, v: special.logsumexp([u, v]) + special.softmax(np.array([u, v]))[0],
    "bessel": lambda u, v: special.jv(2, u) * special.xlogy(3 + u, 3 + v),
    "casadi's functions": lambda u, v: float(casadi.if_else(u > v, casadi.norm_2([1, 2]) * u, v)),
    "casadi's table": lambda u, v: np.array(CASADI_TABLE(u)).item() * v,
    "complex": lambda u, v: abs((u + 2j) ** 3 / cmath.sqrt(v + 1j)) + np.angle(np.tanh(u + 1j)),
    "complex arrays": lambda u, v: np.vdot(z := np.array([u, v * 1j], dtype=complex), z).real,
    "a complex result that is real": lambda u, v: (u + 1j * v) * np.conj(u + 1j * v),
}


def value_or_nan(function, u, v):
    try:
        return float(np.real(function(u, v)))
    except ValueError:
        return np.nan


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_two_derivatives_are_the_functions_own(name):
    function, step = FUNCTIONS[name], 1e-6
    model = Model.of(integrator(running_cost=lambda x, a, t: function(x[0], a[0])))

    def at(points):
        return model.derivatives(0 * points[:, :1], points[:, :1], points[:, 1:2], points[:, 2])

    with np.errstate(all="ignore"):
        found, own = at(POINTS), [value_or_nan(function, *point[:2]) for point in POINTS]
        assert found.value == pytest.approx(own, rel=1e-10, abs=1e-10, nan_ok=True)
        known = np.isfinite(own)
        for i, shift in enumerate(step * np.eye(2, 3)):
            up, down = at(POINTS + shift), at(POINTS - shift)
            slope, bend = (
                (up.value - down.value) / 2 / step,
                (up.gradient - down.gradient) / 2 / step,
            )
            assert found.gradient[known, i] == pytest.approx(slope[known], rel=1e-5, abs=1e-6)
            assert found.hessian[known, i] == pytest.approx(bend[known], rel=1e-5, abs=1e-5)


def test_a_saturation_written_with_if_becomes_a_bound():
    def dynamics(x, a, t):
        u = a[0]
        if u > 1:
            u = 1
        elif u < -1:
            u = -1
        return [3 * u]

    problem = integrator(
        dynamics=dynamics, running_cost=lambda x, a, t: a @ a, terminal_cost=lambda x, t: 5 * x[0]
    )
    assert_within(pmp.solve(problem), 1 + 5 * (1 - 3))


def test_a_kink_written_with_if_is_lifted():
    def running_cost(x, a, t):
        return a @ a + 3 * (a[0] if a[0] > 0 else -a[0]) + (4 * t - 2) * a[0] * 2

    # The control rests at zero while |8t − 4| < 3, and gains (|8t − 4| − 3)²/4 beyond.
    assert_within(pmp.solve(integrator(running_cost=running_cost)), -1 / 48)


def endless(u, v):
    while u > 1e-3:
        u = u / 2
    return v * v


SLOW = {
    "a root finder": (lambda u, v: optimize.brentq(lambda w: w - u, -99, 99), "replace brentq"),
    "quadrature": (lambda u, v: integrate.quad(np.cos, 0, u)[0], "replace quad"),
    "a special function": (lambda u, v: special.dawsn(u), "write dawsn .*pmp.Table"),
    "scattered data": (
        of(interpolate.BarycentricInterpolator(K, V)),
        "replace BarycentricInterpolator.*pmp.Table",
    ),
    "float32": (in_single_precision, "arrays of float64"),
    "a loop": (endless, "keep to 256 ways"),
    "many ifs": (lambda u, v: sum(v for k in range(10) if math.sin(k * u + k) > 0), "256 ways"),
    "a slice": (lambda u, v: V[: int(u)].sum(), "slice and loop by fixed numbers"),
}


@pytest.mark.parametrize("name", SLOW)
def test_what_cannot_be_traced_gets_advice_that_fits(name):
    function, advice = SLOW[name]
    with pytest.warns(pmp.TracingWarning, match=advice) as caught:
        Model.of(integrator(running_cost=lambda x, a, t: function(x[0], a[0])))
    assert len(caught) == 1


def test_tracing_leaves_no_mark_on_other_threads_or_on_the_function(monkeypatch):
    def looks():
        modules = math, np, np.linalg, linalg, special, interpolate.PPoly, sparse.csr_array
        return [dict(vars(each)) for each in modules], np.zeros(2).dtype, type(float(np.float32(1)))

    def running_cost(x, a, t):
        filled = np.zeros(1)
        filled[0] = math.sin(x[0])
        return a @ a + filled[0]

    def sine(u):
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(looks).result())
        return np.sin(u)

    monkeypatch.setitem(spellings.following.ADAPTERS, "math.sin", sine)
    seen, code = [], running_cost.__code__
    problem = integrator(running_cost=running_cost)
    pmp.solve(problem)  # So that all that it imports is there.
    before, names = looks(), dict(globals())
    pmp.solve(problem)
    assert seen[-1] == before == looks()
    assert running_cost.__code__ is code
    assert globals() == names


def test_a_workspace_keeps_its_arrays_and_their_type():
    own = Workspace()
    rates = own.rates
    Model.of(integrator(running_cost=lambda x, a, t: own(x[0], a[0])))
    assert own.rates is rates
    assert rates.dtype == own.matrix.dtype == float


@pytest.mark.parametrize("library", ["casadi", "numpy", "math"])
def test_a_librarys_function_serves_as_the_dynamics_itself(library):
    if library == "casadi":
        x, a, t = casadi.MX.sym("x", 2), casadi.MX.sym("a"), casadi.MX.sym("t")
        dynamics = casadi.Function("f", [x, a, t], [casadi.vertcat(x[1], a - casadi.sin(x[0]))])
    else:
        q, v, a, t = sympy.symbols("q v a t")
        dynamics = sympy.lambdify([(q, v), (a,), t], [v, a - sympy.sin(q)], library)
    twin = spelled.problem(lambda x, a, t: np.sin(x[0]))
    assert_within(pmp.solve(twin.replace(dynamics=dynamics)), pmp.solve(twin).value)


def test_functions_in_a_namespace_of_another_module_are_followed():
    module = types.ModuleType("their_model")
    exec("from math import exp\ndef decay(u): return 1 - exp(-u)", vars(module))
    problem = integrator(running_cost=lambda x, a, t: a @ a + module.decay(t))
    assert_within(pmp.solve(problem), np.exp(-1))


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_state": [1 + 0j, 0]},
        {"initial_state": np.array([1j, 0])},
        {"initial_state": [1, 0], "dynamics": lambda x, a, t: -1j * a[0] * x[::-1]},
    ],
)
def test_a_complex_state_is_shown_how_to_split(changes):
    with pytest.raises(pmp.ProblemError, match=r"z = x\[:n\] \+ 1j \* x\[n:\]"):
        pmp.solve(integrator(**changes))


def test_a_qubit_that_is_split_so_flips_with_the_least_effort():
    def dynamics(x, a, t):
        dz = -1j * a[0] * np.array([[0, 1], [1, 0]]) @ (x[:2] + 1j * x[2:])
        return np.concatenate([dz.real, dz.imag])

    problem = integrator(
        dynamics=dynamics,
        running_cost=lambda x, a, t: a @ a,
        terminal_cost=lambda x, t: -2 * (1j * complex(x[1], x[3])).real,
        initial_state=[1, 0, 0, 0],
    )
    angle = optimize.brentq(lambda w: w - np.cos(w), 0, 1)
    assert_within(pmp.solve(problem), angle**2 - 2 * np.sin(angle))


def test_the_order_of_solve_ivp_gets_a_hint():
    two = {"initial_state": [1, 0]}
    with pytest.raises(pmp.ProblemError, match="solve_ivp"):
        pmp.solve(integrator(dynamics=lambda s, y, u: [y[1], u[0]], **two))
    with pytest.raises(pmp.ProblemError, match="solve_ivp"):
        integrator(dynamics=lambda t, y: -y)
    with pytest.warns(UserWarning, match="solve_ivp"):
        integrator(dynamics=lambda t, x, u: u - x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        integrator(dynamics=lambda y, u, time: u - y)


def test_a_function_that_raises_is_named_with_its_own_error():
    def running_cost(x, a, t):
        if t > 0:
            raise ValueError("no such date")
        return a @ a

    with pytest.raises(pmp.ProblemError, match=r"running_cost raised ValueError \(no such date"):
        pmp.solve(integrator(running_cost=running_cost))
