"""The dense inverse of [[W, Jᵀ], [J, -E]] and its inertia, for E > 0 and W ⪰ -I."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.elimination import symmetric_inverse
from jmfrtr._algebra.products import matmul
from jmfrtr._constrained.interior.kkt import Solver
from jmfrtr._plumbing.vectors import epsilon

# Up to this size plain operations are faster than LAPACK, since XLA makes one kernel of the run.
MAX_ELIMINATED = 24


def dense_solver(hessian: Array, jacobian: Array, scale: Array, compliance: Array) -> Solver:
    n = len(hessian)
    hessian = scale[:n, None] * hessian * scale[None, :n]
    jacobian = jacobian * scale[None, :n] * scale[n:, None]
    # This term and that of 8ε on the diagonal admit redundant constraints and flat directions.
    reduced = condensed(hessian, jacobian, compliance + epsilon(scale) ** 0.75)

    def attempt(diagonal: Array) -> tuple[Array, Array]:
        top = reduced.hessian + jnp.diag(diagonal)
        return inverse_with_inertia(top, reduced.jacobian, reduced.compliance)

    def solve(inverse: Array, diagonal: Array, right: Array) -> Array:
        first = reduced.solve(inverse, right)
        dx, dy = first[:n], first[n:]
        # One refinement takes those two terms out again.
        top = matmul(hessian, dx) + diagonal * dx + matmul(dy, jacobian)
        rest = right - jnp.concatenate([top, matmul(jacobian, dx) - compliance * dy])
        return first + reduced.solve(inverse, rest)

    blank = jnp.zeros((n + reduced.compliance.size,) * 2, scale.dtype)
    return Solver(blank, attempt, solve, lambda inverse, _, right: reduced.solve(inverse, right))


class Condensed(NamedTuple):
    """A system with fewer rows in J."""

    hessian: Array
    jacobian: Array
    compliance: Array
    solve: Callable[[Array, Array], Array]  # the whole system, by the inverse of this one


def condensed(hessian: Array, jacobian: Array, compliance: Array) -> Condensed:
    """Keep the 2n stiffest rows, and fold the others into W as JᵀE⁻¹J.

    That would lose W to rounding for a stiff row, but at most n of those are independent.
    """
    m, n = jacobian.shape
    if m <= 2 * n or n + m <= MAX_ELIMINATED:
        return Condensed(hessian, jacobian, compliance, matmul)
    kept = lax.top_k(-compliance, 2 * n)[1]
    folded = (1 / jnp.maximum(compliance, epsilon(compliance) ** 0.5)).at[kept].set(0)

    def solve(inverse: Array, right: Array) -> Array:
        top = right[:n] + matmul(folded * right[n:], jacobian)
        dx, of_kept = jnp.split(matmul(inverse, jnp.concatenate([top, right[n:][kept]])), [n])
        dy = folded * (matmul(jacobian, dx) - right[n:])
        return jnp.concatenate([dx, dy.at[kept].set(of_kept)])

    hessian += matmul(jacobian.T, folded[:, None] * jacobian)
    return Condensed(hessian, jacobian[kept], compliance[kept], solve)


def inverse_with_inertia(top: Array, jacobian: Array, compliance: Array) -> tuple[Array, Array]:
    """The inverse, and whether n eigenvalues are positive, so that W + JᵀE⁻¹J is definite."""
    n = len(top)
    matrix = jnp.block([[top, jacobian.T], [jacobian, -jnp.diag(compliance)]])
    if len(matrix) <= MAX_ELIMINATED:
        inverse, positive = symmetric_inverse(matrix)
        return inverse, positive == n
    # The inverse begins with (W + JᵀE⁻¹J)⁻¹, in which a negative eigenvalue would be below -1.
    inverse = jnp.linalg.inv(matrix)
    root = jnp.linalg.cholesky(inverse[:n, :n] + 0.5 * jnp.eye(n, dtype=top.dtype))
    return inverse, jnp.isfinite(root[-1, -1])
