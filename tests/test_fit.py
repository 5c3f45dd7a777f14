"""Fits, against SciPy's `least_squares` and `curve_fit`, and against linear regression."""

import numpy as np
import pandas as pd
import pytest
from fit_models import BATCHES, CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import curve_fit
from support import untraced

import pmpframe as pmp
from pmpframe import Experiment, Unknown

scales = st.floats(-9, 9).map(lambda power: 10.0**power)
few = settings(max_examples=settings().max_examples // 2)
T = np.linspace(0.1, 5, 30)
NOISE = 0.01 * np.random.default_rng(0).normal(size=30)
Y = np.exp(-0.7 * T) + NOISE


def decay(x, a, t, k):
    return -k * x


def decayed(values=Y, times=T, start=(1,), sigma=0.01, k=None, **options):
    unknown = {"k": k or Unknown(30, lower=0)}
    return pmp.fit(decay, Experiment(times, values, start, sigma), unknown, **options)


def assert_as_curve_fit(found, curve, values, guess, sigma=0.01, times=T):
    """Its first unknowns are those of this closed form."""
    weights = {} if sigma is None else {"sigma": sigma + 0 * times, "absolute_sigma": True}
    best, covariance = curve_fit(curve, times, values, guess, **weights, xtol=1e-13, ftol=1e-13)
    chi_square = np.sum(((curve(times, *best) - values) / (sigma or 1)) ** 2)
    assert abs(found.chi_square - chi_square) <= found.error_estimate + 1e-9 * chi_square
    assert found.error_estimate <= 1.001e-6 * chi_square
    assert found.covariance == pytest.approx(covariance, rel=2e-3)
    assert found.degrees_of_freedom == len(times) - len(best)


def test_eight_rates_from_three_batches_with_gaps_match_least_squares():
    data = BATCHES.data(0)
    rates, errors, chi_square = BATCHES.peer(data, BATCHES.truth, 1e-9)
    found = BATCHES.fit(data, np.ones(8))
    assert found.chi_square == pytest.approx(chi_square, rel=1e-5)
    assert found.standard_errors["k"] == pytest.approx(errors, rel=0.01)
    assert np.abs((found.parameters["k"] - rates) / errors).max() < 0.01
    assert sum(each.value for each in found.solutions) == pytest.approx(chi_square, rel=1e-5)
    residuals = data - BATCHES.simulated(found.parameters["k"])
    assert np.array(found.residuals) == pytest.approx(residuals, abs=1e-5, nan_ok=True)
    assert found.solutions[1].state(6.0) == pytest.approx(BATCHES.simulated(rates)[1, -1], abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        each if each == "oscillator" else pytest.param(each, marks=pytest.mark.slow)
        for each in CASES
    ],
)
def test_guesses_may_be_a_hundred_times_off(name):
    case = CASES[name]
    data = case.data(0, exact := case.simulated(case.truth, 1e-9))
    at_truth = np.nansum(((data - exact) / case.sigma) ** 2)
    for factor in (0.01, 100):
        guess = factor * case.truth
        if name == "arrhenius":  # In its exponent that would leave no rate at all.
            guess[1] = factor**0.1 * case.truth[1]
        found = case.fit(data, guess)
        assert found.chi_square < at_truth
        assert np.abs((found.parameters["k"] - case.truth) / found.standard_errors["k"]).max() < 4


@few
@given(st.integers(0, 10**6), scales, scales, st.booleans())
def test_a_model_that_is_linear_in_its_unknowns_gives_the_regression(seed, unit, tick, has_sigma):
    random = np.random.default_rng(seed)
    t = random.integers(0, 20, (2, 12)).astype(float)  # Some repeat, and they have no order.
    y = np.where(t == 7, np.nan, [[1], [4]] + 0.3 * t + random.normal(size=t.shape))
    seen = np.isfinite(y)
    design = np.stack([t, 0 * t + [[1], [0]], 0 * t + [[0], [1]]], axis=-1)[seen]
    best, (squares,), *_ = np.linalg.lstsq(design, y[seen])
    covariance = np.linalg.inv(design.T @ design) * (1 if has_sigma else squares / (seen.sum() - 3))
    runs = [
        Experiment(tick * times, unit * values, [Unknown(0)], unit if has_sigma else None)
        for times, values in zip(t, y, strict=True)
    ]
    found = pmp.fit(lambda x, a, t, slope: [slope], runs, {"slope": Unknown(0)})
    units = np.array([unit / tick, unit, unit])
    assert np.hstack(list(found.parameters.values())) / units == pytest.approx(best, abs=1e-3)
    assert found.chi_square / (1 if has_sigma else unit**2) == pytest.approx(squares, rel=1e-6)
    assert found.covariance / np.outer(units, units) == pytest.approx(covariance, rel=1e-4)


def test_with_no_sigma_the_errors_are_scaled_by_the_residuals():
    found = decayed(start=[Unknown(100)], sigma=None)
    assert_as_curve_fit(found, lambda t, k, x: x * np.exp(-k * t), Y, [1, 1], None)
    assert found.names == ("k", "experiments[0].initial_state[0]")


def test_exact_data_give_the_exact_rate():
    assert decayed(np.exp(-0.7 * T), sigma=None).parameters["k"] == pytest.approx(0.7, rel=1e-6)


@pytest.mark.parametrize(
    "control", [pmp.Table([100, 101], [1, 0], "hold"), lambda t: 1.0 if t < 101 else 0.0]
)
def test_an_experiment_has_its_control_and_its_clock(control):
    def curve(t, k, gain):
        return gain / k * (np.exp(-k * np.maximum(t - 1, 0)) - np.exp(-k * t))

    values = curve(T, 0.7, 2) + NOISE
    found = pmp.fit(
        lambda x, a, t, k, gain: gain * a - k * x,
        Experiment(T + 100, values, [0], 0.01, control=control, start_time=100),
        {"k": Unknown(70), "gain": Unknown(0.02)},
    )
    assert_as_curve_fit(found, curve, values, [1, 1])


def test_an_output_may_branch_and_name_an_experiments_own_unknown():
    def output(x, a, t, bias):
        return (x[0] if x[0] > -1 else -1.0) + bias

    run = Experiment(T, Y, [1], 0.01, {"bias": Unknown(0)})
    found = pmp.fit(decay, run, {"k": Unknown(1)}, output)
    assert_as_curve_fit(found, lambda t, k, bias: np.exp(-k * t) + bias, Y, [1, 0])
    assert np.ndim(found.parameters["experiments[0].bias"]) == 0


@pytest.mark.slow
def test_a_model_need_not_be_traced():
    with pytest.warns(pmp.TracingWarning):
        found = pmp.fit(
            lambda x, a, t, k: untraced(-k * x), Experiment(T, Y, [1], 0.01), {"k": Unknown(30)}
        )
    assert_as_curve_fit(found, lambda t, k: np.exp(-k * t), Y, [1])


@pytest.mark.slow
def test_dozens_of_unknowns_from_zero():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(6, 6)) / 2 - 0.7 * np.eye(6)
    runs = [
        Experiment(
            T, expm(T[:, None, None] * matrix) @ x + random.normal(0, 1e-3, (30, 6)), x, 1e-3
        )
        for x in random.normal(size=(4, 6))
    ]
    found = pmp.fit(lambda x, a, t, m: m @ x, runs, {"m": Unknown(np.zeros((6, 6)))})
    scores = (found.parameters["m"] - matrix) / found.standard_errors["m"]
    assert 0.5 < scores.std() < 1.5


def test_a_good_guess_is_kept_where_the_data_alone_suggest_an_alias():
    found = pmp.fit(
        lambda x, a, t, rate: [rate * x[1], -rate * x[0]],
        Experiment(T, np.cos(30 * T) + NOISE, [1, 0], 0.01),
        {"rate": Unknown(30.1)},
        lambda x, a, t: x[0],
    )
    assert found.parameters["rate"] == pytest.approx(30, rel=1e-3)


@pytest.mark.parametrize(("factors", "at_random"), [((10, 100), False), ((0.01, 10), True)])
def test_an_epidemic_is_found_from_guesses_that_have_no_outbreak(factors, at_random, monkeypatch):
    """The first needs the straight states of the first compromise, and the second other guesses."""
    if not at_random:
        monkeypatch.setattr("pmpframe._fitting.search._RANDOM_STARTS", 0)
    case = CASES["epidemic"]
    found = case.fit(case.data(0), case.truth * factors)
    assert found.parameters["k"] == pytest.approx(case.truth, rel=0.02)


def test_a_guess_at_which_no_slope_shows_is_left():
    found = pmp.fit(lambda x, a, t, k: -k * k * x, Experiment(T, Y, [1], 0.01), {"k": Unknown(0)})
    assert found.parameters["k"] ** 2 == pytest.approx(0.7, rel=0.02)


def test_equal_guesses_do_not_keep_two_rates_equal():
    values = np.exp(-3 * T) + np.exp(-0.3 * T)
    found = decayed(values, start=[1, 1], k=Unknown([1, 1]), output=lambda x, a, t: x.sum())
    assert sorted(found.parameters["k"]) == pytest.approx([0.3, 3], rel=1e-4)


def test_unknowns_that_the_data_do_not_determine_are_named():
    found = pmp.fit(
        lambda x, a, t, k, feed: feed - k[0] * k[1] * x,
        Experiment(T, Y, [1], 0.01),
        {"k": Unknown([1, 5, 2], lower=0), "feed": Unknown(0)},
    )
    _, covariance = curve_fit(
        lambda t, k, c: c / k + (1 - c / k) * np.exp(-k * t), T, Y, [1, 0], 0.01 + 0 * T, True
    )
    assert found.undetermined == ("k[0]", "k[1]", "k[2]")
    assert np.isinf(found.standard_errors["k"]).all()
    assert found.standard_errors["feed"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)
    assert found.degrees_of_freedom == 28
    assert "do not determine k[0], k[1], k[2]" in found.message


def test_a_rate_that_the_data_drive_to_infinity_is_not_determined():
    values = 0.99 * np.exp(-0.7 * T)
    found = pmp.fit(
        lambda x, a, t, k: [-k[0] * x[0], k[1] * (x[0] - x[1])],
        Experiment(T, values, [1, 1], 0.01),
        {"k": Unknown([1, 1], lower=0)},
        lambda x, a, t: x[1],
    )
    assert len(found.undetermined) == 1
    assert found.chi_square == pytest.approx(decayed(values).chi_square, rel=2e-6)


def test_an_unknown_on_its_bound_is_named_and_so_is_a_poor_fit():
    found = decayed(start=[Unknown(2)], k=Unknown(0.1, 0, 0.5))
    shape = np.exp(-0.5 * T)
    assert (found.parameters["k"], found.standard_errors["k"]) == (0.5, np.inf)
    assert found.chi_square == pytest.approx((Y @ Y - (Y @ shape) ** 2 / (shape @ shape)) / 1e-4)
    assert found.covariance[1, 1] == pytest.approx(1e-4 / (shape @ shape), rel=1e-4)
    assert str(found).splitlines()[1].split() == ["k", "0.5", "inf", "on", "a", "bound"]
    assert "times what the sigmas would give" in str(found)
    assert "sigmas" not in str(decayed())


def test_pandas_data_with_gaps_and_in_any_order_keep_their_names_and_rows():
    name = "$x^$ ="
    frame = pd.DataFrame({"t": T, name: Y}).astype("Float64").sample(frac=1, random_state=0)
    frame.loc[[3, 4], name] = pd.NA
    found, kept = decayed(frame[[name]], frame["t"]), np.delete(np.arange(30), [3, 4])
    assert_as_curve_fit(found, lambda t, k: np.exp(-k * t), Y[kept], [1], times=T[kept])
    own = frame.astype(float)
    misses = (own[name] - np.exp(-found.parameters["k"] * own["t"])).to_numpy()
    assert found.residuals[0][:, 0] == pytest.approx(misses, abs=1e-6, nan_ok=True)
    above, below = (figure := found.plot()).axes
    figure.canvas.draw()
    assert above.get_ylabel() == name == found.solutions[0].state_names[0]
    t, curve = above.lines[1].get_data()
    assert curve == pytest.approx(np.exp(-found.parameters["k"] * t), abs=1e-5)
    assert below.lines[0].get_ydata() == pytest.approx(misses / 0.01, abs=1e-3, nan_ok=True)


def test_an_earlier_fit_or_a_sketch_of_the_states_is_a_guess():
    def swing(k, **options):
        run = Experiment(T, Y, [1], 0.01)
        return pmp.fit(lambda x, a, t, k: -k * k * x, run, {"k": Unknown(k)}, **options)

    assert swing(1, guess=swing(-1)).parameters["k"] == pytest.approx(-(0.7**0.5), rel=0.01)
    sketch = pmp.Guess(state=lambda t: [1 - t / 5])
    assert swing(30, guess=sketch).chi_square == pytest.approx(decayed().chi_square)


def test_a_fit_that_is_cut_short_says_so():
    with pytest.raises(pmp.ConvergenceError, match="time_limit") as caught:
        decayed(time_limit=1e-6)
    assert "NOT converged (time-limit)" in str(caught.value.solution)


def test_a_jump_that_the_state_moves_is_not_called_converged():
    found = pmp.fit(
        lambda x, a, t, k: [x[1], -9 * x[0] - k * np.sign(x[1])],
        Experiment(T, np.cos(3 * T) * (1 - 0.1 * T), [1, 0], 0.01),
        {"k": Unknown(1, lower=0)},
        lambda x, a, t: x[0],
        throw=False,
    )
    assert not found.converged
    assert "crosses a jump" in found.message


RUN = Experiment(T, Y, [1], 0.01)
FAULTS = {
    "text in row 2: 'n/a'. Convert": lambda: Experiment([1, 2, 3], [1, 2, "n/a"], [1]),
    "date.* in row 0": lambda: Experiment(pd.date_range("2026-01-01", periods=2), [1, 2], [1]),
    "row 2 has no values": lambda: Experiment([1, 2, 3], [1, 2], [1]),
    "Transpose them": lambda: Experiment(T, [Y, Y], [1, 1]),
    "row 1 has 1 entries": lambda: Experiment([1, 2], [[1, 2], [3]], [1, 1]),
    r"gap \(NaN\) in row 1. Drop": lambda: Experiment([1, np.nan], [1, 2], [1]),
    "-1 in row 1, before start_time": lambda: Experiment([1, -1], [1, 2], [1]),
    "0 in row 1. Give a positive": lambda: Experiment([1, 2], [1, 2], [1], [1, 0]),
    "one for each value": lambda: Experiment(T, Y, [1], [1, 2]),
    "function of t": lambda: Experiment(T, Y, [1], control=[1, 2]),
    "1 columns, but the state has 2": lambda: decayed(start=[1, 1]),
    "nothing to fit": lambda: pmp.fit(decay, RUN, {"k": 1}),
    "Give all one, or none": lambda: pmp.fit(decay, [RUN, Experiment(T, Y, [1])], {"k": 1}),
    "Experiment 0 is a ndarray": lambda: pmp.fit(decay, [T, Y], {"k": 1}),
    "output must be a function": lambda: decayed(output=lambda x: x),
    "lag moves a jump in time": lambda: pmp.fit(
        lambda x, a, t, lag: -x * (t > lag), RUN, {"lag": Unknown(0.3)}
    ),
}


@pytest.mark.parametrize("words", FAULTS)
def test_faulty_data_and_models_are_named(words):
    with pytest.raises(pmp.ProblemError, match=words):
        FAULTS[words]()
