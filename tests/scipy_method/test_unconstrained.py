"""Nearly all problems have two variables, so that they share a few compiled programs."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import jmfrtr
from jmfrtr import Status
from tests.scipy_method.calls import START, Recorded, minimize


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": "2-point", "hess": optimize.BFGS()},
        {"jac": rosen_der, "hess": "3-point"},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"hess": rosen_hess},
    ],
)
def test_each_kind_of_derivative_is_used_and_counted(given):
    recorded = {name: Recorded(f) for name, f in {"fun": rosen, **given}.items() if callable(f)}
    with jax.enable_x64(False):
        result = minimize(**{**given, **recorded})
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success is True and result.status == 0
    assert type(result.x) is type(result.jac) is np.ndarray and result.x.flags.writeable
    np.testing.assert_allclose(result.x, 1, atol=1e-13 if "jac" in recorded else 1e-7)
    assert result.fun == rosen(result.x)
    calls = {name: len(function.points) for name, function in recorded.items()}
    assert all(calls.values())
    assert (result.nfev, result.njev) == (calls["fun"], calls.get("jac", 0))
    assert result.nhev == calls.get("hess", calls.get("hessp", 0))


def test_a_function_that_returns_its_gradient_and_takes_args():
    both = Recorded(lambda x, shift, name: (np.array([rosen(x - shift)]), rosen_der(x - shift)))
    result = minimize(both, [0, 0], args=(2, "name"), jac=True)
    np.testing.assert_allclose(result.x, 3, rtol=1e-13)
    assert result.nfev == result.njev == len(both.points)


def in_float32(x):
    return float(rosen(x.astype(np.float32)) + np.float32(1))


@pytest.mark.parametrize(
    ("fun", "x0", "solution", "error"),
    [
        (lambda x: rosen(x) + 1e6, START, 1, 1e-4),
        (lambda x: rosen(x) * 1e-12, START, 1, 1e-7),
        (lambda x: rosen(x * 1e6), [0, 0], 1e-6, 1e-12),
        (lambda x: rosen(x / 1e6), [0, 0], 1e6, 0.1),
        (rosen, [1e-14, 1e-13], 1, 1e-7),
        (lambda x: np.sum(x**2 + x**3 / 3), [0.5, 1], 0, 1e-9),
        (lambda x: np.sum(1 - np.cos(x)), [0.5, 1], 0, 1e-7),
        (lambda x: np.sum(x**4), [0.5, 3], 0, 1e-7),
        (lambda x: (x @ x - 1) ** 2, [3, 3], 0.5**0.5, 1e-4),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], [0, 1], 1e-8),
        (lambda x: np.sum(x - 1e-5 * np.log(x)) if min(x) > 0 else np.nan, [1, 2], 1e-5, 1e-10),
        (lambda x: rosen(x) + 1e-10 * np.sin(1e13 * x[0] + 3e12 * x[1]), START, 1, 1e-4),
        (in_float32, START, 1, 2e-3),
        (lambda x: round(np.sum(np.cosh(x - [1.5, -2])), 4), [0, 0], [1.5, 2], 0.05),
        (lambda x: np.sum((x - 2) ** 2) if x[0] >= 0 else np.inf, [0, 1], 2, 1e-8),
    ],
)
def test_differences_end_in_a_true_success(fun, x0, solution, error):
    result = minimize(fun, x0)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), solution, rtol=0, atol=error)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize(
    ("start", "width"), [(2459000, 0.1), (1.7e9, 60), (6563, 0.003), (0, 1e-7), (0, 1e-11)]
)
def test_a_feature_far_narrower_than_the_first_step_is_found(start, width, has_jac):
    def offsets(x):
        return (x - [1, start]) / [1, width] - [0, 0.5]

    def well(x):
        return -np.exp(-offsets(x) @ offsets(x))

    def gradient(x):
        return -2 * well(x) * offsets(x) / [1, width]

    result = minimize(well, [1, start], jac=gradient if has_jac else None)
    assert result.success
    np.testing.assert_allclose(offsets(result.x), 0, atol=1e-5)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("rate", [2e7, 2e8, 1e10])
def test_a_first_step_that_overflows_is_no_success(rate, has_jac):
    def fun(x):
        with np.errstate(over="ignore"):
            return np.sum(np.exp(rate * x) - 2 * rate * x)

    def gradient(x):
        with np.errstate(over="ignore"):
            return rate * (np.exp(rate * x) - 2)

    result = minimize(fun, [0, 0], jac=gradient if has_jac else None)
    assert result.success
    np.testing.assert_allclose(rate * result.x, np.log(2), rtol=1e-5)


@pytest.mark.parametrize(
    "bounds", [None, pytest.param([(-1e-9, 1e-9)] * 2, marks=pytest.mark.slow)]
)
def test_a_domain_narrower_than_the_first_step(bounds):
    def fun(x):
        with np.errstate(all="ignore"):
            return -np.sum(3 * np.log1p(0.9e9 * x) + np.log1p(-0.9e9 * x))

    result = minimize(fun, [0, 0], bounds=bounds)
    assert result.success
    np.testing.assert_allclose(0.9e9 * result.x, 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: np.sum((x / [1, 1e-11] - 1) ** 2), [0, 0], 0),
        (lambda x: 1e4 + (x[0] * x[1] - 1) ** 2, [2, 3], 1e4),
        (lambda x: np.sum(np.maximum([1.7, 1.4] - x, 0) ** 2), START, 0),
    ],
    ids=["tiny variable", "valley", "plateau"],
)
def test_differences_reach_the_least_value(fun, x0, least):
    result = minimize(fun, x0)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-14, abs=1e-14)


@pytest.mark.parametrize("outside", [1e10, np.inf])
@pytest.mark.parametrize("tol", [None, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_a_jump_on_the_way_down_is_no_success(outside, tol):
    def walled(x):
        return np.sum((x - 2) ** 2) if x[0] + 2 * x[1] < 2 else outside

    result = minimize(walled, [-1, 1], tol=tol, options={"maxiter": 200})
    assert result.status in (Status.STALLED, Status.MAXITER)
    assert result.fun == walled(result.x) < 10


@pytest.mark.parametrize(
    ("fun", "statuses"),
    [
        (lambda x: 10 * abs(x[0] - x[1] ** 2) + (x[0] - 9) ** 2, (Status.STALLED, Status.MAXITER)),
        (lambda x: x[0] + x[1] ** 2, (Status.UNBOUNDED,)),
        (lambda x: np.nan, (Status.NONFINITE,)),
    ],
)
def test_failures_are_reported(fun, statuses):
    result = minimize(fun)
    assert not result.success
    assert result.status in statuses
    assert result.message.startswith(Status(result.status).name)


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(None, 0.5), (0, None)], [-np.inf, 0], [0.5, np.inf]),
        (np.array([[0.5, 0.5], [-9, 9]]), [0.5, -9], [0.5, 9]),
        ([(0.3, 0.3 + 1e-9), (None, None)], [0.3, -np.inf], [0.3 + 1e-9, np.inf]),
        (optimize.Bounds(0, 1), 0, 1),
        (optimize.Bounds(2, 2), 2, 2),
    ],
)
def test_nothing_is_evaluated_outside_the_bounds(bounds, lower, upper, jac):
    fun, gradient = Recorded(rosen), jac and Recorded(jac)
    result = minimize(fun, jac=gradient, bounds=bounds)
    expected = optimize.minimize(rosen, START, jac=rosen_der, bounds=bounds, tol=1e-14)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    points = np.array(fun.points + (gradient.points if jac else []))
    assert np.all((lower <= points) & (points <= upper))


@pytest.mark.slow
def test_tol_and_many_variables_without_derivatives():
    weights = np.linspace(1, 30, 70)
    loose, tight = (
        minimize(lambda x: weights @ np.cosh(x - 1), np.zeros(70), tol=tol) for tol in (1e-1, 1e-5)
    )
    assert loose.success and tight.success
    assert np.linalg.norm(weights * np.sinh(tight.x - 1)) < 1e-5 < np.linalg.norm(loose.jac) < 1e-1


def test_options(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        result = minimize(rosen, options={"maxiter": 3, "disp": True, "ftol": 1})
    assert (result.status, result.nit, result.success) == (Status.MAXITER, 3, False)
    assert "MAXITER" in capsys.readouterr().out


def test_both_forms_of_callback():
    points, values = [], []

    def stop_at_four(intermediate_result):
        values.append(intermediate_result.fun)
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if len(values) == 4:
            raise StopIteration

    result = minimize(rosen, callback=points.append)
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)
    result = minimize(rosen, callback=stop_at_four)
    assert (result.status, result.success, result.nit) == (99, False, 4)
    assert result.fun == min(values)


@pytest.mark.parametrize("name", ["fun", "jac", "hessp", "callback"])
def test_an_exception_comes_out_as_itself_and_ends_the_run(name):
    given = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod, "callback": lambda x: None}
    error, calls = LookupError(), []

    def failing(*arguments):
        calls.append(threading.current_thread())
        if len(calls) == 3:
            raise error
        return given[name](*arguments)

    with pytest.raises(LookupError) as caught:
        minimize(**{**given, name: failing}, options={"maxiter": 10**9})
    assert caught.value is error
    assert calls == 3 * [threading.current_thread()]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fun": lambda x: x}, "`fun` must return one real number"),
        ({"fun": lambda x: None}, "`fun` must return one real number"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, "pass `jac=True`"),
        ({"jac": True}, "With `jac=True`, `fun` must return the value and the gradient"),
        ({"jac": lambda x: np.ones(3)}, "`jac` must return"),
        ({"jac": rosen_der, "hess": lambda x: np.eye(3)}, "`hess` must have shape"),
        ({"bounds": [(0, 1)] * 3}, "for each of the 2 variables"),
        ({"bounds": [(1, 0)] * 2}, "no room"),
        ({"tol": -1}, "`tol`"),
    ],
)
def test_a_wrong_call_names_the_argument(keywords, words):
    with pytest.raises(ValueError, match=words):
        minimize(**{"fun": rosen, **keywords})


def test_a_second_problem_of_the_same_size_compiles_nothing(caplog):
    minimize(rosen)
    jax.config.update("jax_log_compiles", True)  # for every thread
    try:
        with caplog.at_level(logging.WARNING):
            result = minimize(lambda x: np.sum(np.cosh(x - 2)), jac=lambda x: np.sinh(x - 2))
            assert not caplog.records
            jax.jit(lambda x: x + 1)(1)
            assert caplog.records
    finally:
        jax.config.update("jax_log_compiles", False)
    np.testing.assert_allclose(result.x, 2)


def test_basinhopping_finds_the_lowest_well():
    def wells(x):
        return np.sum(x**2 - 3 * np.cos(3 * x))

    local = {"method": jmfrtr.scipy_method}
    result = optimize.basinhopping(wells, [4, -2], 30, stepsize=2, minimizer_kwargs=local, rng=0)
    assert result.minimization_failures == 0
    np.testing.assert_allclose(result.x, 0, atol=1e-8)


def test_lmfit_agrees_with_its_own_method():
    import lmfit

    t = np.linspace(0, 4, 50)
    y = 3 * np.exp(-1.3 * t) + np.random.default_rng(0).normal(0, 0.05, 50)
    params = lmfit.create_params(height=1, rate={"value": 1, "min": 0})
    fitter = lmfit.Minimizer(lambda p: p["height"] * np.exp(-p["rate"] * t) - y, params)
    ours = fitter.scalar_minimize(method=jmfrtr.scipy_method)
    assert ours.success
    assert ours.params.valuesdict() == pytest.approx(fitter.leastsq().params.valuesdict(), 1e-5)


ON_ONE_CORE = """
import os, time
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
import jax, numpy as np, jmfrtr
from scipy.optimize import minimize, rosen

heavy = jax.jit(lambda m: jax.numpy.tanh(m @ m).mean())

def inner(y):
    return np.sum((y - float(heavy(np.ones((300, 300))))) ** 2)

def outer(x):
    return np.sum((x - minimize(inner, [0, 0], method=jmfrtr.scipy_method).x) ** 2)

result = minimize(outer, [0, 0], jac=lambda x: 2 * (x - 1), method=jmfrtr.scipy_method)
assert np.allclose(result.x, 1) and heavy(np.ones((2, 2))).dtype == np.float32

def sleep(x):
    print("asleep", flush=True)
    time.sleep(1000)

try:
    minimize(rosen, [0, 0], method=jmfrtr.scipy_method, callback=sleep)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
def test_one_core_serves_jax_within_a_solve_within_a_solve_and_ctrl_c_ends_it():
    with subprocess.Popen([sys.executable, "-c", ON_ONE_CORE], stdout=subprocess.PIPE) as process:
        (watchdog := threading.Timer(90, process.kill)).start()
        assert process.stdout.readline() == b"asleep\n"
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        rest = process.stdout.read()
    watchdog.cancel()
    assert (rest, process.returncode) == (b"interrupted\n", 0)
