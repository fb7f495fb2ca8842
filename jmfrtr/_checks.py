"""Checks of single arguments. Each error names the argument and the fix."""

import inspect
import math
import numbers
import os
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The first two size a buffer outright. The others are cut to the size of the problem, and only
# have to fit the loop's 32-bit counters.
LIMITS = {
    "history": 10**8,
    "filter_capacity": 10**7,
    "max_lanczos": 2**31 - 1,
    "saddle_probe": 2**31 - 1,
    "lanes": 2**31 - 1,
    "population": 2**14,
}
MAX_FILTER_ENTRIES = 2**32


def warn(message: str) -> None:
    """A warning that points at the line which called this package."""
    package = os.path.dirname(__file__) + os.sep
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((i for i, file in enumerate(files, 1) if not file.startswith(package)), 1)
    warnings.warn(message, stacklevel=level)


def function(name: str, value: Any, *, optional: bool = False) -> None:
    if not (callable(value) or (optional and value is None)):
        raise TypeError(f"`{name}` must be a function{' or None' * optional}; got {value!r}.")


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be a Python True or False; got {value!r}.")


def count(name: str, value: Any, *, least: int) -> None:
    """An integer that fixes a shape, and so cannot be traced."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a Python integer, and not traced; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    if int(value) > LIMITS[name]:
        raise ValueError(f"`{name}` must be at most {LIMITS[name]}; got {value}.")


def filter_fits(capacity: int, size: int) -> None:
    """The presets' capacities pass at any size."""
    if capacity > 32 and capacity > (most := max(32, MAX_FILTER_ENTRIES // size)):
        raise ValueError(
            f"`filter_capacity` must be at most {most} for {size} variables; got {capacity}."
        )


def _scalar(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> Any:
    """A real scalar, as a Python float or a tracer. A tracer's value cannot be checked."""
    if type(value) not in (int, float):
        is_array = isinstance(value, jax.Array | np.ndarray | np.generic) and value.shape == ()
        if not (is_array and jnp.isdtype(value.dtype, ("integral", "real floating"))):
            raise TypeError(f"`{name}` must be a real scalar, {wanted}; got {value!r}.")
        if isinstance(value, jax.core.Tracer):
            return value
    if not holds(float(value)):
        raise ValueError(f"`{name}` must be {wanted}; got {value}.")
    return float(value)


def tolerance(name: str, value: Any) -> Any:
    return _scalar(name, value, lambda v: v >= 0, "at least 0, or None for the default")


def radius(value: Any) -> Any:
    return _scalar("radius", value, lambda v: 0 < v < math.inf, "positive and finite")


def target(value: Any) -> Any:
    return _scalar("target", value, lambda v: not math.isnan(v), "a value of f")


def lanes(value: Any) -> int | None:
    if value is None:
        return None
    count("lanes", value, least=1)
    return int(value)


def key(value: Any) -> jax.Array:
    """One random key, which may be in the older form of raw data."""
    if getattr(value, "dtype", None) == np.uint32 and value.ndim == 1:
        value = jax.random.wrap_key_data(value)
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    if not (is_key and value.shape == ()):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {value!r}.")
    return value


def limit(name: str, value: Any, least: int = 0) -> Any:
    """Of iterations, evaluations or rounds."""
    if value is None:
        return None
    wanted = f"a whole number from {least}"
    value = _scalar(name, value, lambda v: v >= least and v.is_integer(), wanted)
    return np.int32(min(value, 2**31 - 1)) if isinstance(value, float) else value
