"""Objectives on which optimizers commonly report a wrong point or a false status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from jmfrtr import Status
from tests.catalogue import IN_SPACE, solve
from tests.objectives import START, rosenbrock, with_spectrum

both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@both_precisions
@pytest.mark.parametrize(
    ("name", "start", "minimizer"),
    [
        ("barrier", [0.5, 0.5], [0.01, 0.01]),
        ("barrier", [1e-12, 40], [0.01, 0.01]),
        ("infinite hessian", [0, 0], [4, 4]),
        ("saddle", [0, 0], [3, 1]),
        ("weak saddle", [0, 0], [0, 1]),
        ("quartic", [7, -1], [2, 2]),
        ("quartic at zero", [1, -3], [0, 0]),
        ("sextic", [6, 0], [5, 5]),
        ("exp", [50, 50], [np.log(2)] * 2),
        ("mixed sizes", [0, 0], [1e-6, 1e6]),
        ("far valley", [998.8, 1001], [1001, 1001]),
        ("rosenbrock", START, [1, 1]),
    ],
)
def test_finds_the_minimizer(name, start, minimizer, dtype):
    result, tolerance = solve(name, start, dtype=dtype), np.finfo(dtype).eps ** 0.6
    assert result.success
    atol = tolerance * (0 in minimizer)
    np.testing.assert_allclose(np.abs(result.x), minimizer, rtol=tolerance, atol=atol)


@pytest.mark.parametrize(("name", "start"), [("nan", [0, 0]), ("infinite gradient", [0, 1])])
def test_bad_start(name, start):
    result = solve(name, start)
    assert (result.status, result.nit) == (Status.NONFINITE, 0)
    np.testing.assert_array_equal(result.x, start)


@both_precisions
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("cubic", [1, 1]),
        ("cubic", [1, -1]),
        ("inflection", [1, 1]),
        ("inflection", [0, 0]),
        ("flat maximum", [0, 0]),
        ("linear", [0, 0]),
        ("slow fall", [1, 2]),
    ],
)
def test_unbounded(name, start, dtype):
    result = solve(name, start, dtype=dtype)
    assert result.status == Status.UNBOUNDED
    assert np.all(np.isfinite(result.x))
    assert -np.inf < result.fun < 0


@both_precisions
@pytest.mark.parametrize("name", ["pole", "endless valley"])
@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_an_endless_fall_that_rounding_hides_is_no_success(name, dtype):
    for start in np.random.default_rng(0).uniform(0.1, 40, (10, 2)):
        assert not solve(name, start, dtype=dtype).success


def test_the_first_step_off_a_saddle_keeps_to_the_radius():
    result = jmfrtr.minimize(IN_SPACE["hat"], np.zeros(2), radius=1e-3, maxiter=1)
    assert np.linalg.norm(result.x) == pytest.approx(1e-3)


def test_leaves_a_maximum():
    result = solve("hat", [0, 0, 0])
    assert result.success
    assert np.linalg.norm(result.x) == pytest.approx(2)


@pytest.mark.parametrize("name", ["quartic", "constant"])
def test_stays_on_a_flat_minimizer(name):
    result = solve(name, [2, 2])
    assert (result.status, result.nit) == (Status.CONVERGED, 0)
    np.testing.assert_array_equal(result.x, [2, 2])
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(result))


def test_singular_hessian():
    result = solve("line", [0, 0, 0])
    assert result.success
    assert result.fun < 1e-28
    np.testing.assert_allclose(result.x, [1, 2, 0], atol=1e-7)


def test_immediate_breakdown():
    result = jmfrtr.minimize(lambda x: 3 * jnp.sum((x - 1) ** 2), jnp.zeros(50))
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 1e12), (np.float32, 1e4)])
def test_goes_on_where_values_drown(dtype, offset):
    for name, start, minimizer in (("cosh", [0, 0], 3), ("far valley", [998.8, 1001], 1001)):
        result = solve(name, start, offset=offset, dtype=dtype)
        assert result.success
        np.testing.assert_allclose(result.x, minimizer, rtol=100 * np.finfo(dtype).eps)


@both_precisions
@pytest.mark.parametrize("factor", [1e-25, 1e-12, 1, 1e20, 1e30])
def test_units_of_f_do_not_matter(factor, dtype):
    result = solve("bowl", [0, 0], factor, dtype=dtype)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -2], rtol=10 * np.finfo(dtype).eps)
    assert solve("saddle", [3, 0], factor, dtype=dtype).fun < 1e-10 * factor


@both_precisions
@pytest.mark.parametrize("name", ["kink", "curved kink", "wall"])
def test_stalls_soon(name, dtype):
    result = solve(name, [0.3, 0.3] if name == "wall" else [4.3, 4.3], dtype=dtype)
    assert result.status == Status.STALLED
    assert result.nit < 200
    np.testing.assert_allclose(result.x, 1, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_rejections_in_a_narrow_valley_do_not_pass_for_noise():
    # The condition number is above 1/ε, so the gradient is always small relative to the Hessian.
    result = solve("narrow valley", START, dtype=np.float32)
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-2)


def test_a_cusp_is_found():
    np.testing.assert_allclose(solve("cusp", [1, 0.3]).x, 0, atol=1e-9)


def test_gtol_decides():
    loose, tight = (solve("sextic", [6, 5], gtol=gtol) for gtol in (6e-5, 6e-10))
    assert loose.success & tight.success
    assert abs(loose.x[0] - 5) <= 0.1
    assert abs(tight.x[0] - 5) <= 0.01
    assert tight.nfev > loose.nfev


def test_with_gtol_saddles_are_left_and_the_unreachable_stalls():
    assert solve("saddle", [0, 0], gtol=1e-6).fun < 1e-10
    assert solve("flat maximum", [0, 0], gtol=1e-6).status == Status.UNBOUNDED
    result = solve("mixed sizes", [0, 1], factor=1e3 / 7, gtol=1e-300)
    assert result.success == (np.abs(result.jac).max() == 0)
    assert result.nit < 150


@pytest.mark.slow
def test_best_point():
    results = [solve("rosenbrock", START, maxiter=limit) for limit in range(16)]
    assert [result.nit for result in results] == list(range(16))
    assert all(result.status == Status.MAXITER for result in results)
    assert np.all(np.diff([result.fun for result in results]) <= 0)
    np.testing.assert_allclose(results[2].jac, jax.grad(rosenbrock)(results[2].x))


@pytest.mark.slow
@pytest.mark.versions
def test_jax_defaults_and_debug_nans():
    with jax.enable_x64(False), jax.debug_nans(True):
        result = jmfrtr.minimize(rosenbrock, START)
        assert result.success
        assert result.x.dtype == np.float32
        np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_wrong_gradient_stalls_at_the_start():
    result = solve("wrong gradient", START)
    assert result.status == Status.STALLED
    assert result.nit < 150
    np.testing.assert_allclose(result.x, START)


@pytest.mark.slow
def test_a_saddle_among_many_variables():
    curvatures = np.append(np.linspace(1, 30, 999), -1)
    result = jmfrtr.minimize(lambda x: jnp.sum(curvatures * x**2 / 2 + x**4 / 4), np.zeros(1000))
    assert result.success
    assert result.fun == pytest.approx(-0.25)


@pytest.mark.slow
def test_noise_does_not_drive_x_along_a_null_space():
    matrix, vectors = with_spectrum(np.append(np.zeros(3), np.linspace(1, 3, 9)), 0)
    target = 10 * np.random.default_rng(0).normal(size=12)
    matrix, target = np.float32(matrix), np.float32(target)
    result = jmfrtr.minimize(lambda x: jnp.sum((matrix @ x - target) ** 2), np.zeros(12, "f"))
    assert result.success
    assert np.abs(vectors[:, :3].T @ np.asarray(result.x)).max() < 0.1
    np.testing.assert_allclose(result.jac, 0, atol=1e-3)


@pytest.mark.slow
def test_a_curved_valley_does_not_reject_every_other_step():
    newton = jmfrtr.TUNED.replace(secant=False)
    result = jmfrtr.minimize(rosenbrock, np.zeros(100), gtol=1e-5, method=newton)
    exact = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.zeros(100),
        jac=scipy.optimize.rosen_der,
        hess=scipy.optimize.rosen_hess,
        method="trust-exact",
    )
    assert result.success
    assert int(result.nit) < 1.2 * exact.nit
