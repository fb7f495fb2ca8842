"""Secant steps: the two memories, and when a run turns to products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import serialization

import jmfrtr
from jmfrtr._core.secant.memory import Dense, Pair, empty_memory
from tests import catalogue
from tests.objectives import rosenbrock, with_spectrum

N, PAIRS = 20, 6
ROWS = {"dense": N, "limited": 18}  # which has room for six pairs


@jax.jit
def updated(memory, s, y, learns):
    return memory.updated(Pair(s, y / 2, s @ y / 2, s @ y, learns, jnp.float64(1)))


def learnt(form, pairs):
    memory = empty_memory(jnp.zeros(N), ROWS[form], work=0)
    for s, y in pairs:
        memory = updated(memory, y, -y, False)  # which must leave no trace
        memory = updated(memory, s, y, True)
    return memory, np.asarray(jax.vmap(memory.times)(np.eye(N)))


@pytest.mark.parametrize("form", ROWS)
def test_the_memory_is_the_bfgs_matrix(form):
    hessian, _ = with_spectrum(np.geomspace(1, 100, N), 0)
    pairs = [(s, hessian @ s) for s in np.random.default_rng(0).normal(size=(9, N))]
    memory, got = learnt(form, pairs)
    is_dense = isinstance(memory, Dense)
    assert is_dense == (form == "dense")
    want = np.eye(N) if is_dense else np.diag(memory.diagonal.entries)
    for k, (s, y) in enumerate(pairs if is_dense else pairs[-PAIRS:]):
        misfit = s @ y / (y @ want @ y)
        want = want * (1 if not is_dense else max(misfit, 1) if k else misfit)
        left = np.eye(N) - np.outer(s, y) / (s @ y)
        want = left @ want @ left.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(got, want, atol=1e-12)


def smooth(x, matrix, bend):
    y = matrix @ x - 1
    return jnp.sum(y**2 + bend * jnp.sqrt(1 + 9 * y**2))


@pytest.mark.parametrize("n", [30, pytest.param(300, marks=pytest.mark.slow)])
def test_products_only_verify_an_easy_problem_and_solve_a_quadratic(n):
    matrix, _ = with_spectrum(np.linspace(1, 2, n), 0)
    easy, quadratic = (
        jmfrtr.minimize(smooth, np.zeros(n), (matrix, b), gtol=1e-8, maxiter=1000)
        for b in (1.0, 0.0)
    )
    for result in (easy, quadratic):
        assert result.success
        np.testing.assert_allclose(matrix @ result.x, 1, atol=1e-8)
    assert easy.nfev > 5 * easy.nit
    # The start, three secant steps in one iteration, the model, the other iterations and the check.
    assert quadratic.nfev == 1 + 3 + 1 + (quadratic.nit - 1) + 1


@pytest.mark.parametrize("n", [N, 100], ids=["dense", "limited"])
def test_secant_steps_that_leave_the_domain_do_not_spoil_newtons(n):
    width = 1e-11
    centre = width * np.linspace(-0.5, 0.5, n)

    def dome(x):
        return -jnp.sum(jnp.sqrt(1 - ((x - centre) / width) ** 2))

    result = jmfrtr.minimize(dome, np.zeros(n))
    assert result.success
    np.testing.assert_allclose(result.x, centre, atol=1e-7 * width)


def test_a_saddle_that_secant_steps_reach_is_left():
    assert catalogue.solve("curved saddle", [0, 0], gtol=1e-8).fun == pytest.approx(1)


def test_a_step_learns_the_curvature_at_its_end():
    solver = jmfrtr.Solver(lambda x: x**3 + x**2 - x, gtol=0, radius=0.25)
    state = solver.step(solver.init(0.0))[0]
    assert state.x == 0.25
    assert state.loop.krylov.basis[0, 0] == pytest.approx(1 / (6 * 0.25 + 2))  # the stored H


@pytest.mark.parametrize("rotated", [False, True])
def test_the_learnt_diagonal_serves_only_where_it_explains_the_curvature(rotated):
    curvatures = np.geomspace(1, 1e4, N)
    hessian = with_spectrum(curvatures, 0)[0] if rotated else np.diag(curvatures)
    steps = np.random.default_rng(0).normal(size=(20, N)) / np.sqrt(np.diag(hessian))
    entries = learnt("limited", [(s, hessian @ s) for s in steps])[0].diagonal.entries
    np.testing.assert_allclose(entries, entries[0] if rotated else 1 / curvatures, rtol=0.1)


@pytest.mark.slow
def test_a_costly_function_of_correlated_variables_stays_with_a_long_memory():
    rng = np.random.default_rng(0)
    rows, labels = (
        rng.normal(size=(2000, 20)) @ rng.normal(size=(20, 20)),
        rng.integers(5, size=2000),
    )

    def f(w):
        return (
            -jnp.mean(jax.nn.log_softmax(rows @ w.reshape(20, 5))[np.arange(2000), labels])
            + 1e-4 * w @ w
        )

    result = jmfrtr.minimize(f, np.zeros(100), gtol=1e-6)
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(f)),
        np.zeros(100),
        jac=True,
        method="L-BFGS-B",
        options={"gtol": 1e-7, "ftol": 0},
    )
    assert result.success
    assert result.fun == pytest.approx(peer.fun, abs=1e-7)
    assert result.nhev <= jmfrtr.TUNED.saddle_probe
    assert result.nfev < peer.nfev


@pytest.mark.slow
def test_a_stored_run_keeps_its_memory_and_every_step_its_radius():
    x0, options = np.full(10, -1.0), {"gtol": 1e-8, "radius": 0.05, "maxiter": 1000}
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
    assert len(calls) == result.nfev == result.njev == result.nit + 2


@pytest.mark.slow
def test_a_run_that_is_cut_short_returns_the_lowest_point_that_it_evaluated():
    values = []

    def f(x):
        jax.debug.callback(values.append, value := rosenbrock(x))
        return value

    for maxiter in 0, 1:
        values.clear()
        result = jmfrtr.minimize(f, np.linspace(-2, 2, 10), maxiter=maxiter)
        jax.effects_barrier()
        assert result.status == jmfrtr.Status.MAXITER
        assert result.fun == min(values)
