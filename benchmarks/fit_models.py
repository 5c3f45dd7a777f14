"""Models to fit, with simulated data, and the peer: SciPy's `least_squares` over `solve_ivp`."""

import attrs
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import pmpframe as pmp


@attrs.frozen(eq=False)
class Case:
    """The rates `k` are the unknowns. Each run has its start, and any parameters of its own."""

    dynamics: object
    truth: np.ndarray = attrs.field(converter=np.array)
    runs: list
    times: np.ndarray
    sigma: object
    output: object = None
    gaps: float = 0.0

    def simulated(self, k, rtol=1e-11):
        """The outputs (runs, times, columns)."""

        def one(start, own):
            found = solve_ivp(
                lambda t, x: self.dynamics(x, None, t, k, **own),
                (0, self.times[-1]),
                start,
                "LSODA",
                self.times,
                rtol=rtol,
                atol=1e-3 * rtol * (np.abs(start).max() or 1),
            )
            x = found.y.T if found.success else np.full((len(self.times), len(start)), np.nan)
            return x if self.output is None else [np.ravel(self.output(y, None, 0)) for y in x]

        return np.array([one(*run) for run in self.runs])

    def data(self, seed, exact=None):
        random = np.random.default_rng(seed)
        exact = self.simulated(self.truth) if exact is None else exact
        noisy = exact + self.sigma * random.normal(size=exact.shape)
        return np.where(random.uniform(size=exact.shape) < self.gaps, np.nan, noisy)

    def experiments(self, data, sigma=True):
        return [
            pmp.Experiment(self.times, values, start, self.sigma if sigma else None, own)
            for values, (start, own) in zip(data, self.runs, strict=True)
        ]

    def fit(self, data, guess, lower=0.0, sigma=True, **options):
        unknown = {"k": pmp.Unknown(guess, lower)}
        return pmp.fit(
            self.dynamics, self.experiments(data, sigma), unknown, self.output, **options
        )

    def peer(self, data, guess, rtol=1e-10, lower=0.0, **options):
        """The estimates, their standard errors and χ²."""

        def residuals(k):
            return ((self.simulated(k, rtol) - data) / self.sigma)[np.isfinite(data)]

        options = {"diff_step": 0.1 * rtol**0.5, "x_scale": "jac"} | options
        found = least_squares(residuals, guess, bounds=(lower, np.inf), **options)
        root = np.linalg.pinv(found.jac * found.x) * found.x[:, None]
        return found.x, np.linalg.norm(root, axis=1), 2 * found.cost


def _network(x, a, t, k, heat):
    # A + B ⇌ C, C ⇌ D, D + B → E, A → D, C → E and 2 D → E. Heat speeds the first and the third.
    (A, B, C, D, _) = x
    joined, turned = heat * k[0] * A * B - k[1] * C, heat * k[2] * C - k[3] * D
    used, direct, lost, paired = k[4] * D * B, k[5] * A, k[6] * C, k[7] * D**2
    return [
        -joined - direct,
        -joined - used,
        joined - turned - lost,
        turned - used + direct - 2 * paired,
        used + lost + paired,
    ]


def _robertson(x, a, t, k):
    one, two, three = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1] * x[2]
    return [three - one, one - two - three, two]


def _pinene(x, a, t, k):
    into = k[1] * x[0] - (k[2] + k[3]) * x[2] + k[4] * x[4]
    return [-(k[0] + k[1]) * x[0], k[0] * x[0], into, k[2] * x[2], k[3] * x[2] - k[4] * x[4]]


def _absorbed(x, a, t, k):
    exchange = k[2] * x[1] - k[3] * x[2]
    return [-k[0] * x[0], k[0] * x[0] - k[1] * x[1] - exchange, exchange]


def _first(x, a, t):
    return x[0]


BATCHES = Case(
    _network,
    [1.2, 0.3, 0.8, 0.2, 0.6, 0.15, 0.1, 0.4],
    [
        ([1, 1.5, 0, 0, 0], {"heat": 1.0}),
        ([2, 0.5, 0, 0.3, 0], {"heat": 1.7}),
        ([0.5, 1, 1, 0, 0], {"heat": 0.6}),
    ],
    np.linspace(0.25, 6, 24),
    0.01,
    gaps=0.2,
)
OSCILLATOR = Case(
    lambda x, a, t, k: [x[1], -(k[0] ** 2) * x[0] - k[1] * x[1]],
    [6.0, 0.1],
    [([1, 0], {})],
    np.linspace(0.1, 20, 200),
    0.05,
    _first,
)
CASES = {
    "batches": BATCHES,
    "oscillator": OSCILLATOR,
    "predators": Case(
        lambda x, a, t, k: [k[0] * x[0] - k[1] * x[0] * x[1], k[2] * x[0] * x[1] - k[3] * x[1]],
        [0.55, 0.028, 0.024, 0.8],
        [([30, 4], {})],
        np.arange(1.0, 41),
        2.0,
    ),
    "robertson": Case(
        _robertson,
        [0.04, 3e7, 1e4],
        [([1, 0, 0], {})],
        np.geomspace(1e-4, 1e5, 30),
        np.array([1e-2, 4e-7, 1e-2]),
    ),
    "pinene": Case(
        _pinene,
        [5.9e-5, 3e-5, 2e-5, 2.7e-4, 4e-5],
        [([100, 0, 0, 0, 0], {})],
        np.array([1230.0, 3060, 4920, 7800, 10680, 15030, 22620, 36420]),
        0.7,
    ),
    "enzyme": Case(
        lambda x, a, t, k: -k[0] * x / (k[1] + x),
        [40.0, 50.0],
        [([1], {})],
        np.linspace(0.2, 4, 20),
        1e-4,
    ),
    "arrhenius": Case(
        lambda x, a, t, k, kelvin: -k[0] * np.exp(-k[1] / kelvin) * x,
        [3e9, 7500.0],
        [([1], {"kelvin": each}) for each in (330.0, 340.0, 350.0)],
        np.linspace(0.3, 4, 10),
        0.005,
    ),
    "drug": Case(
        _absorbed,
        [2.0, 0.3, 0.5, 0.15],
        [([100, 0, 0], {})],
        np.array([0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48]),
        0.02,
        lambda x, a, t: np.log(x[1]),
    ),
    "epidemic": Case(
        lambda x, a, t, k: [-k[0] * x[0] * x[1], k[0] * x[0] * x[1] - k[1] * x[1]],
        [4e-7, 0.12],
        [([1e6, 10], {})],
        np.arange(3.0, 120, 3),
        3000.0,
        lambda x, a, t: x[1],
    ),
    "neuron": Case(
        lambda x, a, t, k: [
            k[2] * (x[0] - x[0] ** 3 / 3 + x[1]),
            (k[0] - x[0] - k[1] * x[1]) / k[2],
        ],
        [0.2, 0.2, 3.0],
        [([-1, 1], {})],
        np.linspace(0.2, 30, 150),
        0.1,
        _first,
    ),
    "lorenz": Case(
        lambda x, a, t, k: [
            k[0] * (x[1] - x[0]),
            x[0] * (k[1] - x[2]) - x[1],
            x[0] * x[1] - k[2] * x[2],
        ],
        [10.0, 28.0, 8 / 3],
        [([-8, 7, 27], {})],
        np.linspace(0.05, 5, 100),
        0.5,
    ),
}
