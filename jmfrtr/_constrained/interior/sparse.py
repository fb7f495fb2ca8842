"""H, J and Newton's system of a large problem, from coloured products."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.kkt import Algebra, Solver
from jmfrtr._constrained.interior.matrices import Sparse
from jmfrtr._plumbing.vectors import LinearMap, epsilon
from jmfrtr._sparse import indefinite
from jmfrtr._sparse.factors import Factors, no_factors
from jmfrtr._sparse.sparsity import Sparsity, formed


def sparse_matrices(
    sparsity: Sparsity, product: LinearMap, like: Array
) -> tuple[Sparse, Sparse, Algebra, Array]:
    """J, H, their algebra, and whether they are whole. `product` is that of [[H, Jᵀ], [J, 0]]."""
    (rows, columns), n, split = sparsity.structure[:2], sparsity.variables, sparsity.of_variables
    (entries, is_faithful), m = formed(sparsity, product, like), like.size - n
    low, high = jnp.maximum(rows, columns), jnp.minimum(rows, columns)
    jacobian = Sparse(entries[split:], low[split:] - n, high[split:], (m, n))
    low, high, own = low[:split], high[:split], entries[:split]
    both = jnp.concatenate([own, jnp.where(low == high, 0, own)])
    hessian = Sparse(both, jnp.concatenate([low, high]), jnp.concatenate([high, low]), (n, n))

    def algebra(scale: Array, compliance: Array) -> Solver:
        eps = epsilon(scale)

        def attempt(diagonal: Array) -> tuple[Factors, Array]:
            found = indefinite.factorize(
                sparsity, entries, scale, jnp.append(diagonal, -compliance)
            )
            return found, indefinite.has_right_inertia(sparsity, found)

        def solve(found: Factors, diagonal: Array, right: Array) -> Array:
            # The two terms of rounding size admit redundant constraints and flat directions.
            whole = jnp.append(diagonal + 8 * eps, -compliance - eps**0.75)
            return indefinite.solve(
                sparsity, found, lambda v: scale * product(scale * v) + whole * v, right
            )

        return Solver(no_factors(sparsity.structure.schedule, like.dtype), attempt, solve, solve)

    return jacobian, hessian, algebra, is_faithful
