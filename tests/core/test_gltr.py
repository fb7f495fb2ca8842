import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._core.step import tridiagonal
from tests.objectives import with_spectrum
from tests.reference import dense_subproblem

N = 24
SPECTRA = {
    "definite": np.logspace(-2, 2, N),
    "indefinite": np.linspace(-3, 3, N),
    "singular": np.append(np.zeros(4), np.linspace(1, 5, N - 4)),
    "clustered": np.repeat([-1.0, 1, 50], N // 3) + 1e-7 * np.arange(N),
    "hard": np.append(-2, np.linspace(0.5, 9, N - 1)),
    "nearly hard": np.append(-2, np.linspace(-1, 9, N - 1)),
    "zero gradient": np.linspace(-1, 4, N),
}


@jax.jit
def solve(hessian, gradient, radius):
    return jmfrtr.gltr(lambda v: hessian @ v, gradient, radius)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize("kind", SPECTRA)
def test_optimality_conditions(kind, dtype, tolerance):
    values = SPECTRA[kind]
    for seed in range(8):
        hessian, vectors = with_spectrum(values, seed)
        weights = np.random.default_rng(seed).normal(size=N) * (kind != "zero gradient")
        weights[0] *= {"hard": 0, "nearly hard": 10.0 ** -(2 * seed + 1)}.get(kind, 1)
        g, size = vectors @ weights, np.abs(values).max()
        for radius in (0.01, 1.0, 30.0, 1000.0):
            got = solve(hessian.astype(dtype), g.astype(dtype), dtype(radius))
            assert got.step.dtype == dtype
            s, shift = np.asarray(got.step, float), float(got.multiplier)
            length, best = np.linalg.norm(s), dense_subproblem(hessian, g, radius)[0]
            residual = np.linalg.norm(hessian @ s + shift * s + g)
            assert residual <= tolerance * (np.linalg.norm(g) + size * length)
            assert length <= radius * (1 + tolerance)
            assert shift >= max(0, -values[0] - tolerance * size)
            assert shift == 0 or length >= radius * (1 - tolerance)
            rounding = 50 * np.finfo(dtype).eps * size * length**2
            for value in (float(got.model_value), g @ s + s @ hessian @ s / 2):
                want = g @ best + best @ hessian @ best / 2
                assert value == pytest.approx(want, rel=tolerance, abs=rounding)
            assert got.nonconvex == (values[0] < 0)


def test_close_to_the_hard_case_the_step_reaches_the_boundary():
    for seed in range(40):
        hessian, vectors = with_spectrum(SPECTRA["nearly hard"], seed)
        weights = np.random.default_rng(seed).normal(size=N)
        weights[0] *= 1e-9
        step = solve(hessian, vectors @ weights, np.float64(30)).step
        assert np.linalg.norm(step) == pytest.approx(30, rel=1e-8)


@pytest.mark.parametrize("kind", ["hard", "nearly hard"])
def test_so_does_it_where_rounding_brings_the_leftmost_direction_in(kind):
    for seed in range(200):
        hessian, vectors = with_spectrum(SPECTRA[kind], seed)
        g = vectors[:, 1:] @ np.random.default_rng(seed).normal(size=N - 1)
        step = solve(np.float32(hessian), np.float32(g), np.float32(1000)).step
        assert np.linalg.norm(step) == pytest.approx(1000, rel=2e-3)


def test_hard_case():
    got = solve(jnp.diag(jnp.array([2.0, 2, -4])), jnp.array([6.0, 0, 0]), 2.0)
    np.testing.assert_allclose([got.step[0], *np.abs(got.step[1:])], [-1, 0, 3**0.5], atol=1e-9)
    np.testing.assert_allclose([got.model_value, got.multiplier], [-11, 4])


def test_extreme_conditioning():
    got = solve(jnp.diag(jnp.array([1e-10, 1e6])), jnp.ones(2), 0.5)
    assert got.model_value == pytest.approx(-0.5000005, abs=1e-10)
    assert np.linalg.norm(got.step) <= 0.5


def test_zero_pivot_and_zero_matrix():
    for hessian in (np.diag([1.0, -1.0]), np.zeros((2, 2))):
        want = dense_subproblem(hessian, np.ones(2), 3.0)[0]
        np.testing.assert_allclose(solve(hessian, jnp.ones(2), 3.0).step, want, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_search_for_a_multiplier_ends_where_its_shifts_underflow(dtype):
    """The least multiplier that fits is subnormal, so the nearest that XLA has must do."""
    tiny = np.finfo(dtype).tiny

    @jax.jit
    def step(curvature, slope):
        matrix = tridiagonal.Tridiagonal(curvature[None], jnp.zeros(1, dtype), jnp.int32(1))
        return tridiagonal.minimize(matrix, slope, 1e-3, jnp.bool_(True), jnp.zeros(1, dtype))

    for slope in tiny * np.geomspace(2, 1e6, 40).astype(dtype):
        search = step(slope - tiny / 2, slope)
        multiplier = float(search.bracket[1])
        assert tiny <= multiplier <= 12 * tiny
        assert search.solution[0] == pytest.approx(
            float(slope) / (float(slope - tiny / 2) + multiplier), rel=1e-5
        )


def test_a_failed_product_gives_no_model_value():
    assert np.isnan(solve(np.full((2, 2), np.nan), jnp.ones(2), 1.0).model_value)
    assert np.isnan(solve(np.eye(2), jnp.array([1, np.nan]), 1.0).model_value)


def test_preconditioned_step_on_a_pytree_is_optimal_in_the_m_norm():
    root = np.logspace(0, 2, N)

    @jax.jit
    def scaled(hessian, g):
        return jmfrtr.gltr(
            lambda v: {"a": root * (hessian @ (root * v["a"]))},
            {"a": root * g},
            9.0,
            preconditioner=lambda v: {"a": v["a"] / root**2},
        )

    for kind, first in (("indefinite", 1.0), ("hard", 0.0), ("nearly hard", 1e-11)):
        hessian, vectors = with_spectrum(SPECTRA[kind], 0)
        g = vectors @ np.append(first, np.ones(N - 1))
        s, best = root * scaled(hessian, g).step["a"], dense_subproblem(hessian, g, 9.0)[0]
        assert np.linalg.norm(s) == pytest.approx(9, rel=1e-7)
        assert g @ s + s @ hessian @ s / 2 == pytest.approx(g @ best + best @ hessian @ best / 2)


@pytest.mark.slow
def test_large_problem_with_a_partial_basis():
    values, g = np.linspace(1, 2000, 200_000), np.ones(200_000)
    solve_large = jax.jit(lambda radius: jmfrtr.gltr(lambda v: values * v, g, radius))
    for radius in (1.0, 100.0):
        got = solve_large(radius)
        np.testing.assert_allclose(got.step, -g / (values + got.multiplier), rtol=1e-7)
        assert (got.multiplier > 0) == (radius == 1)
