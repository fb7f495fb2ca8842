"""`curve_fit` against SciPy and NIST, and under JAX's transformations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jmfrtr
from tests.fitting.decay import (
    P0,
    SIGMA,
    TIGHT,
    T,
    Y,
    assert_same,
    by_scipy,
    decay,
    numpy_decay,
)
from tests.objectives import reverse_only_exp

COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.arange(40)[:, None] - np.arange(40))
GAPS = np.isin(np.arange(40), [0, 7, 22])


@pytest.mark.slow
@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.1, SIGMA, COVARIANCE], ids=np.ndim)
def test_sigma_as_in_scipy(sigma, absolute_sigma):
    fit = jmfrtr.curve_fit(decay, T, Y, P0, sigma=sigma, absolute_sigma=absolute_sigma)
    sigma = np.full(40, sigma) if np.isscalar(sigma) else sigma  # SciPy's `jac` takes no scalar
    assert_same(fit, by_scipy(sigma=sigma, absolute_sigma=absolute_sigma))


def test_the_fit_unpacks_prints_and_pickles():
    fit = pickle.loads(pickle.dumps(jmfrtr.curve_fit(decay, T, Y)))
    params, covariance = fit
    assert params is fit[0] is fit.params
    assert covariance is fit.covariance
    assert_same(fit, by_scipy(p0=None))
    assert fit.dof == 37
    assert fit.chi2 == pytest.approx(np.sum((numpy_decay(T, *np.array(params)) - Y) ** 2))
    row = str(fit).splitlines()[3].split()
    assert row == ["rate", f"{params[1]:.6g}", f"{fit.errors[1]:.3g}"]


@pytest.mark.parametrize(
    "bounds",
    [
        (0, np.inf),
        ([0, 0, 0.6], [3, 5, 1]),
        [(0, 0, 0), (2, 5, 1)],
        (-np.inf, np.array([3, 1, 1])),
        scipy.optimize.Bounds([0, 0, 0.6], 5),
    ],
)
def test_bounds_as_in_scipy(bounds):
    assert_same(jmfrtr.curve_fit(decay, T, Y, bounds=bounds), by_scipy(p0=None, bounds=bounds))
    want = scipy.optimize.curve_fit(lambda t, a, b, c: 0 * t, T, 0 * T, bounds=bounds)[0]
    np.testing.assert_array_equal(
        jmfrtr.curve_fit(decay, T, Y, bounds=bounds, maxiter=0).params, want
    )


def test_names_bounds_and_fixed_parameters():
    start = {"rate": 1, "height": 2, "floor": 0}
    fit = jmfrtr.curve_fit(decay, T, Y, start, bounds={"floor": (0.4, 0.4), "rate": (None, 1)})
    want, covariance = scipy.optimize.curve_fit(
        lambda t, height, rate: numpy_decay(t, height, rate, 0.4), T, Y, bounds=(0, [9, 1])
    )
    assert fit.params == pytest.approx({"floor": 0.4, "height": want[0], "rate": 1})
    np.testing.assert_allclose(fit.covariance, np.pad(covariance, (1, 0)), 1e-5)
    assert (fit.errors["floor"], fit.dof) == (0, 38)
    floor, _, rate = str(fit).splitlines()[2:5]
    assert floor.endswith("fixed")
    assert rate.endswith("on a bound")
    by_signature = jmfrtr.curve_fit(decay, T, Y, bounds={"floor": (0.4, 0.4), "rate": (None, 1)})
    np.testing.assert_allclose(by_signature.params[:2], want, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE], ids=np.ndim)
def test_omitted_points_as_in_scipy(sigma):
    t, y = np.where(T[3] == T, np.nan, T), np.where(GAPS, np.nan, Y)
    fit = jmfrtr.curve_fit(decay, t, y, P0, sigma=sigma, nan_policy="omit")
    assert_same(fit, by_scipy(t, y, sigma=sigma, nan_policy="omit"))
    assert fit.dof == 33


def test_data_as_people_have_it():
    whole = np.round(10 * Y).astype(int)
    for kind in (list, tuple, pd.Series, jnp.asarray):
        fit = jmfrtr.curve_fit(
            decay, kind(range(40)) if kind is list else T, kind(whole), (9, 1, 1)
        )
        assert_same(fit, by_scipy(np.arange(40) if kind is list else T, whole, (9, 1, 1)))
    want = by_scipy(T[~GAPS], Y[~GAPS], sigma=SIGMA[~GAPS])
    masked = np.ma.array(np.where(GAPS, np.inf, Y), mask=GAPS)
    assert_same(jmfrtr.curve_fit(decay, T, masked, P0, sigma=np.where(GAPS, 0, SIGMA)), want)
    table = pd.DataFrame({"t": T, "y": Y, "label": "a"}).convert_dtypes()
    y = table.y.mask(GAPS)
    options = {"sigma": SIGMA, "nan_policy": "omit"}
    assert_same(jmfrtr.curve_fit(decay, table.t, y, P0, **options), want)
    fit = jmfrtr.curve_fit(lambda x, *p: decay(x["t"], *p), table, y, P0, **options)
    assert_same(fit, want)


@pytest.mark.slow
def test_an_image_with_a_pair_of_grids_and_dead_pixels():
    def surface(grids, a, b, *, xp=jnp):
        return a * xp.log(grids[0]) + grids[1] ** b

    grids = np.meshgrid(np.arange(5), np.arange(1, 6))
    alive = grids[0] > 0  # the model is infinite on the others
    with np.errstate(divide="ignore"):
        image = np.where(alive, surface(grids, 2, 1.5, xp=np) + Y[:25].reshape(5, 5), np.nan)
    sigma = SIGMA[:25].reshape(5, 5)
    fit = jmfrtr.curve_fit(surface, tuple(grids), image, sigma=sigma, nan_policy="omit")
    flat = np.array(grids)[:, alive], image[alive]
    want = scipy.optimize.curve_fit(
        lambda x, a, b: surface(x, a, b, xp=np), *flat, sigma=sigma[alive], **TIGHT
    )
    assert_same(fit, want, 1e-5)


def test_nist_certified_deviations():
    """Misra1a of NIST's Statistical Reference Datasets, measured by D. Misra. To six digits."""
    x = [
        77.6,
        114.9,
        141.1,
        190.8,
        239.9,
        289,
        332.8,
        378.4,
        434.8,
        477.3,
        536.8,
        593.1,
        689.1,
        760,
    ]
    y = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.4, 75.47]
    for start in ([500, 1e-4], [250, 5e-4]):
        fit = jmfrtr.curve_fit(lambda x, a, b: a * (1 - jnp.exp(-b * x)), x, [*y, 81.78], start)
        np.testing.assert_allclose(fit.params, [2.3894212918e2, 5.5015643181e-4], 1e-6)
        np.testing.assert_allclose(fit.errors, [2.7070075241, 7.2668688436e-6], 1e-6)


@pytest.mark.slow
def test_undetermined_parameters_are_named_and_spoil_no_other():
    def model(t, a, b, unused, rate, floor):
        return decay(t, a * b, rate, floor)

    fit, want = jmfrtr.curve_fit(model, T, Y), by_scipy()[1]
    assert fit.success
    assert np.all(np.isinf(fit.errors[:3]))
    np.testing.assert_allclose(fit.covariance[3:, 3:], want[1:, 1:], 1e-6)
    named = [line.split()[0] for line in str(fit).splitlines() if "not determined" in line]
    assert named == ["a", "b", "unused"]


def test_a_curve_through_every_point_has_no_scatter_to_scale_by():
    y = np.where(GAPS, Y, np.nan)
    options = {"sigma": SIGMA, "nan_policy": "omit"}
    assert np.all(np.isinf(jmfrtr.curve_fit(decay, T, y, P0, **options).covariance))
    options["absolute_sigma"] = True
    assert_same(jmfrtr.curve_fit(decay, T, y, P0, **options), by_scipy(y=y, **options))


def test_a_failure_has_no_errors_and_warns_whoever_unpacks_it():
    fit = jmfrtr.curve_fit(decay, T, Y, P0, maxiter=1)
    assert not fit.success
    with pytest.warns(RuntimeWarning, match="MAXITER"):
        _, covariance = fit
    assert np.all(np.isnan(covariance))


@pytest.mark.slow
def test_a_spoilt_member_harms_no_other_and_the_batch_exports():
    def fit_one(y, sigma):
        return jmfrtr.curve_fit(decay, T, y, P0, sigma=sigma, nan_policy="omit")

    ys = np.stack([Y, np.where(GAPS, np.nan, Y), np.nan * Y, np.where(GAPS, np.inf, Y), Y])
    sigmas = np.stack([SIGMA] * 4 + [np.where(GAPS, 0, SIGMA)])
    exported = jax.export.export(jax.jit(jax.vmap(fit_one)))(ys, sigmas)
    fits = jax.export.deserialize(exported.serialize()).call(ys, sigmas)
    for i in (0, 1):
        want = by_scipy(y=ys[i], sigma=SIGMA, nan_policy="omit")
        assert_same(jax.tree.map(lambda a, i=i: a[i], fits), want)
    assert np.all(fits.result.status[2:] == int(jmfrtr.Status.NONFINITE))
    assert np.all(np.isnan(fits.errors[2:]))
    assert "Medians of 2 fits" in str(fits)


@pytest.mark.slow
def test_derivatives_of_parameters_and_errors_from_many_starts():
    def outputs(y):
        starts = [[np.nan, 1, 1], P0]
        fit = jmfrtr.curve_fit(decay, T, y, starts=starts, nan_policy="omit")
        return fit.params[1] + fit.errors[1]

    def wanted(y):
        params, covariance = by_scipy(y=y, nan_policy="omit")
        return params[1] + np.sqrt(covariance[1, 1])

    y, v = np.where(GAPS, np.nan, Y), np.cos(T)
    gradient = jax.jit(jax.grad(outputs))(y)
    assert gradient @ v == pytest.approx((wanted(y + 1e-3 * v) - wanted(y - 1e-3 * v)) / 2e-3, 1e-4)
    assert np.all(gradient[GAPS] == 0)


@pytest.mark.slow
def test_many_starts_find_a_frequency_that_one_misses():
    def wave(t, amplitude, frequency):
        return amplitude * jnp.sin(frequency * t)

    y, start = 2 * np.sin(11 * T), {"amplitude": 1, "frequency": 1}
    one = jmfrtr.curve_fit(wave, T, y, start, starts={"frequency": np.ones(15)})
    best = jmfrtr.curve_fit(wave, T, y, start, starts={"frequency": np.arange(1, 16)})
    assert one.chi2 > 10
    assert best.params == pytest.approx({"amplitude": 2, "frequency": 11})


@pytest.mark.slow
def test_a_model_with_a_custom_vjp_aux_and_a_preconditioner():
    def model(t, height, rate, floor):
        return height * reverse_only_exp(-rate * t) + floor, 1 / rate

    fit = jmfrtr.curve_fit(model, T, Y, P0, has_aux=True, preconditioner=lambda p, v: v)
    assert_same(fit, by_scipy())
    assert fit.result.aux == pytest.approx(1 / fit.params[1])


@pytest.mark.slow
def test_float32_errors_survive_a_condition_whose_square_would_not():
    t = np.linspace(10, 11, 40)
    with jax.enable_x64(False):
        fit = jmfrtr.curve_fit(lambda t, a, b, c: (a * t + b) * t + c, t, Y, absolute_sigma=True)
    assert fit.success
    assert fit.covariance.dtype == np.float32
    np.testing.assert_allclose(fit.covariance, np.polyfit(t, Y, 2, cov="unscaled")[1], 2e-3)


def test_time_stamps_need_float64():
    stamps = 1_700_000_000 + np.arange(40)
    for xdata in (stamps, {"t": stamps}, np.stack([T, stamps]), np.stack([T, stamps], 1)):
        with jax.enable_x64(False), pytest.raises(ValueError, match=r"`xdata`.*jax_enable_x64"):
            jmfrtr.curve_fit(decay, xdata, Y)


@pytest.mark.parametrize("unit", [1e-25, 1e22])
def test_so_do_data_whose_squares_leave_float32(unit):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"squares.*jax_enable_x64"):
        jmfrtr.curve_fit(decay, T, unit * Y)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ydata": Y[:, None]}, r"shape \(40,\).*shape \(40, 1\)"),
        ({"xdata": T[:, None]}, r"shape \(40, 1\).*shape \(40,\)"),
        ({"sigma": SIGMA[:, None]}, "`sigma` has shape"),
        ({"sigma": np.where(GAPS, 0, SIGMA)}, "sigma of zero"),
        ({"sigma": np.ones((40, 40))}, "positive definite"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "fewer points than parameters"),
        ({"ydata": np.nan * Y, "nan_policy": "omit"}, "0 usable"),
        ({"ydata": []}, "empty"),
        ({"ydata": np.where(GAPS, np.nan, Y)}, "`ydata` holds NaN.*omit"),
        ({"xdata": np.where(GAPS, np.nan, T), "nan_policy": "raise"}, "`xdata` holds NaN"),
        ({"ydata": np.inf * Y}, "infinity"),
        ({"ydata": 1j * Y}, "complex"),
        ({"xdata": pd.date_range("2020", periods=40)}, "For dates"),
        ({"nan_policy": "propagate"}, "`nan_policy` must"),
        ({"model": numpy_decay}, "`model`.*NumPy"),
        ({"model": lambda t, a: t if a > 0 else -t}, "`model`.*jnp.where"),
        ({"model": lambda t, *p: t}, "pass `p0`"),
        ({"p0": [P0, P0]}, "`starts`"),
        ({"p0": P0, "starts": [P0]}, "place of `p0`"),
        ({"starts": P0}, "a row for each start"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": {"rat": (0, 1)}}, "'rat'.*'rate'"),
        ({"bounds": (1, 0)}, "no room"),
        ({"p0": {"a": 1, "b": 1}, "bounds": ([0, 0], [1, 2])}, "With a dict"),
        ({"method": "BFGS"}, "`method` must.*'lm'"),
        ({"maxfev": 100, "maxiter": 9}, "`maxfev`.*`maxiter`"),
        ({"jac": "exact"}, "`jac` must"),
        ({"ftol": -1}, "`ftol` must"),
        ({"args": (1,)}, "no `args`"),
        ({"f": decay}, "one model"),
        ({"xdata": np.where(GAPS, np.inf, T), "check_finite": True}, "`xdata` holds an infinity"),
        ({"max_iter": 100}, "Did you mean `maxiter`"),
        ({"loss": "l1"}, "`loss` must.*poisson"),
        ({"f_scale": 0}, "`f_scale`"),
        ({"loss": "poisson", "sigma": 1}, "Leave out `sigma`"),
        ({"loss": "poisson", "ydata": -Y}, "negative"),
    ],
)
def test_a_wrong_call_names_its_cause(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmfrtr.curve_fit(**{"model": decay, "xdata": T, "ydata": Y} | change)


@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_spoils_no_other_error_and_text_in_aux_survives_starts():
    def model(t, level, rate):
        return level + jnp.sqrt(rate * t), "diffusion"

    options = {"starts": [[1, 1], [2, 3]], "bounds": (0, 9), "has_aux": True}
    fit = jmfrtr.curve_fit(model, T, Y, **options)
    np.testing.assert_allclose(fit.params, [Y.mean(), 0])
    np.testing.assert_allclose(fit.errors, [Y.std(ddof=1) / np.sqrt(40), np.nan])
    assert fit.result.aux == "diffusion"
