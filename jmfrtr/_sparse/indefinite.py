"""Solve a sparse KKT system [[W, Jᵀ], [J, -E]], whose entries are at most about 1.

Without pivoting, both blocks need a regularization. Products then take it out again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, matmul, nonzero, norm, with_row
from jmfrtr._sparse import sparsity as matrices
from jmfrtr._sparse.factors import Factors
from jmfrtr._sparse.sparsity import Sparsity

MAX_REFINEMENTS = 10
BALANCING_SWEEPS = 6  # of Ruiz's iteration
# As powers of ε: the regularizations of W and of E, and the residual to reach.
ON_VARIABLES, ON_MULTIPLIERS, TOLERANCE = 0.7, 0.75, 0.625


def factorize(sparsity: Sparsity, entries: Array, scale: Array, diagonal: Array) -> Factors:
    eps, is_variable = epsilon(diagonal), jnp.arange(diagonal.size) < sparsity.variables
    diagonal += jnp.where(is_variable, eps**ON_VARIABLES, -(eps**ON_MULTIPLIERS)).astype(
        diagonal.dtype
    )
    return matrices.factorize(sparsity, entries, scale, diagonal)


def has_right_inertia(sparsity: Sparsity, found: Factors) -> Array:
    negative = jnp.sum(found.pivots < 0, dtype=jnp.int32)
    return (negative == sparsity.shape[0] - sparsity.variables) & jnp.isfinite(found.pivots).all()


class _Refining(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # of the directions, orthonormal
    count: Array
    going: Array


def solve(sparsity: Sparsity, found: Factors, product: LinearMap, right: Array) -> Array:
    """By generalized conjugate residuals, with the factors as the preconditioner."""
    size = norm(right)

    def refine(old: _Refining) -> _Refining:
        direction = matrices.solve(sparsity, found, old.residual)
        image = product(direction)
        shares = matmul(old.images, image)
        image, direction = (
            image - matmul(shares, old.images),
            direction - matmul(shares, old.directions),
        )
        length = norm(image)
        image, direction = (jnp.where(length > 0, v / length, 0) for v in (image, direction))
        step = dot(image, old.residual)
        residual = old.residual - step * image
        going = (norm(residual) > epsilon(right) ** TOLERANCE) & (old.count + 1 < MAX_REFINEMENTS)
        directions = with_row(old.directions, old.count, direction)
        images = with_row(old.images, old.count, image)
        x = old.x + step * direction
        return _Refining(x, residual, directions, images, old.count + 1, going & (step != 0))

    rows = jnp.zeros((MAX_REFINEMENTS, right.size), right.dtype)
    start = _Refining(rows[0], right / nonzero(size), rows, rows, jnp.int32(0), size > 0)
    end = while_loop(lambda now: now.going, refine, start)
    return size * end.x


def solver(sparsity: Sparsity, product: LinearMap, like: Array) -> LinearMap:
    """For a matrix of any scale, and E = 0. A row of zeros gets a solution of zero."""
    entries = matrices.entries_of(sparsity, product, like)

    def balance(_: Array, scale: Array) -> Array:
        sums = scale * matrices.times(sparsity, jnp.abs(entries), scale)
        return jnp.where(sums > 0, scale / jnp.sqrt(sums), 0)

    scale = lax.fori_loop(0, BALANCING_SWEEPS, balance, jnp.ones_like(like))
    found = factorize(sparsity, entries, scale, (scale == 0).astype(like.dtype))
    return lambda b: scale * solve(sparsity, found, lambda v: scale * product(scale * v), scale * b)
