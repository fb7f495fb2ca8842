"""A diagonal scaling of the variables, for Hessians whose rows differ vastly in size.

Lanczos resolves curvatures only down to ε‖B‖, and would leave the soft variables where they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._vectors import LinearMap, epsilon, largest, nonzero, pseudo_random

MAX_SIZE = 2**15  # beyond this, the scale's memory traffic would slow every product
PRODUCTS_PER_SWEEP = 3
MAX_SWEEPS = 8
WORTHWHILE_SPREAD = 30.0


class Scaling(NamedTuple):
    scale: Array  # the trust region bounds ‖s/scale‖; the largest entry is 1
    checked_at: Array  # the iteration of the last check
    changes: Array


class Equilibration(NamedTuple):
    scale: Array
    curvature: Array  # the size of the rows of the scaled Hessian
    changed: Array
    products: Array


def first_scaling(x0: Array, relative: bool) -> Scaling | None:
    if not 1 < x0.size <= MAX_SIZE:
        return None
    scale = jnp.ones_like(x0)
    if relative:  # a start of zero, or next to it, says nothing of a variable's size
        sizes = jnp.abs(x0) / nonzero(largest(x0))
        scale = jnp.where(sizes > epsilon(x0), sizes, scale)
    return Scaling(scale, jnp.int32(-1), jnp.int32(0))


def equilibrate(product: LinearMap, scale: Array, where: Array) -> Equilibration:
    """Ruiz's iteration on diag(scale)·B·diag(scale), with row sizes sampled by random products.

    It stops after one sweep, and changes nothing, if the rows are alike already.
    """

    def sample(carry: tuple[Equilibration, Array, Array]) -> tuple[Equilibration, Array, Array]:
        old, rows, _ = carry
        image = old.scale * product(old.scale * pseudo_random(scale, old.products + 1))
        rows = jnp.maximum(rows, jnp.abs(image))
        products = old.products + 1
        swept = products % PRODUCTS_PER_SWEEP == 0

        top = largest(rows)
        least = jnp.min(jnp.where(rows > 0, rows, top))
        enough = jnp.where(old.changed, 4.0, WORTHWHILE_SPREAD).astype(top.dtype)
        improves = swept & jnp.isfinite(top) & (top > enough**2 * least)
        # A row of zeros says nothing, and is treated like the smallest one.
        corrected = old.scale / jnp.sqrt(nonzero(jnp.maximum(rows, least)))
        widest = largest(corrected)
        corrected = jnp.maximum(corrected / widest, epsilon(scale) ** 2)
        new = Equilibration(
            scale=jnp.where(improves, corrected, old.scale),
            curvature=jnp.where(improves, 1 / widest / widest, old.curvature),
            changed=old.changed | improves,
            products=products,
        )
        going = ~swept | (improves & (products < MAX_SWEEPS * PRODUCTS_PER_SWEEP))
        return new, jnp.where(swept, 0, rows), going

    start = Equilibration(scale, jnp.ones((), scale.dtype), jnp.bool_(False), jnp.int32(0))
    return while_loop(lambda carry: carry[2], sample, (start, jnp.zeros_like(scale), where))[0]
