"""`in_axes`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jmfrtr
from jmfrtr._problem import factorizers


@pytest.mark.slow
def test_axes_as_in_vmap_with_a_loss_and_aux():
    def residual(x, data, power, name):
        return (x * data["t"] ** power - data["y"]) * data["weight"], data["t"]

    t = np.linspace(1, 2, 5)
    data = {"t": t, "y": np.stack([3 * t**2] * 2), "weight": 0.5}
    axes = {"t": 0, "y": 1, "weight": None}, None, None
    result = jmfrtr.least_squares(
        residual, 1.0, (data, 2, "a"), in_axes=axes, loss="cauchy", has_aux=True
    )
    assert result.success and result.x == pytest.approx(3)
    np.testing.assert_array_equal(result.aux, t)


@pytest.mark.slow
@pytest.mark.parametrize("count", [90, 403])
def test_an_ill_conditioned_linear_model_matches_lstsq(count, monkeypatch):
    monkeypatch.setattr(factorizers, "PIECE", 10_000)
    rng = np.random.default_rng(0)
    mixing = np.geomspace(1, 1e-5, 120)[:, None] * np.linalg.qr(rng.normal(size=(120, 120)))[0]
    features, y = rng.normal(size=(count, 120)) @ mixing, rng.normal(size=count)
    result = jmfrtr.least_squares(
        lambda w, a, y: a @ w - y, np.zeros(120), (features, y), in_axes=0
    )
    assert result.success and result.nhev < 800
    np.testing.assert_allclose(
        features @ result.x, features @ np.linalg.lstsq(features, y)[0], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_network_in_float32_fits_unseen_points(library):
    with jax.enable_x64(False):
        if library == "equinox":
            model, apply = (
                eqx.nn.MLP(1, 1, 12, 2, jnp.tanh, key=jax.random.key(0)),
                eqx.nn.MLP.__call__,
            )
        else:
            layers = [linen.Dense(12), jnp.tanh, linen.Dense(12), jnp.tanh, linen.Dense(1)]
            network = linen.Sequential(layers)
            model, apply = network.init(jax.random.key(0), jnp.ones(1)), network.apply
        t = jnp.linspace(-1, 1, 199)[:, None]
        result = jmfrtr.least_squares(
            lambda model, t: apply(model, t) - jnp.sin(4 * t), model, t[::2], in_axes=0, maxiter=100
        )
        np.testing.assert_allclose(
            jax.vmap(lambda t: apply(result.x, t))(t), np.sin(4 * t), atol=2e-3
        )


@pytest.mark.parametrize("in_axes", [0, (0,), (None, None), (0, 3), "rows"])
def test_wrong_axes_are_named(in_axes):
    with pytest.raises((TypeError, ValueError), match="`in_axes` must"):
        jmfrtr.least_squares(
            lambda x, a, b: a * x - b, 1.0, (np.ones(3), np.ones(4)), in_axes=in_axes
        )
