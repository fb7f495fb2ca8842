"""What a run remembers for the stopping tests. `_stopping/evidence.py` keeps it up to date.

A new field also needs a place in `_entry/stored.py`, or `Solver` forgets it between steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.vectors import epsilon, largest


class Progress(NamedTuple):
    start_size: Array  # ‖x0‖∞
    widest: Array  # the largest ‖x‖∞ so far
    first_value: Array
    first_gradient: Array
    least_gradient: Array  # since f last fell by more than its rounding error
    peak_curvature: Array
    failures: Array  # noisy or rejected steps since the last progress
    noisy: Array  # those of them that rounding errors decided
    tail_steps: Array  # grows along a tail like that of e⁻ᵗ, and is halved towards a minimizer
    leader: Array  # the variable that grew most in the last step along a tail
    at_floor: Array  # the gradient has been as small as rounding x makes it
    left_saddle: Array  # and has taken no Newton step since


def no_progress(x: Array, fun: Array) -> Progress:
    size, zero, no = largest(x), jnp.zeros((), x.dtype), jnp.bool_(False)
    none = jnp.int32(0)
    return Progress(size, size, fun, zero, zero, zero, none, none, none, none, no, no)


def typical_size(widest: Array) -> Array:
    """The size to assume for a variable that is near zero: 1, unless all have stayed smaller."""
    return jnp.where(widest > epsilon(widest) ** 2, jnp.minimum(widest, 1), 1)
