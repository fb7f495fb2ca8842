"""Matrix products that keep all the digits of their type."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._jaxprs import is_shaped_for_cpu

# An accelerator would otherwise round float32 to TF32 or bfloat16.
_in_full = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_on_cpu = functools.partial(jnp.matmul, precision=lax.Precision.DEFAULT)


def matmul(a: Array, b: Array) -> Array:
    # Not `by_platform`, since a program that is shaped for a CPU may still be exported.
    has_vector = min(a.ndim, b.ndim) == 1
    return _with_vector(a, b) if has_vector and not is_shaped_for_cpu() else _in_full(a, b)


@functools.partial(jax.jit, inline=True)
def _with_vector(a: Array, b: Array) -> Array:
    """A CPU always keeps the digits. If asked to, jaxlib 0.12.2 takes up to 20 times as long."""
    return lax.platform_dependent(a, b, cpu=_on_cpu, default=_in_full)
