"""Conjugate gradients, which carry an interior step on once the Lanczos basis is full.

They need no stored vectors. If they reach the boundary they stop there, which on a convex model
gives at least half of the best decrease. Units are those of `_tridiagonal`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import dot, nonzero
from jmfrtr._steps.lanczos import Operator


class Iterate(NamedTuple):
    step: Array  # s
    residual: Array  # r = -(g + Bs)
    direction: Array  # the last p
    preconditioned: Array | None  # M⁻¹r
    ratio: Array  # the next p is M⁻¹r + ratio·p; forming it first spares XLA a copy of p
    residual_squared: Array  # rᵀM⁻¹r
    step_squared: Array  # sᵀMs
    overlap: Array  # sᵀMp, for the next p
    direction_squared: Array  # pᵀMp, for the next p
    descent: Array  # -gᵀs
    curvature: Array  # sᵀBs
    products: Array
    interior: Array
    nonconvex: Array
    running: Array


def conjugate_gradients(
    operator: Operator, start: Iterate, unit: Array, tolerance: Array, max_products: Array
) -> Iterate:
    def iterate(old: Iterate) -> Iterate:
        z = old.residual if old.preconditioned is None else old.preconditioned
        direction = z + old.ratio * old.direction
        product = operator.product(direction)
        curvature = dot(direction, product) / unit
        finite = jnp.isfinite(curvature)
        room = jnp.maximum(1 - old.step_squared, 0)
        root = jnp.sqrt(old.overlap**2 + old.direction_squared * room)
        to_boundary = room / nonzero(old.overlap + root)
        leaves = finite & (old.residual_squared >= to_boundary * curvature)
        length = jnp.where(leaves, to_boundary, old.residual_squared / nonzero(curvature))
        length, curvature = jnp.where(finite, length, 0), jnp.where(finite, curvature, 0)

        residual = old.residual - (length / unit) * product
        z = residual if operator.precondition is None else operator.precondition(residual)
        residual_squared = dot(residual, z)
        ratio = residual_squared / old.residual_squared
        moved_overlap = old.overlap + length * old.direction_squared
        going = finite & ~leaves & (residual_squared > tolerance**2)
        return Iterate(
            step=old.step + length * direction,
            residual=residual,
            direction=direction,
            preconditioned=None if operator.precondition is None else z,
            ratio=ratio,
            residual_squared=residual_squared,
            step_squared=old.step_squared + length * (old.overlap + moved_overlap),
            overlap=ratio * moved_overlap,
            direction_squared=residual_squared + ratio**2 * old.direction_squared,
            descent=old.descent + length * old.residual_squared,
            curvature=old.curvature + length * (length * curvature),
            products=old.products + 1,
            interior=~leaves,
            nonconvex=curvature < 0,
            running=going & (old.products + 1 < max_products),
        )

    return while_loop(lambda iterate: iterate.running, iterate, start)
