"""Secant steps: the two memories, and when a run turns to products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import serialization

import jmfrtr
from jmfrtr._steps.secant_memory import DENSE, Memory, Pair, limited
from tests.objectives import rosenbrock, with_spectrum

N, PAIRS = 20, 6
LIMITED = limited(PAIRS, N)


def learnt(form, pairs):
    memory = Memory(jnp.zeros((N, N)), jnp.zeros(N), jnp.int32(0))
    memory, update = form.first(memory, jnp.float64(1), True), jax.jit(form.update)
    for s, y in pairs:
        memory = update(memory, Pair(s, y / 2, s @ y / 2, s @ y), True, jnp.float64(1))
        concave = Pair(y, -y, -y @ y, -y @ y)
        memory = update(memory, concave, False, jnp.float64(1))  # which must leave no trace
    return memory, np.asarray(jax.vmap(lambda v: form.times(memory, v))(np.eye(N)))


@pytest.mark.parametrize("form", [DENSE, LIMITED], ids=["dense", "limited"])
def test_the_memory_is_the_bfgs_matrix(form):
    hessian, _ = with_spectrum(np.geomspace(1, 100, N), 0)
    pairs = [(s, hessian @ s) for s in np.random.default_rng(0).normal(size=(9, N))]
    memory, got = learnt(form, pairs)
    want = np.eye(N) if form is DENSE else np.diag(memory.rows[0])
    for k, (s, y) in enumerate(pairs if form is DENSE else pairs[-PAIRS:]):
        misfit = s @ y / (y @ want @ y)
        want = want * (1 if form is LIMITED else max(misfit, 1) if k else misfit)
        left = np.eye(N) - np.outer(s, y) / (s @ y)
        want = left @ want @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(got, want, atol=1e-12)


def smooth(x, matrix, bend):
    y = matrix @ x - 1
    return jnp.sum(y**2 + bend * jnp.sqrt(1 + 9 * y**2))


@pytest.mark.parametrize("n", [30, 300])
def test_products_only_verify_an_easy_problem_and_solve_a_quadratic(n):
    matrix, _ = with_spectrum(np.linspace(1, 2, n), 0)
    easy, quadratic = (
        jmfrtr.minimize(smooth, np.zeros(n), (matrix, b), gtol=1e-8) for b in (1.0, 0.0)
    )
    for result in (easy, quadratic):
        assert result.success
        np.testing.assert_allclose(matrix @ result.x, 1, atol=1e-8)
    assert easy.nfev > 5 * easy.nit
    assert quadratic.nfev == 1 + 3 + quadratic.nit


def test_a_saddle_that_secant_steps_reach_is_left():
    def f(x):
        return jnp.cosh(x[0] - 3) + (x[1] ** 2 - 1) ** 2

    assert jmfrtr.minimize(f, np.zeros(2), gtol=1e-8).fun == pytest.approx(1)


def test_a_stored_run_keeps_its_memory_and_every_step_its_radius():
    x0, options = np.full(10, -1.0), {"gtol": 1e-8, "radius": 0.05}
    solver = jmfrtr.Solver(rosenbrock, **options)
    blank = state = solver.init(x0)
    while not solver.done(state):
        state, info = solver.step(serialization.from_bytes(blank, serialization.to_bytes(state)))
        assert info.step_norm <= info.radius * (1 + 1e-12)
    got, want = solver.result(state), jmfrtr.minimize(rosenbrock, x0, **options)
    assert got.nfev > 3 * got.nit
    assert (got.nit, got.nfev) == (want.nit, want.nfev)
    np.testing.assert_allclose(scipy.optimize.rosen_der(np.array(got.x)), 0, atol=1e-8)


def test_nfev_counts_every_evaluation():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    result = jmfrtr.minimize(f, np.zeros(3), gtol=1e-6)
    jax.effects_barrier()
    assert len(calls) == result.nfev == result.njev > 5 * result.nit
