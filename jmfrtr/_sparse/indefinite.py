"""Solve a sparse KKT system [[W, Jᵀ], [J, -E]], whose entries are at most about 1.

Without pivoting, both blocks need a regularization. Products then take it out again.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.krylov import refined
from jmfrtr._plumbing.vectors import LinearMap, epsilon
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


def solve(sparsity: Sparsity, found: Factors, product: LinearMap, right: Array) -> Array:
    precondition = functools.partial(matrices.solve, sparsity, found)
    return refined(product, precondition, right, epsilon(right) ** TOLERANCE, MAX_REFINEMENTS)


def solver(sparsity: Sparsity, product: LinearMap, like: Array) -> LinearMap:
    """For a matrix of any scale, and E = 0. A row of zeros gets a solution of zero."""
    entries = matrices.entries_of(sparsity, product, like)

    def balance(_: Array, scale: Array) -> Array:
        sums = scale * matrices.times(sparsity, jnp.abs(entries), scale)
        return jnp.where(sums > 0, scale / jnp.sqrt(sums), 0)

    scale = lax.fori_loop(0, BALANCING_SWEEPS, balance, jnp.ones_like(like))
    found = factorize(sparsity, entries, scale, (scale == 0).astype(like.dtype))
    return lambda b: scale * solve(sparsity, found, lambda v: scale * product(scale * v), scale * b)
