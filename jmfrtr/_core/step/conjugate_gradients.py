"""Conjugate gradients for Bs = b, which need no stored basis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.step.lanczos import Operator
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot


class Iterate(NamedTuple):
    step: Array  # s
    residual: Array  # r = b - Bs
    preconditioned: Array | None  # M⁻¹r
    direction: Array  # the last p
    ratio: Array  # the next p is M⁻¹r + ratio·p; forming it first spares XLA a copy of p
    residual_squared: Array  # rᵀM⁻¹r
    step_squared: Array  # sᵀMs
    overlap: Array  # sᵀMp, for the next p
    direction_squared: Array  # pᵀMp, for the next p
    curvature: Array  # pᵀBp, for the last p
    largest: Array  # the largest pᵀBp / pᵀMp, an estimate of ‖B‖
    least: Array  # the least size of that quotient
    descent: Array  # bᵀs
    products: Array
    blocked: Array  # the last p was not taken, and is the next p too
    going: Array


def conjugate_gradients(
    operator: Operator,
    start: Iterate,
    radius: float | None,
    tolerance: Array | float,
    max_products: Array | int,
) -> Iterate:
    """Stop short of a step that would leave the radius, or whose curvature is not positive.

    With no radius they only solve, and B may be indefinite.
    """

    def iterate(old: Iterate) -> Iterate:
        z = old.residual if old.preconditioned is None else old.preconditioned
        direction = z + old.ratio * old.direction
        product = operator.product(direction)
        curvature = dot(direction, product)
        length = old.residual_squared / curvature
        overlap = old.overlap + length * old.direction_squared
        step_squared = old.step_squared + length * (old.overlap + overlap)
        moves = jnp.isfinite(length)
        if radius is not None:
            moves = (curvature > 0) & (step_squared <= radius**2)
        length = jnp.where(moves, length, 0)

        residual = old.residual - length * product
        z = residual if operator.precondition is None else operator.precondition(residual)
        squared = jnp.where(moves, dot(residual, z), old.residual_squared)
        ratio = squared / old.residual_squared
        return Iterate(
            step=old.step + length * direction,
            residual=residual,
            preconditioned=None if operator.precondition is None else z,
            direction=direction,
            ratio=ratio,
            residual_squared=squared,
            step_squared=jnp.where(moves, step_squared, old.step_squared),
            overlap=jnp.where(moves, ratio * overlap, old.overlap),
            direction_squared=jnp.where(moves, squared, 0) + ratio**2 * old.direction_squared,
            curvature=curvature,
            largest=jnp.fmax(old.largest, curvature / old.direction_squared),
            least=jnp.fmin(old.least, jnp.abs(curvature) / old.direction_squared),
            descent=old.descent + length * old.residual_squared,
            products=old.products + 1,
            blocked=~moves & jnp.isfinite(curvature),
            going=moves & (squared > tolerance**2) & (old.products + 1 < max_products),
        )

    return while_loop(lambda iterate: iterate.going, iterate, start)


def from_zero(operator: Operator, b: Array, wanted: Array) -> Iterate:
    z = None if operator.precondition is None else operator.precondition(b)
    squared, zeros = dot(b, b if z is None else z), jnp.zeros_like(b)
    zero = jnp.zeros_like(squared)
    return Iterate(
        step=zeros,
        residual=b,
        preconditioned=z,
        direction=zeros,
        ratio=zero,
        residual_squared=squared,
        step_squared=zero,
        overlap=zero,
        direction_squared=squared,
        curvature=zero,
        largest=zero,
        least=zero + jnp.inf,
        descent=zero,
        products=jnp.int32(0),
        blocked=jnp.bool_(False),
        going=wanted,
    )
