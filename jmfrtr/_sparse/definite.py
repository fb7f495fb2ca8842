"""What the factors of a sparse Hessian, or of JᵀJ, say about its inverse."""

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import if_any_lane
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    nonzero,
    power_of_two,
    pseudo_random,
    select,
)
from jmfrtr._sparse.factors import Factors
from jmfrtr._sparse.sparsity import Sparsity, diagonal_of, factorize, factorize_twofold, solve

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


def normal_inverse(sparsity: Sparsity, entries: Array, pinned: Array, wanted: Array) -> LinearMap:
    """v ↦ (JᵀJ)⁻¹v, good enough to precondition any J that the working precision can solve with.

    JᵀJ has the square of J's condition number, so where that matters it is formed and factorized in
    twice the precision. The `pinned` variables get a curvature in place of rows that are left out.
    """
    scale = 1 / power_of_two(jnp.sqrt(nonzero(diagonal_of(sparsity, entries))))
    entries, shift = entries * scale[sparsity.structure.columns], pinned.astype(scale.dtype)
    plain, is_regular = regular_factors(sparsity, entries, jnp.ones_like(pinned), shift)

    def twofold() -> Factors:
        guard = 4 * epsilon(scale) ** 2
        finer = factorize_twofold(sparsity, entries, shift + guard)
        return select(is_regular, plain, finer)

    factors = if_any_lane(wanted & ~is_regular, twofold, plain)
    return lambda v: scale * solve(sparsity, factors, scale * v)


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
