"""A diagonal scaling of the variables, for Hessians whose rows differ vastly in size.

Lanczos resolves curvatures only down to ε‖B‖, and would leave the soft variables where they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MAX_SIZE = 2**15  # beyond this, the scale's memory traffic would slow every product


class Scaling(NamedTuple):
    scale: Array  # the trust region bounds ‖s/scale‖
    checked_at: Array  # the iteration of the last check
    changes: Array


def first_scaling(x0: Array) -> Scaling | None:
    if not 1 < x0.size <= MAX_SIZE:
        return None
    return Scaling(jnp.ones_like(x0), jnp.int32(-1), jnp.int32(0))
