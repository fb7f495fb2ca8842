"""The direction of least curvature, by solving Bs = z for a fixed pseudo-random z.

The residual keeps z's share of every direction of negative curvature, which is about 1/√n. So the
solve either meets such a direction, or shows by a much smaller residual that there is none. Its
solution is then one step of inverse iteration, and leans towards the least curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.step import lanczos
from jmfrtr._core.step.conjugate_gradients import conjugate_gradients, from_zero
from jmfrtr._core.step.lanczos import ROUNDING, Operator
from jmfrtr._core.step.tridiagonal import Elimination
from jmfrtr._plumbing.vectors import epsilon, nonzero, norm

MISS = 0.02  # the residual in units of 1/√n, and so about the chance of overlooking a direction


class Curvature(NamedTuple):
    direction: Array  # of length 1 in the trust region's norm
    least: Array  # the curvature along it
    largest: Array  # an estimate of ‖B‖
    products: Array
    is_certain: Array  # the solve reached its tolerance, so a softer direction is unlikely


def least_curvature(
    operator: Operator, z: Array, tolerated: Array | float, max_products: int, room: Array
) -> Curvature:
    """The search passes over negative curvatures down to -`tolerated`. It may have no `room`."""
    tolerance, rows = MISS * z.size**-0.5, min(z.size, max_products)
    if lanczos.basis_rows(z.size, max_products) < rows:
        return _without_a_basis(operator, z, tolerance, jnp.minimum(max_products, room))
    one = jnp.ones((), z.dtype)

    def shift(matrix_norm: Array) -> Array:
        return (tolerated + ROUNDING * epsilon(z) * matrix_norm)[None]

    def wants_more(rows: Array, elimination: Elimination, residuals: Array) -> Array:
        return (residuals[0] > tolerance) & (rows < room)

    start = lanczos.begin(operator, z, lanczos.empty_krylov(rows, z), 1, room > 0)
    krylov, _, _, elimination, _ = lanczos.grow(operator, start, shift, one, wants_more)
    pivot, last_entry, direction, solution = (part[..., 0] for part in elimination)
    h = jnp.where(pivot > 0, solution, direction)
    length = nonzero(norm(h))
    least = (
        jnp.where(pivot > 0, solution[0], pivot) / length / length - shift(krylov.matrix_norm)[0]
    )
    products, direction = krylov.matrix.size, matmul(h / length, krylov.basis)
    is_certain = (products > 0) & (lanczos.last_beta(krylov) * last_entry <= tolerance)
    return Curvature(direction, least, krylov.matrix_norm, products, is_certain)


def _without_a_basis(
    operator: Operator, z: Array, tolerance: float, max_products: Array
) -> Curvature:
    z /= nonzero(norm(z, operator.precondition and operator.precondition(z)))
    start = from_zero(operator, z, max_products > 0)
    end = conjugate_gradients(operator, start, jnp.inf, tolerance, max_products)
    squared = nonzero(jnp.where(end.blocked, end.direction_squared, end.step_squared))
    direction = jnp.where(end.blocked, end.direction, end.step) / jnp.sqrt(squared)
    least = jnp.where(end.blocked, end.curvature, end.descent) / squared
    size, is_certain = (
        jnp.maximum(end.largest, jnp.abs(least)),
        end.residual_squared <= tolerance**2,
    )
    return Curvature(direction, least, size, end.products, is_certain & (end.products > 0))
