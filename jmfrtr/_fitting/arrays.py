"""Arrays from what people have: lists, integers, pandas columns and masked arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_USE_FLOAT64 = "Turn on float64 with jax.config.update('jax_enable_x64', True)"


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_array(node: Any) -> bool:
    return isinstance(node, np.ndarray | jax.Array)


def as_array(name: str, value: Any) -> Any:
    """Real numbers as a tracer, or else in NumPy's float64 and with the mask that they had."""
    if not is_concrete(value):
        array: Any = jnp.asarray(value)
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        array = np.ma.stack(value)
    else:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex. Stack its real and imaginary parts.")
    dates = "For dates or durations, pass (t - t.min()) / np.timedelta64(1, 's')."
    if array.dtype.kind in "Mm":
        raise TypeError(f"`{name}` must hold numbers; its dtype is {array.dtype}. {dates}")
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold numbers: {error}. {dates}") from None


def as_predictors(xdata: Any) -> Any:
    """One array of floats where SciPy makes one. Otherwise a pytree, whose integers can index."""
    if hasattr(xdata, "columns"):
        xdata = {name: xdata[name] for name in xdata.columns}
    if is_block(xdata):
        return as_array("xdata", xdata)

    def convert(node: Any) -> Any:
        if not is_block(node) or isinstance(node, int):
            return node
        array: Any = np.asanyarray(node) if is_concrete(node) else jnp.asarray(node)
        stays = array.dtype.kind in "biuSU" and not np.ma.is_masked(array)
        if array.dtype.kind == "O" and all(isinstance(entry, str) for entry in array.flat):
            return None  # a column of labels, which no model in JAX can use
        return array if stays else as_array("xdata", node)

    return jax.tree.map(convert, xdata, is_leaf=lambda n: isinstance(n, list) and is_block(n))


def is_block(node: Any) -> bool:
    """Whether this is an array, or lists and tuples that stack into one."""
    return _shape(node) is not None


def _shape(node: Any) -> tuple[int, ...] | None:
    if type(node) in (list, tuple):
        shapes = {() if entry is None else _shape(entry) for entry in node} or {()}
        shape = shapes.pop()
        return None if shapes or shape is None else (len(node), *shape)
    if isinstance(node, numbers.Number):
        return ()
    return np.shape(node) if hasattr(node, "__array__") or isinstance(node, range) else None


def check_range(name: str, values: np.ndarray) -> None:
    """Raise if the squares of these residuals, or of a small share of them, leave float32."""
    size = np.fmax.reduce(np.abs(values), axis=None)
    if jnp.result_type(float) == np.float32 and (0 < size < 1e-15 or size > 1e18):
        raise ValueError(
            f"float32 cannot hold the squares of {name}, which is of size {size:.3g}. "
            f"{_USE_FLOAT64}, or change the unit."
        )


def check_precision(name: str, rows: np.ndarray) -> None:
    """Raise if rounding to float32 would move the values of a row by a tenth of their spacing."""
    if jnp.result_type(float) == np.float64 or rows.size == 0:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.fmax.reduce(np.abs(rows.astype(np.float32) - rows), axis=1)
        span = np.fmax.reduce(rows, axis=1) - np.fmin.reduce(rows, axis=1)
    # Beyond a thousand points the fit no longer rests on telling neighbours apart.
    lost = (span > 0) & (error > 0.1 * span / min(rows.shape[1], 1000))
    if lost.any():
        raise ValueError(
            f"float32 would destroy `{name}`: rounding moves values by {error[lost][0]:.3g}, and "
            f"they span {span[lost][0]:.3g}. {_USE_FLOAT64}, or subtract an offset."
        )
