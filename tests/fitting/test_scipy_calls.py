"""Calls that are written for SciPy's `curve_fit` get SciPy's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from tests.conftest import checking_leaks
from tests.fitting.decay import P0, SIGMA, T, Y, assert_same, by_scipy, decay, jacobian, numpy_decay
from tests.objectives import cube_in_a_loop, reverse_only_exp


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "lm", "maxfev": 0, "xtol": 1e-8, "epsfcn": 1e-12, "factor": 10},
        {"method": "trf", "max_nfev": 500, "x_scale": "jac", "jac": "3-point", "verbose": 0},
        {"jac": jacobian, "bounds": (-np.inf, np.inf), "check_finite": False, "absolute_sigma": 0},
    ],
)
def test_scipys_choice_of_solver_changes_nothing(keywords):
    assert_same(jmfrtr.curve_fit(f=decay, xdata=T, ydata=Y, p0=P0, **keywords), by_scipy())


def test_arguments_by_position_and_a_sigma_of_either_sign():
    sigma = SIGMA * (-1) ** np.arange(40)
    fit = jmfrtr.curve_fit(decay, T, Y, P0, sigma, True, True, (-np.inf, np.inf), "lm", jacobian)
    assert_same(fit, by_scipy(sigma=sigma, absolute_sigma=True))


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_gtol_does_not_depend_on_the_unit_of_the_data(unit):
    start = [2 * unit, 1, 0]
    assert_same(
        jmfrtr.curve_fit(decay, T, unit * Y, start, gtol=1e-8), by_scipy(T, unit * Y, start)
    )


def test_maxfev_limits_the_run():
    assert jmfrtr.curve_fit(decay, T, Y, P0, maxfev=2).result.nit == 2


def test_full_output():
    *_, want, _, _ = by_scipy(full_output=True)
    params, covariance, info, message, code = jmfrtr.curve_fit(decay, T, Y, P0, full_output=True)
    assert (info.keys() - {"njev"}, code) == (want.keys() - {"njev"}, 1)
    assert message.startswith("CONVERGED")
    np.testing.assert_allclose(info["fvec"], want["fvec"], atol=1e-7)
    np.testing.assert_allclose(covariance, by_scipy()[1], 1e-6)
    triangle = np.triu(info["fjac"].T[:3])
    columns = jacobian(T, *np.array(params))[:, info["ipvt"]]
    np.testing.assert_allclose(triangle.T @ triangle, columns.T @ columns)
    np.testing.assert_allclose(np.abs(triangle), np.abs(np.triu(want["fjac"].T[:3])), 1e-5)


def test_one_number_as_ydata_stands_for_every_point():
    for zero in (0, [0.0]):
        fit = jmfrtr.curve_fit(lambda t, *p: decay(t, *p) - Y, T, zero, P0)
        assert_same(fit, by_scipy())
        assert fit.dof == 37


def test_unpacking_an_infinite_covariance_warns_as_scipy_does():
    fit = jmfrtr.curve_fit(decay, 0 * T, Y, P0)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="determine height, rate, floor"):
        _, covariance = fit
    assert np.isinf(covariance).all()
    y, options = np.where(np.arange(40) % 15, np.nan, Y), {"sigma": SIGMA, "nan_policy": "omit"}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="degree of freedom") as caught:
        jmfrtr.curve_fit(decay, T, y, P0, **options)[1]
    assert caught[0].filename == __file__


def test_a_nan_that_is_not_checked_is_named():
    y = np.where(np.arange(40) == 7, np.nan, Y)
    message = jmfrtr.curve_fit(decay, T, y, P0, check_finite=False).result.message
    assert "value at the start is nan, first at data point 7" in message


def test_a_threshold_that_starts_on_a_data_point_is_named_and_beside_one_is_fitted():
    def onset(t, height, delay):
        return height * jnp.sqrt(jnp.maximum(t - delay, 0))

    y = onset(T, 2, 1.25)
    message = jmfrtr.curve_fit(onset, T, y, [1, T[9]]).result.message
    assert "for delay, first at data point 9" in message
    assert "threshold" in message
    np.testing.assert_allclose(jmfrtr.curve_fit(onset, T, y, [1, 1]).params, [2, 1.25])


def test_a_break_on_a_data_point_converges_to_the_best_fit_with_that_break():
    """The two lines meet on a plane that is oblique to all four parameters."""
    t = np.arange(20.0)

    def two_lines(t, a, b, c, d):
        return jnp.maximum(a + b * t, c + d * t)

    y = np.maximum(0.2 * t, 1.5 * t - 10.4) - 0.8 * (t == 8) + 0.1 * np.cos(5 * t)
    basis = np.stack([np.ones(20), np.minimum(t - 8, 0), np.maximum(t - 8, 0)], 1)
    (corner, left, right), (chi2,), *_ = np.linalg.lstsq(basis, y)
    fit = jmfrtr.curve_fit(two_lines, t, y, [0, 0, -12, 1.3])
    assert fit.success
    assert fit.chi2 == pytest.approx(chi2, rel=1e-9)
    want = [corner - 8 * left, left, corner - 8 * right, right]
    np.testing.assert_allclose(fit.params, want, atol=1e-5)
    assert np.all((fit.errors > 0) & (fit.errors < 1))


def hinge(t, height, delay):
    return height * jnp.abs(t - delay) ** 1.5


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0, 9), "nan_policy": "omit", "sigma": 0.1}],
    ids=["plain", "options"],
)
@pytest.mark.slow
def test_a_fit_traces_within_shard_map_for_any_size_and_without_leaks(options):
    def errors(t, y):
        return jmfrtr.curve_fit(hinge, t, y, **options).errors

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = {"in_specs": (jax.P(), jax.P("i")), "out_specs": jax.P("i")}
    with checking_leaks():
        assert jax.eval_shape(jax.shard_map(errors, mesh=mesh, **specs), T, Y).shape == (2,)
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    assert jax.export.export(jax.jit(errors))(rows, rows).out_avals[0].shape == (2,)


def test_a_model_with_a_break_needs_only_one_direction_of_autodiff():
    for curve in (cube_in_a_loop, reverse_only_exp):

        def fit(y, curve=curve):
            return jmfrtr.curve_fit(lambda t, a, b: curve(a) * jnp.abs(t - b), T, y).params

        assert jax.eval_shape(fit, Y).shape == (2,)


def test_a_fit_passes_the_transfer_guard():
    t, y = jax.device_put((T, Y))
    with jax.transfer_guard("disallow"):
        fit = jmfrtr.curve_fit(decay, t, y, P0)
        (params, _), success = fit, fit.success
    assert success
    np.testing.assert_allclose(numpy_decay(T, *np.array(params)), numpy_decay(T, *by_scipy()[0]))
