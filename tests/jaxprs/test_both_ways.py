"""A call on the host gives what the compiled solve gives, and compiles when that pays."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._jaxprs.host import attempts, plans
from jmfrtr._tracing import cache
from tests.compilations import compilations
from tests.objectives import rosenbrock

T = np.linspace(0, 3, 12)
BALL = jmfrtr.Constraint(lambda x, _: x @ x, upper=1)
# Each of these is a call to LAPACK, or a part of one. On JAX 0.10, frexp is made of the last three.
LEFT_TO_XLA = {"cholesky", "call_hi_primitive", "triangular_solve"}
LEFT_TO_XLA |= {"bitcast_convert_type", "shift_right_arithmetic", "convert_element_type"}


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(cache, "_CACHE", type(cache._CACHE)())
    monkeypatch.setenv("JMFRTR_COMPILE", "auto")


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre)) + 0.1 * jnp.sum(x[1:] * x[:-1])


def ending(result):
    return result.status, result.x, result.fun, result.multipliers


def by_solver(x):
    solver = jmfrtr.Solver(bowl)
    state = solver.init(0 * x, x)
    while not solver.done(state):
        state = solver.step(state, x)[0]
    return ending(solver.result(state))


def by_optimizer(x):
    tx = jmfrtr.optimizer(lambda p: bowl(p, x))
    return tx.update(None, tx.init(0 * x), 0 * x)[0]


def by_curve_fit(x):
    y = 2 * np.exp(-T) + 0.02 * np.resize(x, T.size)
    fit = jmfrtr.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), T, y)
    return ending(fit.result), fit.covariance


ENTRY_POINTS = {
    "minimize": lambda x: ending(jmfrtr.minimize(bowl, np.zeros(12), np.tile(x, 4))),
    "bounds": lambda x: ending(
        jmfrtr.minimize(bowl, np.float32(0 * x), np.float32(x), bounds=(0, 1))
    ),
    "constraints": lambda x: ending(jmfrtr.minimize(bowl, 0 * x, 2 * x, constraints=BALL)),
    "least_squares": lambda x: ending(jmfrtr.least_squares(lambda p: jnp.sinh(p) - x, 0 * x)),
    "root": lambda x: ending(jmfrtr.root(lambda p: jnp.sinh(p) + p[::-1] / 9 - x, 0 * x)),
    "multistart": lambda x: ending(jmfrtr.multistart(bowl, np.diag(x), x, lanes=2).runs),
    "Solver": by_solver,
    "optimizer": by_optimizer,
    "curve_fit": by_curve_fit,
    "gltr": lambda x: jmfrtr.gltr(lambda v: x * v, np.ones(3), 1.0, tol=1e-12).step,
    "standard_errors": lambda x: jmfrtr.standard_errors(bowl, x, x),
    "inverse_hessian": lambda x: jmfrtr.inverse_hessian(bowl, x, x),
    "profile_intervals": lambda x: jmfrtr.profile_intervals(lambda p: bowl(p, x[:1]), x[:1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.versions
def test_both_ways_agree_and_the_host_knows_our_operations(name, monkeypatch):
    left, by_xla = set(), plans.Plan._compiled
    monkeypatch.setattr(
        plans.Plan,
        "_compiled",
        lambda plan, equation: left.add(equation.primitive.name) or by_xla(plan, equation),
    )
    found, inputs = {}, np.random.default_rng(0).normal(size=(5, 3))
    for setting in ("never", "always"):
        monkeypatch.setenv("JMFRTR_COMPILE", setting)
        with compilations() as names:
            found[setting] = list(map(ENTRY_POINTS[name], inputs))
        assert bool(names) == (setting == "always")
    assert left <= LEFT_TO_XLA
    for ours, theirs in zip(*map(jax.tree.leaves, found.values()), strict=True):
        assert (jax.typeof(ours), ours.committed) == (jax.typeof(theirs), theirs.committed)
        np.testing.assert_allclose(ours, theirs, atol=1e-5 if ours.dtype == np.float32 else 1e-9)


@pytest.mark.slow
@pytest.mark.versions
def test_a_program_that_is_called_often_is_compiled_once():
    counts = []
    with compilations() as names:
        for _ in range(600):
            jmfrtr.inverse_hessian(bowl, T, T)
            counts.append(len(names))
    assert counts[:20] == [0] * 20 and counts[-1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("limit", [np.inf, 2e4])
@pytest.mark.versions
def test_a_run_that_is_handed_over_logs_each_iteration_once(limit, monkeypatch):
    monkeypatch.setattr(attempts, "LONGEST_RUN", limit)
    log = []
    with compilations() as names:
        result = jmfrtr.minimize(
            rosenbrock,
            np.array([-1.2, 1]),
            history=99,
            callback=lambda x, info: jax.debug.callback(log.append, info.fun),
        )
    assert len(names) == (limit < np.inf)
    np.testing.assert_array_equal(log, result.history.fun[: result.nit])


def test_a_function_that_asks_the_host_is_called_once():
    calls = []

    def weight():
        calls.append(1)
        return np.float64(2)

    def f(x):
        return x**2 * jax.pure_callback(weight, jax.ShapeDtypeStruct((), float))

    assert jmfrtr.inverse_hessian(f, 1.0) == pytest.approx(1 / 4)
    assert len(calls) == 1


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("JMFRTR_COMPILE", "yes")
    with pytest.raises(ValueError, match="JMFRTR_COMPILE must be one of"):
        jmfrtr.inverse_hessian(jnp.square, 1.0)


@pytest.mark.slow
def test_a_cache_on_disk_gets_the_solve(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    script = "import jmfrtr; jmfrtr.inverse_hessian(lambda x: x**4, 1.0)"
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
    assert list(tmp_path.glob("*jmfrtr*"))
