"""The points of a fit: checking them, leaving some out, and weighting the rest."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._fitting.arrays import (
    as_array,
    as_predictors,
    check_precision,
    check_range,
    is_array,
    is_concrete,
)
from jmfrtr._plumbing.partition import is_eager


class Data(NamedTuple):
    x: Any
    y: Any
    sigma: Any  # None, a scalar, a value for each point of flat y, or a covariance matrix
    keep: Any = None  # for each point of flat y; None if no point can be missing


def read_data(
    xdata: Any, ydata: Any, sigma: Any, nan_policy: str | None, check_finite: bool | None = None
) -> Data:
    """Checked arrays, in NumPy where they are concrete. A missing value is NaN."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy` must be None, 'raise' or 'omit'; got {nan_policy!r}.")
    y = as_array("ydata", ydata)
    if y.size == 0:
        raise ValueError("`ydata` is empty.")
    x, sigma = as_predictors(xdata), None if sigma is None else _shaped_sigma(sigma, y)
    omits = nan_policy == "omit"
    is_unchecked = check_finite is False and nan_policy is None
    is_masked = any(map(np.ma.isMaskedArray, jax.tree.leaves((x, y, sigma))))

    def checked(name: str, array: Any) -> Any:
        if not (isinstance(array, np.ndarray) and array.dtype.kind in "fiu"):
            return array
        present = np.ma.filled(array, 0)
        if not (omits or is_unchecked) and np.isnan(present).any():
            raise ValueError(
                f"`{name}` holds NaN. To leave such points out, pass nan_policy='omit'."
            )
        must_be_finite = {"xdata": check_finite, "ydata": not is_unchecked}.get(name)
        if must_be_finite and np.isinf(present).any():
            raise ValueError(f"`{name}` holds an infinity. Mask such points, or make them NaN.")
        array = np.ma.filled(array, np.nan) if np.ma.is_masked(array) else np.asarray(array)
        if name != "sigma":
            rows = _by_point(array, y.shape)
            check_precision(name, array.reshape(1, -1) if rows is None else rows)
        return array

    data = Data(
        jax.tree.map(lambda leaf: checked("xdata", leaf), x),
        checked("ydata", y),
        checked("sigma", sigma),
    )
    if omits or is_masked:
        data = data._replace(keep=_complete_points(data))
    if sigma is not None and is_concrete(data.sigma):
        _check_sigma(data)
    if is_concrete((data.y, data.sigma, data.keep)):
        with np.errstate(all="ignore"):
            weighted = data.y.ravel() / point_errors(data)
        check_range("`ydata`" if sigma is None else "`ydata` / `sigma`", weighted)
    return data


def point_errors(data: Data) -> np.ndarray:
    """The σ of each point of concrete data, or NaN for one that is left out."""
    sigma = np.ones(data.y.size) if data.sigma is None else data.sigma
    sigma = np.sqrt(sigma.diagonal()) if sigma.ndim == 2 else np.abs(sigma)
    return sigma if data.keep is None else np.where(data.keep, sigma, np.nan)


def _shaped_sigma(sigma: Any, y: Any) -> Any:
    sigma = as_array("sigma", sigma)
    if sigma.size == 1:
        return sigma.reshape(())
    if sigma.shape in (y.shape, (y.size,)):
        return sigma.ravel()
    if sigma.shape == (y.size, y.size):
        return sigma
    raise ValueError(
        f"`sigma` has shape {sigma.shape}. It must be a scalar, of `ydata`'s shape {y.shape}, or "
        f"a covariance matrix of shape {(y.size, y.size)}."
    )


def _check_sigma(data: Data) -> None:
    if not is_concrete(data.keep):
        return  # a bad value may belong to a point that is left out
    sigma, kept = data.sigma, slice(None) if data.keep is None else data.keep
    if sigma.ndim == 2:
        try:
            np.linalg.cholesky(sigma[kept][:, kept])
        except np.linalg.LinAlgError:
            raise ValueError("`sigma`, a covariance matrix, must be positive definite.") from None
    elif np.any((sigma[kept] if sigma.ndim else sigma) == 0):
        raise ValueError(
            "`sigma` holds a zero, and a point with a sigma of zero has infinite weight. "
            "For counts with empty bins, drop `sigma` and pass loss='poisson'."
        )


def _point_axes(leaf: Any, shape: tuple[int, ...]) -> int | None:
    """Where the axes of y begin among a predictor's: last as in SciPy, or first as in a table."""
    if is_array(leaf) and leaf.ndim >= len(shape):
        for first in (leaf.ndim - len(shape), 0):
            if leaf.shape[first : first + len(shape)] == shape:
                return first
    return None


def _by_point(leaf: Any, shape: tuple[int, ...]) -> Any:
    """A matrix with a column for each point, or None if the leaf is not laid out by points."""
    first, count = _point_axes(leaf, shape), math.prod(shape)
    if first is None:
        return None
    return leaf.reshape(-1, count) if first else leaf.reshape(count, -1).T


def _complete_points(data: Data) -> Any:
    tables = [_by_point(leaf, data.y.shape) for leaf in (data.y, *jax.tree.leaves(data.x))]
    if data.sigma is not None and data.sigma.ndim:
        tables.append((data.sigma.diagonal() if data.sigma.ndim == 2 else data.sigma)[None])
    keep: Any = True
    for table in tables:
        if table is not None:
            keep = keep & (table == table).all(0)
    return keep


def on_device(tree: Any) -> Any:
    def moved(a: Any) -> Any:
        if type(a) is np.ndarray and a.dtype.kind in "biuf" and is_eager(()):
            return jax.device_put(a.copy())  # `jnp.asarray` would compile a program for each shape
        return jnp.asarray(a) if is_array(a) and a.dtype.kind not in "SU" else a

    return jax.tree.map(moved, tree)


def with_stand_ins(data: Data, undefined: Array) -> Data:
    """Give a kept point's x to those left out where x is NaN or the model is `undefined`.

    A mask after the model is not enough, since 0·NaN would spoil the gradient.
    """
    shape = data.y.shape
    is_source = jnp.arange(data.y.size) == jnp.argmax(data.keep)  # a sharded batch cannot gather

    def filled(leaf: Any) -> Any:
        if (table := _by_point(leaf, shape)) is None:
            return leaf
        replaced = (undefined & ~data.keep)[None] | jnp.isnan(table)
        source = jnp.sum(table, 1, table.dtype, keepdims=True, where=is_source[None])
        table = jnp.where(replaced, source, table)
        return (table if _point_axes(leaf, shape) else table.T).reshape(leaf.shape)

    return data._replace(x=jax.tree.map(filled, data.x))


@jax.jit
def noise_factor(sigma: Array, keep: Array | None) -> Array:
    """1/σ, or the Cholesky factor of a covariance in which the points left out stand alone."""
    if sigma.ndim < 2:
        sigma = sigma if keep is None else jnp.where(keep, sigma, 1)
        return 1 / jnp.where(sigma != 0, sigma, jnp.nan)
    if keep is not None:
        sigma = jnp.where(keep[:, None] & keep[None], sigma, jnp.eye(len(sigma), dtype=sigma.dtype))
    return jnp.linalg.cholesky(sigma)


def whitened(r: Array, factor: Array | None) -> Array:
    if factor is None:
        return r
    if factor.ndim < 2:
        return r * factor
    return jax.scipy.linalg.solve_triangular(factor, r, lower=True)
