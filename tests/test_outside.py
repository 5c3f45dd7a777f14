"""Outside code: what it is asked, the derivatives that come of it, and its faults."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadprog import solve_qp
from scipy.optimize import brentq
from support import assert_within, integrator, untraced

import pmpframe as pmp
from pmpframe import External
from pmpframe.plugin import Model

TANH, WITHIN = np.tanh(1), pmp.Box(-2, 2)


def sparse_code(seed):
    """A sparse function of (..., 6), with a term that begins at u[0] = 0.5; and its Jacobian."""
    random = np.random.default_rng(seed)
    inner, outer = (random.normal(size=s) * (random.random(s) < 0.4) for s in ((5, 6), (4, 5)))

    def function(u):
        late = np.maximum(u[..., :1] - 0.5, 0) ** 4 * u[..., 2:]
        return np.sin(u @ inner.T) @ outer.T + late

    def jacobian(u):
        found, beyond = (
            outer * np.cos(u @ inner.T)[..., None, :] @ inner,
            np.maximum(u[..., 0] - 0.5, 0),
        )
        found[..., 0] += 4 * beyond[..., None] ** 3 * u[..., 2:]
        found[..., 2:] += beyond[..., None, None] ** 4 * np.eye(4)
        return found

    return function, jacobian


def around(code):
    """It is called twice, the second time on its own results, with formulas before and after."""

    def dynamics(x, a, t):
        first = code(np.array([*x, a[0] * x[1], np.cos(t)]))
        return first * x[0] + code(np.array([*x[:2], *np.tanh(first)])) ** 2

    return Model.of(integrator(dynamics=dynamics, initial_state=np.zeros(4), controls=WITHIN))


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
@settings(max_examples=settings().max_examples // 2)
def test_its_derivatives_are_those_of_the_same_code_traced(seed, has_jacobian, batched):
    function, jacobian = sparse_code(seed)
    own, traced = (
        around(External(function, jacobian if has_jacobian else None, batched)),
        around(function),
    )
    for reach in 0.4, 2.0:  # The second has a dependence that the first has not shown.
        w = np.random.default_rng(seed).uniform(-reach, reach, (6, 10))
        w[0, 0] = reach
        at = w[:, 6:], w[:, :4], w[:, 4:5], np.abs(w[:, 5])
        found, true = own.derivatives(*at), traced.derivatives(*at)
        for name, one, two in zip(true._fields, found, true, strict=True):
            share = 3e-2 if name == "hessian" else 1e-5
            np.testing.assert_allclose(one, two, atol=share * (np.abs(two).max() + 1), err_msg=name)


def counted(function, calls):
    def counting(*arguments):
        calls.append(arguments)
        return function(*arguments)

    return counting


@pytest.mark.parametrize(("has_jacobian", "most"), [(False, 12), (True, 5)])
def test_a_sparse_function_takes_few_calls_however_many_its_states(has_jacobian, most):
    def chain(x):
        return np.sin(x) * np.roll(x, 1)

    def slopes(x):
        return np.diag(np.cos(x) * np.roll(x, 1)) + np.roll(np.diag(np.sin(x)), -1, axis=1)

    calls, w = [], np.random.default_rng(0).normal(size=(3, 40))
    code = External(counted(chain, calls), counted(slopes, calls) if has_jacobian else None)
    model = Model.of(integrator(dynamics=lambda x, a, t: code(x) + a[0], initial_state=w[0]))
    counts = []
    for _ in range(4):
        calls.clear()
        model.derivatives(w, w, w[:, :1], np.zeros(3))
        counts.append(len(calls) / 3)
    assert min(counts) <= most


def test_a_batched_function_gets_many_points_and_may_be_undefined_at_some():
    def rates(x, a):
        if (x < 0.3).any():
            raise ValueError
        return a

    calls = []
    code = External(counted(rates, calls), batched=True)
    assert_within(pmp.solve(integrator(dynamics=lambda x, a, t: code(x, a))), TANH)
    assert all(x.ndim == 2 for x, _ in calls)
    assert max(len(x) for x, _ in calls) > 100
    assert code([1.0], [2.0]).tolist() == [2.0]


def test_it_may_be_a_whole_function_with_parameters_and_reuse_its_buffers():
    buffer = np.zeros(1)

    def rates(x, a, t, k):
        buffer[:], a[:] = k * a, np.nan
        return buffer

    problem = integrator(dynamics=External(rates), parameters={"k": 1.0}, controls=WITHIN)
    solution = pmp.solve(problem)
    assert_within(solution, TANH)
    # The value is tanh(k)/k.
    assert solution.parameter_gradient["k"] == pytest.approx(1 - TANH**2 - TANH, rel=1e-4)
    assert solution.gain(0.5) == pytest.approx(-np.tanh(0.5), rel=1e-3)


def test_one_function_that_cannot_be_traced_leaves_the_others_exact():
    problem = integrator(
        dynamics=lambda x, a, t: untraced(a), path_constraints=lambda x, a, t: 0.1 - x
    )
    with pytest.warns(pmp.TracingWarning, match=r"^dynamics could not .*pmp\.External\(") as caught:
        model = Model.of(problem.replace(controls=WITHIN))
    assert "running_cost" not in str(caught[0].message)
    assert [wall.level for wall in model.arc.walls] == [0.1]
    assert model.control_degree == 2


@pytest.mark.parametrize(
    ("name", "dynamics"),
    [
        ("brentq", lambda x, a, t: brentq(lambda u: u - a[0], -9, 9)),
        ("quadprog.solve_qp", lambda x, a, t: solve_qp(np.eye(1), np.array(a))[0]),
    ],
)
def test_the_warning_names_the_call_to_wrap(name, dynamics):
    with pytest.warns(pmp.TracingWarning, match=rf"pmp\.External\(lambda u, v: {name}\(u, v\)"):
        Model.of(integrator(dynamics=dynamics, controls=WITHIN))


@pytest.mark.parametrize("hold", [None, 0.5])
@pytest.mark.parametrize(("lower", "upper"), [(-1e4, 1e4), (300, 400)])
def test_it_is_not_called_far_outside_the_control_set(lower, upper, hold):
    calls = []
    code = External(counted(np.tanh, calls), batched=True)
    problem = integrator(
        dynamics=lambda x, a, t: code(a), controls=pmp.Box(lower, upper), hold=hold
    )
    assert pmp.solve(problem, rtol=1e-3).converged
    seen, margin = np.concatenate(calls, axis=1), 0.06 * (upper - lower)
    assert lower - margin <= seen.min() <= seen.max() <= upper + margin


def test_code_that_is_affine_in_the_control_only_near_the_start_gets_its_search():
    def rate(x, a):
        return a / 10 - np.exp(-((2 * (a - 1.5)) ** 2)) * np.maximum(x - 1, 0) ** 2

    code = External(rate, batched=True)
    problem = integrator(
        dynamics=lambda x, a, t: [1, code(x[0], a[0])],
        running_cost=lambda x, a, t: a @ a / 20,
        terminal_cost=lambda x, t: x[1],
        initial_state=[0, 0],
        horizon=3,
        controls=WITHIN,
    )
    assert Model.of(problem).control_degree == 2
    t, a = np.linspace(0, 3, 601), np.linspace(-2, 2, 801)[:, None]
    solution = pmp.solve(problem, rtol=1e-2)
    assert_within(solution, np.trapezoid((rate(t, a) + a**2 / 20).min(axis=0), t), 1e-2)
    assert solution.errors.get("noise", 0) < 1e-12


def swinging(x, a):
    return np.array([x[1], a[0] - np.sin(x[0]) + np.maximum(x[0] - 2, 0) ** 3])


def pushed(code):
    return integrator(
        dynamics=lambda x, a, t: code(x, a),
        running_cost=lambda x, a, t: (x[0] - 3) ** 2 + a @ a,
        initial_state=[1, 0],
        horizon=3,
        controls=WITHIN,
    )


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (lambda x, a: ([[0, 1], [np.cos(x[0]), 0]], [0, 1]), r"result 1 in x\[0\] is 0.54.*-0.54"),
        # This one is right near the start.
        (lambda x, a: [[0, 1, 0], [-np.cos(x[0]), 0, 1]], r"are \[2\..*result 1 in x\[0\]"),
        (lambda x, a: np.zeros((3, 2)), r"shapes \[\(3, 2\)\].*\[\(2, 2\), \(2, 1\)\]"),
        (lambda x, a: {}[0], "in its jacobian, raised KeyError"),
    ],
)
def test_a_wrong_jacobian_is_reported_by_entry(jacobian, message):
    with pytest.raises(pmp.ProblemError, match=rf"External\(swinging\).*{message}"):
        pmp.solve(pushed(External(swinging, jacobian)), rtol=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: External(3), "needs a function"),
        (lambda: External(lambda x, a: (x, a)), "join several results"),
        (lambda: External(lambda x, a: None), "but met None"),
        (lambda: External(lambda x, a: np.zeros(2), batched=True), "first axis of points"),
    ],
)
def test_so_is_code_that_returns_no_array(make, message):
    with pytest.raises(pmp.ProblemError, match=message):
        pmp.solve(pushed(make()))


def noisy(size):
    random = np.random.default_rng(0)
    return lambda u: u + size * random.normal(size=u.shape)


@pytest.mark.parametrize(("rough", "words"), [(np.float32, "single"), (noisy(1e-5), "noise of")])
def test_noise_counts_in_the_error_and_limits_the_tolerance(rough, words):
    code = External(lambda a: rough(np.sinh(a)), batched=True)
    problem = integrator(dynamics=lambda x, a, t: np.arcsinh(code(a)), controls=WITHIN)
    loose, tight = (pmp.solve(problem, rtol=rtol, atol=0, throw=False) for rtol in (1e-3, 1e-10))
    assert_within(loose, TANH, 1e-3)
    assert tight.status == "round-off"
    assert words in tight.message
    assert abs(tight.value - TANH) < tight.error_estimate < 30 * tight.errors["noise"]
    assert len(tight.mesh) < 200


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_a_framework_gives_batches_and_derivatives(library):
    module = pytest.importorskip({"jax": "jax.numpy"}.get(library, library))
    code = getattr(External, library)(lambda x, a, t: [module.arcsinh(module.sinh(a[0])) + 0 * t])
    assert_within(pmp.solve(integrator(dynamics=code, controls=WITHIN), rtol=1e-9), TANH, 1e-9)
    plain = integrator(dynamics=lambda x, a, t: float(module.sinh(module.asarray(a))[0]))
    with pytest.warns(pmp.TracingWarning, match=rf"pmp\.External\.{library}\("):
        Model.of(plain)
