"""Variables of very different sizes, and minimizers that are not there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Status
from tests.catalogue import IN_A_PLANE, one_large_variable, solve

K = np.arange(21.0)
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * np.linspace(0, 6, 30)) + p[2] - y


@pytest.mark.parametrize(("unit", "first"), [(1e6, 1), (1, 0.01), (1, 0.03), (1e-9, 100), (1e9, 0)])
def test_a_typed_start_finds_a_decay_in_any_unit(unit, first):
    truth = np.array([4 * unit, 0.7, 1.5 * unit])
    result = jmfrtr.least_squares(decay, np.array([first, 1.0, 1]), decay(truth, 0.0))
    assert result.success
    assert result.nit < 50
    np.testing.assert_allclose(result.x, truth, rtol=1e-10)


def test_a_tiny_coefficient_leaves_zero():
    t = np.logspace(3, 7, 40, dtype="f")
    result = jmfrtr.least_squares(lambda p: p[0] * t ** p[1] - 2e-9 * t**1.6, np.float32([0, 2]))
    assert result.success
    np.testing.assert_allclose(result.x, [2e-9, 1.6], rtol=1e-4)


@pytest.mark.parametrize(
    ("t", "start", "rtol"),
    [(1.7e9 + K, [0, 0], 1e-5), (np.float32(2020 + K / 12), [3, 0], 1e-2)],
)
def test_a_line_through_time_stamps(t, start, rtol):
    y = (3 + 0.2 * K + 0.05 * np.sin(7 * K)).astype(t.dtype)
    result = jmfrtr.least_squares(lambda p: p[0] + p[1] * t - y, np.array(start, t.dtype))
    assert result.success
    assert result.x[1] == pytest.approx(np.polyfit(t - t[0], y, 1)[0], rel=rtol)


@pytest.mark.slow
def test_a_line_through_many_time_stamps():
    k = np.linspace(0, 20, 5000)
    t, y = 1.7e9 + k, 3 + 0.2 * k + 0.05 * np.sin(7 * k)
    result = jmfrtr.least_squares(lambda p: p[0] + p[1] * t - y, np.zeros(2))
    assert result.success
    assert result.x[1] == pytest.approx(np.polyfit(k, y, 1)[0], rel=1e-5)


@pytest.mark.parametrize(("dtype", "factor"), [(np.float64, 1e20), (np.float32, 1e9)])
@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_a_rate_in_tiny_units(dtype, factor):
    result = solve("rate in tiny units", [0, 0], dtype=dtype)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5 / factor, 2], rtol=1e-5)


@pytest.mark.slow
def test_a_start_in_mixed_units():
    units = np.exp(6 * np.arange(10) / 9)

    def sscosine(x):
        return jnp.sum(jnp.cos((units * x)[:-1] ** 2 - 0.5 * (units * x)[1:]))

    result = jmfrtr.minimize(sscosine, 1 / units, gtol=1e-5, maxiter=1000)
    assert result.success
    assert result.nit <= 55


def test_one_large_variable_does_not_excuse_another():
    assert solve("one large variable", [4.3] * 3).status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 40_000])
def test_nor_does_it_among_many(n):
    assert jmfrtr.minimize(one_large_variable, np.full(n, 4.3)).status == Status.STALLED


@both_precisions
@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_a_width_that_collapses_is_no_success(dtype):
    assert not solve("equal samples", [1, 1], dtype=dtype, bounds=([-np.inf, 0], np.inf)).success


@both_precisions
@pytest.mark.parametrize("loss", ["logistic", "softplus", "Poisson"])
def test_the_variable_that_runs_away_is_named(loss, dtype):
    result = solve(loss, [0, 0], dtype=dtype)
    assert result.status == Status.UNBOUNDED
    assert "x[1]" in result.message


@pytest.mark.slow
def test_the_leaf_that_runs_away_is_named():
    def f(p):
        return jnp.cosh(p["a"] - 1) + IN_A_PLANE["logistic"](p["b"])

    result = jmfrtr.minimize(f, {"a": 0.0, "b": np.zeros(2)})
    assert result.status == Status.UNBOUNDED
    assert "x['b'][1]" in result.message


@both_precisions
def test_the_plateau_of_a_hinge_is_a_minimizer(dtype):
    result = solve("hinge", [0, 0], dtype=dtype)
    assert result.success
    assert result.fun == pytest.approx(4.8, rel=1e-6)


@pytest.mark.slow
@both_precisions
def test_separable_classes_end_the_run_where_the_loss_underflows(dtype):
    def f(w, rows):
        return jnp.mean(jax.nn.softplus(-rows @ w))

    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows, start = rng.normal(size=(60, 12)).astype(dtype), rng.normal(size=12).astype(dtype)
        rows *= np.sign(rows.sum(1, keepdims=True))
        assert jmfrtr.minimize(f, start, rows).status == Status.UNBOUNDED


@pytest.mark.slow
@both_precisions
def test_a_weak_penalty_ends_the_tail(dtype):
    def f(w, rows):
        return jnp.sum(jax.nn.softplus(-rows @ w)) + 1e-5 * w @ w

    for seed in range(10):
        rows = np.random.default_rng(seed).normal(size=(30, 12)).astype(dtype)
        rows *= np.sign(rows.sum(1, keepdims=True))  # so the classes are separable
        assert jmfrtr.minimize(f, np.zeros(12, dtype), rows).success


def laplacian(x, a, b):
    weights = a[:6] ** 2 + a[:6].T ** 2
    return x @ (jnp.diag(weights.sum(0)) - weights) @ x


SINGULAR = [
    laplacian,
    lambda x, a, b: jnp.sum((a[:3] @ x - b[:3]) ** 2),
    lambda x, a, b: jnp.sum((a[:, :3] @ (a[:3] @ x) - b) ** 2),
    lambda x, a, b: jnp.sum((jnp.outer(x[:3], x[3:]) - a[:3, :3]) ** 2),
    lambda x, a, b: jnp.sum((a @ x) ** 2) / (x @ x),
    lambda x, a, b: jnp.sum((a @ x) ** 4),
]


@pytest.mark.slow
@both_precisions
def test_singular_minimizers_stay_successes(dtype):
    solve_one = jax.jit(
        lambda i, x0, a, b: jmfrtr.minimize(lambda x: jax.lax.switch(i, SINGULAR, x, a, b), x0)
    )
    rng = np.random.default_rng(0)
    for i in 10 * list(range(len(SINGULAR))):
        result = solve_one(i, *(rng.normal(size=shape).astype(dtype) for shape in (6, (20, 6), 20)))
        assert result.success, (i, result)
        np.testing.assert_allclose(result.jac, 0, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("saturation", "least_squares, float64"),
        ("logistic", "least_squares, float32"),
        ("Gaussian", "minimize, float64"),
        ("Michaelis-Menten", "minimize, float32"),
    ],
)
def test_a_sample_of_the_sweep_of_fits(name, solver):
    from benchmarks import curves

    ours = curves.measure(name, solver, seed=7)
    assert ours["false_successes"] == 0
    if solver.startswith("least_squares"):
        assert ours["best"] > curves.measure(name, "MINPACK", seed=7)["best"]


@pytest.mark.slow
def test_noise_along_a_plane_of_minimizers_is_no_tail():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(2000, 40, 2)) * [0.1, 0.01] @ rng.normal(size=(2000, 2, 8))

    def fit(a, y):
        return jmfrtr.least_squares(lambda x: a @ x - y, jnp.zeros(8))

    assert jax.jit(jax.vmap(fit))(matrices, rng.normal(size=(2000, 40))).success.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power law", "Gaussian"])
def test_a_parameter_that_has_lost_its_effect_is_no_success(name):
    """From some starts an exponent falls until the model vanishes, or a width grows without end."""
    from benchmarks import curves

    assert curves.measure(name, "least_squares, float32")["false_successes"] == 0
