"""Each compiled kernel against its NumPy twin, on variations of what real solves pass it."""

import math
import os
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from expressions import expressions, value_of
from hypothesis import given
from hypothesis import strategies as st
from recorded import arrays_in, calls, import_everything, mapped, replaced

import pmpframe as pmp
from pmpframe._base.kernels import IN_USE
from pmpframe._calculus.evaluator import Evaluator
from pmpframe._calculus.function import stacked
from pmpframe.plugin import Model
from pmpframe_plugins.schemes import stages
from pmpframe_plugins.schemes.radau import Radau

import_everything()
COMPILED = {twin: used for twin, used in IN_USE.items() if used is not twin}
pytestmark = pytest.mark.skipif(not COMPILED, reason="No kernel is compiled.")
each_kernel = pytest.mark.parametrize(
    "twin",
    [twin for twin in COMPILED if not isinstance(twin, type)],
    ids=lambda twin: f"{twin.__module__.rpartition('.')[2]}.{twin.__name__}",
)


def flat(result):
    if isinstance(result, tuple | list):
        return [leaf for each in result for leaf in flat(each)]
    return [result]


def outcome(function, arguments):
    """The results and the arguments afterwards, in one list; or the error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = function(*arguments)
    except Exception as error:
        # A twin fails as NumPy or LAPACK happen to, but a kernel only ever refuses.
        assert function in COMPILED or isinstance(error, ValueError), error
        return error
    return flat(found) + arrays_in(arguments)


def fresh(function, arguments):
    return outcome(function, mapped(np.copy, arguments))


def is_numeric(leaf):
    return isinstance(leaf, int | float | np.number | np.bool_) or (
        isinstance(leaf, np.ndarray) and leaf.dtype != object
    )


def apart(found, expected):
    """For each result, the largest difference over the largest entry."""
    for own, wanted in zip(found, expected, strict=True):
        if not is_numeric(wanted):
            yield 0.0 if np.shape(own) == np.shape(wanted) and not is_numeric(own) else np.inf
            continue
        own, wanted = np.asarray(own, float), np.asarray(wanted, float)
        if own.shape != wanted.shape:
            yield np.inf
            continue
        kept = np.isfinite(wanted)
        if not np.array_equal(own[~kept], wanted[~kept], equal_nan=True):
            yield np.inf
            continue
        size = np.abs(wanted[kept]).max(initial=0.0) + 1e-3
        yield np.abs(own[kept] / size - wanted[kept] / size).max(initial=0.0)


def assert_agree(found, twin, arguments):
    """To round-off: a little more than the twin itself moves when its arguments are rounded."""

    def jog(array):
        noise = random.uniform(1 - 1e-15, 1 + 1e-15, array.shape)
        return array * noise if array.dtype == float else array

    assert not isinstance(found, Exception), found
    expected = fresh(twin, arguments)
    errors = np.array(list(apart(found, expected)))
    if (errors <= 1e-9).all():
        return
    random, noise = np.random.default_rng(0), 0.0
    for _ in range(3):
        other = fresh(twin, mapped(jog, arguments))
        if not isinstance(other, Exception) and len(other) == len(expected):
            noise = np.fmax(noise, list(apart(other, expected)))
    assert (errors <= 1e-9 + 100 * np.minimum(noise, 1e-3)).all(), errors


def is_spoilt(own, usual):
    """Whether a result is not finite where it usually is. None is a kernel's word for failure."""
    if own is None or usual is None:
        return usual is not None
    excused = ~np.isfinite(usual) if np.shape(own) == np.shape(usual) else False
    return not (np.isfinite(own) | excused).all()


def drawn(data, twin):
    return calls()[twin][data.draw(st.integers(0, len(calls()[twin]) - 1))]


@each_kernel
def test_a_kernel_repeats_its_twin_on_every_recorded_call(twin):
    assert calls()[twin], "No recorded solve calls it."
    for arguments in calls()[twin]:
        found, expected = fresh(COMPILED[twin], arguments), fresh(twin, arguments)
        if isinstance(expected, Exception):
            assert type(found) is type(expected)
        else:
            assert_agree(found, twin, arguments)


@pytest.mark.slow
@each_kernel
@given(st.data())
def test_a_kernel_agrees_with_its_twin_on_other_numbers(twin, data):
    def scaled(array):  # This keeps signs, order and symmetry, on which a kernel may count.
        return array * data.draw(st.floats(0.5, 2)) if array.dtype == float else array

    arguments = mapped(scaled, drawn(data, twin))
    if not isinstance(fresh(twin, arguments), Exception):
        assert_agree(fresh(COMPILED[twin], arguments), twin, arguments)


LAYOUTS = (
    lambda array: np.repeat(array, 2, axis=0)[::2],
    lambda array: np.repeat(array, 3, axis=-1)[..., ::3],
    lambda array: array[::-1].copy()[::-1],
    np.asfortranarray,
    lambda array: array.astype(array.dtype.newbyteorder()),
    np.copy,
)


@pytest.mark.slow
@each_kernel
@given(st.data())
def test_the_layout_in_memory_changes_nothing(twin, data):
    arguments = drawn(data, twin)
    strided = mapped(
        lambda a: (
            data.draw(st.sampled_from(LAYOUTS))(a.copy()) if a.ndim and a.dtype != object else a
        ),
        arguments,
    )
    found = outcome(COMPILED[twin], strided)
    expected = fresh(COMPILED[twin], arguments)
    if isinstance(found, Exception):
        assert "can change only" in str(found) or type(found) is type(expected)
    else:
        assert max(apart(found, expected), default=0) < 1e-9


SEARCHING = ("_at_times", "_interpolated")


def with_entry(arguments, which, place, value):
    arrays = [each.copy() for each in arrays_in(arguments)]
    array = arrays[which]
    index = np.unravel_index(place % array.size, array.shape)
    if array.ndim > 1 and array.shape[-1] == array.shape[-2] and np.allclose(array, array.mT):
        array[(*index[:-2], index[-1], index[-2])] = value
    array[index] = value
    return replaced(arguments, arrays)


@pytest.mark.slow
@each_kernel
@given(st.data(), st.sampled_from([np.nan, np.inf, -np.inf]), st.integers(0, 10**6))
def test_nan_and_infinity_spread_as_far_as_they_matter(twin, data, value, place):
    arguments = drawn(data, twin)
    arrays = arrays_in(arguments)
    if not (floats := [k for k, each in enumerate(arrays) if each.dtype == float and each.size]):
        return
    assert_spreads(twin, arguments, data.draw(st.sampled_from(floats)), place, value)


def assert_spreads(twin, arguments, which, place, value):
    def answer(function, entry):
        """The outcome without the array that has the entry; None if the entry has spoilt it."""
        found = fresh(function, with_entry(arguments, which, place, entry))
        if isinstance(found, Exception):
            return None
        del found[which - count]
        return None if len(found) < len(usual) or any(map(is_spoilt, found, usual)) else found

    count, usual = len(arrays_in(arguments)), fresh(twin, arguments)
    if isinstance(usual, Exception):
        return
    del usual[which - count]
    found, expected = answer(COMPILED[twin], value), answer(twin, value)
    if twin.__name__ in SEARCHING and not which:
        return  # Times that are out of order have no right answer, but must do no harm.
    if found is None:  # Whether inf cancels or becomes NaN depends on the order of operations.
        assert expected is None or np.isinf(value)
        return
    # A kernel may skip a product with zero, or reach a limit. Then a number does as well.
    numbers = [0.37] if np.isnan(value) else [0.37, math.copysign(1e100, value)]
    others = [expected, *(answer(COMPILED[twin], each) for each in numbers)]
    assert any(other and max(apart(found, other)) < 1e-5 for other in others)


@pytest.mark.slow
@each_kernel
@given(st.data())
def test_empty_and_misshapen_arrays_are_answered_alike_or_refused(twin, data):
    arguments = drawn(data, twin)
    arrays = arrays_in(arguments)
    if not (lengths := {n for each in arrays for n in each.shape}):
        return
    # Some lengths change wherever they occur, or only in one array.
    new = data.draw(
        st.dictionaries(st.sampled_from(sorted(lengths)), st.sampled_from([0, 1, 2, 5]), min_size=1)
    )
    only = data.draw(st.none() | st.integers(0, len(arrays) - 1))
    resized = [
        a[tuple(slice(new.get(n)) for n in a.shape)] if only in (None, k) and a.ndim else a
        for k, a in enumerate(arrays)
    ]
    resized = replaced(arguments, resized)
    found, expected = fresh(COMPILED[twin], resized), fresh(twin, resized)
    if not (isinstance(found, Exception) or isinstance(expected, Exception)):
        assert_agree(found, twin, resized)


@given(
    st.integers(1, 14),
    st.integers(0, 3),
    st.integers(0, 2),
    st.integers(0, 2),
    st.integers(0, 2),
    st.integers(1, 4),
    st.integers(0, 10**6),
)
def test_elimination_by_structure_gives_the_dense_equations(
    moving, controls, constants, integrals, links, count, seed
):
    random, d = np.random.default_rng(seed), moving + constants + integrals
    hessian = random.normal(size=(2, count, 2 * d, 2 * d))
    hessian *= random.random(hessian.shape[2:]) < 0.4
    steer = random.normal(size=(2, count, d, controls))
    hessian[:, :, d:, d:] = -steer @ steer.mT
    acts = np.ones(2 * d)
    acts[d : d + constants] = acts[constants : constants + integrals] = 0
    hessian = (hessian + hessian.mT) * acts * acts[:, None]
    pushes = random.normal(size=(2, count, 2 * d, links)) * acts[:, None]
    linked = (pushes, -pushes.reshape(2, -1, links).mT / d) if links else None
    defects, tables = random.normal(size=(2, count + 1, 2 * d)), Radau(count).rules.tables
    arguments = tables, np.array([0.05, 0.4]), hessian, defects, linked
    assert_agree(fresh(stages.eliminated, arguments), twin_of(stages.eliminated), arguments)
    # Factors that were kept from other defects give the same.
    kept = stages.Elimination(*arguments[:3], defects[::-1] + 1, linked)
    _, _, rhs, responses = stages.eliminated(*arguments)
    assert max(apart(kept.again(defects), [rhs, responses[:, :, -1]])) < 1e-8


def twin_of(used):
    return next(twin for twin, own in COMPILED.items() if own is used)


@given(expressions, expressions, st.sampled_from([0, 1, 40]), st.sampled_from([np.nan, np.inf, 1]))
@np.errstate(all="ignore")
def test_the_evaluator_has_the_derivatives_that_casadi_finds(first, second, count, odd):
    problem = pmp.Problem(
        dynamics=lambda x, a, t, k: [a[0] + value_of(first, (x[0], a[0], t * k))],
        running_cost=lambda x, a, t, k: a @ a + k * value_of(second, (x[0], a[0], t)),
        initial_state=[0.3],
        horizon=1.0,
        controls=pmp.Box(-1, 1),
        parameters={"k": 0.7},
    )
    compiled = Model.of(problem).arc.stage.compiled
    inputs = 3 + compiled.constants
    table = np.random.default_rng(0).uniform(-2, 2, (count, inputs + len(compiled.tape.outputs)))
    table[2:3, 0] = odd
    arguments = table[:, :2], table[:, 2], table[:, 3:inputs], table[:, inputs:]

    def rows(kind):
        evaluator = kind(compiled.tape, compiled.variables, compiled.constants)
        parts = [*evaluator.derivatives(*arguments, 0)[0], evaluator.sensitivities(*arguments)]
        return np.hstack([each.reshape(count, math.prod(each.shape[1:])) for each in parts])

    found, expected = rows(Evaluator), rows(twin_of(Evaluator))
    # Where the chain rule is not finite, the caller asks `Layers` instead.
    finite = np.isfinite(found + expected).all(axis=1)
    assert found[finite] == pytest.approx(expected[finite], rel=1e-9, abs=1e-9)
    # CasADi's maximum drops a NaN, so the values are held to NumPy's.
    values = stacked(compiled.tape.replay(list(table.T[:inputs])), (count,))
    assert found[:, : values.shape[1]] == pytest.approx(values, 1e-12, 1e-12, nan_ok=True)
    if odd == 1:
        assert finite.sum() == np.isfinite(expected).all(axis=1).sum()


def test_every_kernel_is_compiled_if_any_is():
    assert COMPILED.keys() == IN_USE.keys()


@pytest.mark.parametrize(("forced", "words"), [("0", "compiled kernels"), ("1", "NumPy kernels")])
def test_the_command_says_which_kernels_are_in_use(forced, words):
    command = [Path(sys.executable).with_name("pmpframe"), "--version"]
    said = subprocess.check_output(command, env=os.environ | {"PMPFRAME_NUMPY": forced}, text=True)
    assert f"pmpframe {version('pmpframe')} with {words}" in said
