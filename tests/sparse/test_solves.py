"""Large problems on which products alone would take too long, against banded solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jmfrtr

N = 600
Y = np.sin(np.linspace(0, 9, N)) + np.random.default_rng(0).normal(0, 0.3, N)
STIFF = 1e8


def misses(x, y):
    return x - y, STIFF**0.5 * jnp.diff(x, 2)


def smoothing(x, y):
    return 0.5 * sum(jnp.sum(part**2) for part in misses(x, y))


def hessian(n=N):
    second = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    return (sparse.eye_array(n) + STIFF * second.T @ second).tocsc()


def smoothed(y):
    return spsolve(hessian(), y)


@pytest.mark.parametrize(
    ("solve", "fun"), [(jmfrtr.minimize, smoothing), (jmfrtr.least_squares, misses)]
)
@pytest.mark.slow
def test_an_ill_conditioned_problem_takes_few_products(solve, fun):
    result = solve(fun, np.zeros(N), Y)
    assert result.success and result.nhev < 400
    np.testing.assert_allclose(result.x, smoothed(Y), atol=1e-7)


@pytest.mark.slow
def test_bounds():
    result = jmfrtr.minimize(smoothing, np.zeros(N), Y, bounds=(-0.3, 0.4))
    matrix = np.linalg.cholesky(hessian().toarray()).T
    expected = scipy.optimize.lsq_linear(
        matrix, np.linalg.solve(matrix.T, Y), (-0.3, 0.4), "bvls", 1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.slow
def test_traced_indices_under_jit_vmap_and_grad_with_no_call_to_the_host():
    order = np.random.default_rng(1).permutation(N)

    def f(x, y, order):
        return smoothing(x[order], y)

    def total(y, order, sparsity):
        result = jmfrtr.minimize(f, jnp.zeros(N), (y, order), sparsity=sparsity)
        return result.x[order] @ Y, result.nhev

    both = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (0, None, None)))
    arguments = np.stack([Y, Y**2]), order, jmfrtr.find_sparsity(f, Y, (Y, order))
    gradients, products = both(*arguments)
    np.testing.assert_allclose(gradients, [smoothed(Y)] * 2, atol=1e-6)
    assert np.all(products < 400)
    automatic = jax.jit(lambda y: jmfrtr.minimize(smoothing, y, y).x)
    assert (
        "callback" not in jax.export.export(automatic, platforms=["cpu", "cuda"])(Y).mlir_module()
    )


@pytest.mark.slow
def test_a_pattern_that_misses_entries_changes_no_answer_or_derivative():
    def f(x, y, coupling):
        return jnp.sum(jnp.cosh(x - y)) + 1e3 * jnp.sum((x - coupling(x)) ** 2)

    wrong = jmfrtr.find_sparsity(f, Y, (Y, lambda x: jnp.roll(x, 5)))

    def solved(y):
        result = jmfrtr.minimize(f, y, (y, lambda x: jnp.roll(x, 1)), sparsity=wrong)
        return result.x @ Y, result

    gradient, result = jax.grad(solved, has_aux=True)(Y)
    coupling = np.eye(N) - np.roll(np.eye(N), 1, 0)
    coupling, curvatures = 2e3 * coupling.T @ coupling, np.cosh(result.x - Y)
    assert result.success
    np.testing.assert_allclose(np.sinh(result.x - Y) + coupling @ result.x, 0, atol=1e-10)
    np.testing.assert_allclose(
        gradient, curvatures * np.linalg.solve(coupling + np.diag(curvatures), Y), atol=1e-8
    )


@pytest.mark.slow
def test_a_hanging_chain_and_the_derivative_of_its_sag():
    t = np.linspace(0, 1, 401)[1:-1]

    def links(x, length):
        points = jnp.concatenate([jnp.zeros((1, 2)), x, jnp.array([[1.0, 0]])])
        return jnp.sum(jnp.diff(points, axis=0) ** 2, 1) * (400 / length) ** 2

    def sag(length):
        start, rigid = np.column_stack([t, -2 * t * (1 - t)]), jmfrtr.Constraint(links, 1, 1)
        result = jmfrtr.minimize(lambda x, _: x[:, 1].mean(), start, length, constraints=rigid)
        return -result.x[199, 1], result

    def catenary(length):
        a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - length, 0.1, 9, xtol=1e-15)
        return a * (np.cosh(0.5 / a) - 1)

    (depth, result), slope = jax.value_and_grad(sag, has_aux=True)(1.5)
    assert result.success and result.nit < 15
    assert depth == pytest.approx(catenary(1.5), rel=1e-4)
    assert slope == pytest.approx((catenary(1.501) - catenary(1.499)) / 0.002, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_inequalities_bounds_and_a_dense_row(dtype, error):
    y = (Y + np.linspace(-3, 3, N)).astype(dtype)
    rising = jmfrtr.Constraint(jnp.diff, lower=0)
    level = jmfrtr.Constraint(jnp.mean, y.mean(), y.mean())
    result = jmfrtr.minimize(
        lambda x: jnp.sum((x - y) ** 2), 0 * y, bounds=(-9, 9), constraints=[rising, level]
    )
    assert result.success
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=error)


@pytest.mark.slow
def test_standard_errors_of_more_variables_than_a_dense_inverse_allows():
    n = 12_000
    errors = jmfrtr.standard_errors(smoothing, np.zeros(n), np.zeros(n))
    picked = [0, 77, n // 2]
    columns = spsolve(hessian(n), sparse.eye_array(n, format="csc")[:, picked].toarray())
    np.testing.assert_allclose(np.asarray(errors)[picked] ** 2, np.diag(columns[picked]), rtol=1e-6)
    assert np.isnan(
        jmfrtr.standard_errors(lambda x: jnp.sum(jnp.diff(x) ** 2), np.zeros(3000))
    ).all()


def test_a_wrong_sparsity_is_named():
    found = jmfrtr.find_sparsity(smoothing, Y, Y)
    with pytest.raises(ValueError, match="is of a Hessian of shape"):
        jmfrtr.least_squares(misses, Y, Y, sparsity=found)
    with pytest.raises(TypeError, match="`sparsity` must be"):
        jmfrtr.minimize(smoothing, Y, Y, sparsity=True)
    with pytest.raises(TypeError, match="does not take `sparsity`"):
        jmfrtr.Solver(smoothing, sparsity=found)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda y: jmfrtr.find_sparsity(smoothing, y, y))(Y)
