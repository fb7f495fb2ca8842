"""A model against its data: the residuals that the solver sees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._fitting import losses
from jmfrtr._fitting.data import Data, whitened
from jmfrtr._fitting.parameters import evaluate


class Misfit(NamedTuple):
    """It goes in `args`: in a closure, a batch on an explicit mesh could not be solved."""

    model: Callable[..., Any]
    has_aux: bool
    data: Data
    factor: Array | None  # from `noise_factor`
    has_enough: Any  # points for the parameters: True, or traced
    loss: str
    f_scale: Any


def predict(params: Any, misfit: Misfit) -> tuple[Array, Any]:
    """The values of the model, checked and flat, and its aux."""
    output, y = evaluate(misfit.model, misfit.data.x, params), misfit.data.y
    if misfit.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `model` must return a pair (values, aux).")
    values, aux = output if misfit.has_aux else (output, None)
    if values is None or jnp.iscomplexobj(values := jnp.asarray(values)):
        raise TypeError("`model` must return an array of real numbers.")
    if values.shape not in (y.shape, ()):
        raise ValueError(
            f"`model` returns shape {values.shape}, and `ydata` has shape {y.shape}. They must be "
            "the same: check the shape of `xdata`, and flatten a column with .ravel()."
        )
    return jnp.broadcast_to(values, y.shape).astype(y.dtype).ravel(), aux


def residuals(params: Any, misfit: Misfit) -> tuple[Array, Any]:
    """Before any robust loss, and with the model's aux. Zero for a point that is left out."""
    values, aux = predict(params, misfit)
    values, y = _kept(values, misfit), _kept(misfit.data.y.ravel(), misfit)
    if misfit.loss == "poisson":
        r = losses.deviance_residuals(values, y)
    else:
        r = whitened(values - y, misfit.factor)
    return r if misfit.has_enough is True else jnp.where(misfit.has_enough, r, jnp.nan), aux


def for_covariance(params: Any, misfit: Misfit) -> tuple[Array, Array]:
    """The function whose Jacobian gives the covariance, and the weight of each of its rows."""
    if misfit.loss == "poisson":
        mean = _kept(predict(params, misfit)[0], misfit)
        return mean, losses.poisson_weights(mean)
    r = residuals(params, misfit)[0]
    if misfit.loss == "linear":
        return r, jnp.ones_like(r)
    return r, losses.robust_weights(r, misfit.loss, misfit.f_scale)


def _kept(values: Array, misfit: Misfit) -> Array:
    return values if misfit.data.keep is None else jnp.where(misfit.data.keep, values, 1)
