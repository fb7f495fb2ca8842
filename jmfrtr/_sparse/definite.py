"""What the factors of a sparse Hessian, or of JᵀJ, say about its inverse."""

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.vectors import dot, epsilon, pseudo_random
from jmfrtr._sparse.factors import Factors
from jmfrtr._sparse.sparsity import Sparsity, diagonal_of, factorize, solve

REGULAR = 100  # in units of ε and of the diagonal: the least curvature that is surely not zero


def regular_factors(
    sparsity: Sparsity, entries: Array, free: Array, shift: Array | float = 0.0
) -> tuple[Factors, Array]:
    """Those of the matrix on the `free` variables, and whether it is clearly definite."""
    scale = free.astype(entries.dtype)
    factors = factorize(sparsity, entries, scale, 1 - scale + shift)
    # One step of inverse iteration finds the least curvature on a unit diagonal.
    diagonal = scale * jnp.abs(diagonal_of(sparsity, entries))
    z = jnp.sqrt(diagonal) * pseudo_random(diagonal)
    v = solve(sparsity, factors, z)
    is_curved = dot(v, z) >= REGULAR * epsilon(z) * dot(v, diagonal * v)
    return factors, is_curved & jnp.all(factors.pivots > 0)


def inverse_diagonal(sparsity: Sparsity, entries: Array, free: Array) -> Array:
    """NaN unless the matrix is regular, and 0 for a variable that is not free.

    It is the gradient of log det by the diagonal, so autodiff gives Takahashi's recurrence.
    """

    def log_determinant(shift: Array) -> tuple[Array, Array]:
        factors, is_regular = regular_factors(sparsity, entries, free, shift)
        return jnp.sum(jnp.log(factors.pivots)), is_regular

    zeros = jnp.zeros(free.size, entries.dtype)
    diagonal, is_regular = jax.grad(log_determinant, has_aux=True)(zeros)
    return jnp.where(free, jnp.where(is_regular, diagonal, jnp.nan), 0)
