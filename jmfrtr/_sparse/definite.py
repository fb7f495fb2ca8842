"""The inverse of a sparse Hessian or of JᵀJ, shifted until it is positive definite."""

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import epsilon, largest, dot, nonzero, pseudo_random
from jmfrtr._sparse import sparsity as matrices
from jmfrtr._sparse.factors import Factors
from jmfrtr._sparse.sparsity import Formed, Sparsity

GUARD = 16  # in units of ε and of the diagonal: the shift that lets a singular matrix through
REGULAR = 100  # in the same units: the least curvature that is surely not zero
FIRST_SHIFT, SHIFT_GROWTH, MAX_TRIES = 1e-3, 10.0, 30


def factorized(
    sparsity: Sparsity,
    entries: Array,
    scale: Array,
    shift: Array,
    usual: Array,
    old: Factors,
    wanted: Array,
) -> Factors:
    """With `shift`, or the first larger one that serves. `usual` is a shift that would matter."""
    diagonal = jnp.abs(matrices.diagonal_of(sparsity, entries)) * scale**2
    guard = GUARD * epsilon(scale) * jnp.where(diagonal > 0, diagonal, nonzero(largest(diagonal)))

    def attempt(carry: tuple[Factors, Array, Array, Array]) -> tuple[Factors, Array, Array, Array]:
        _, shift, tries, _ = carry
        # Rounding may be the cause of a failure, so the guard grows too.
        shifts = shift + guard * SHIFT_GROWTH ** tries.astype(shift.dtype)
        found = matrices.factorize(sparsity, entries, scale, shifts)
        fails = ~jnp.all(found.pivots > 0) & (tries < MAX_TRIES)
        return found, jnp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT * usual), tries + 1, fails

    start = old, shift, jnp.int32(0), wanted
    return while_loop(lambda carry: carry[3], attempt, start)[0]


def is_regular(sparsity: Sparsity, matrix: Formed, found: Factors) -> Array:
    """Whether the least curvature, on a unit diagonal, is well above rounding error."""
    diagonal = jnp.abs(matrices.diagonal_of(sparsity, matrix.entries)) * matrix.scale**2
    z = jnp.sqrt(diagonal) * pseudo_random(diagonal)
    v = matrices.solve(sparsity, found, z)
    is_curved = dot(v, z) > REGULAR * epsilon(z) * dot(v, diagonal * v)
    is_curved &= jnp.all((diagonal > 0) | (matrix.scale == 0))
    return is_curved & matrix.is_faithful & jnp.all(found.pivots > 0)


def inverse_diagonal(sparsity: Sparsity, matrix: Formed) -> Array:
    """NaN unless the matrix is regular, and 0 for a variable that is held.

    It is the gradient of log det by the diagonal, so autodiff gives Takahashi's recurrence.
    """

    def log_determinant(shift: Array) -> tuple[Array, Factors]:
        found = matrices.factorize(sparsity, matrix.entries, matrix.scale, shift)
        return jnp.sum(jnp.log(found.pivots)), found

    held = (matrix.scale == 0).astype(matrix.scale.dtype)
    diagonal, found = jax.grad(log_determinant, has_aux=True)(held)
    return jnp.where(is_regular(sparsity, matrix, found), matrix.scale**2 * diagonal, jnp.nan)
