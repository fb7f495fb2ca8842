"""A model against its data: the residuals that the solver sees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._fitting import losses
from jmfrtr._fitting.arrays import as_array, as_predictors, is_concrete
from jmfrtr._fitting.data import Data, on_device, whitened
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


def model_values(
    model: Callable[..., Any], x: Any, params: Any, has_aux: bool
) -> tuple[Array, Any]:
    output = evaluate(model, x, params)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `model` must return a pair (values, aux).")
    values, aux = output if has_aux else (output, None)
    if values is None or jnp.iscomplexobj(values := jnp.asarray(values)):
        raise TypeError("`model` must return an array of real numbers.")
    return values, aux


def for_every_point(
    ydata: Any, xdata: Any, model: Callable[..., Any], params: Any, has_aux: bool
) -> Any:
    """`ydata` as an array. One number takes the shape of the model's values."""
    y = as_array("ydata", ydata)
    if y.shape not in ((), (1,)) or np.ma.is_masked(y):
        return y

    def values(params: Any) -> Array:
        return model_values(model, on_device(as_predictors(xdata)), params, has_aux)[0]

    shape = jax.eval_shape(values, on_device(params)).shape or y.shape
    is_known = is_concrete(y) and all(isinstance(size, int) for size in shape)
    return (np if is_known else jnp).broadcast_to(y, shape)


def predict(params: Any, misfit: Misfit) -> tuple[Array, Any]:
    """The values of the model, checked and flat, and its aux."""
    values, aux = model_values(misfit.model, misfit.data.x, params, misfit.has_aux)
    y = misfit.data.y
    if values.shape not in (y.shape, (), (1,)):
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


def under_loss(params: Any, misfit: Misfit) -> tuple[Array, Any]:
    """The residuals whose half squared norm is the loss."""
    r, aux = residuals(params, misfit)
    robust = losses.ROBUST.get(misfit.loss)
    return r if robust is None else losses.soften(r, robust, misfit.f_scale), aux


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
