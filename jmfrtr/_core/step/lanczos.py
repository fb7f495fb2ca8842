"""The Lanczos process, in the inner product of a preconditioner if there is one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.step.tridiagonal import Elimination, Tridiagonal, eliminate, no_rows
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    masked,
    nonzero,
    norm,
    row,
    with_row,
)

# These fix the shape of a stored state. Up to the first size the basis can span the whole space.
COMPLETE_BASIS = 256
BASIS_ENTRIES = 2**19
ROUNDING = 16  # in units of ε‖B‖: a negative curvature that rounding in a singular T can fake


class Operator(NamedTuple):
    product: LinearMap  # v ↦ Bv
    precondition: LinearMap | None = None  # v ↦ M⁻¹v, where lengths are measured by M
    work: int = 0  # a rough count of the arithmetic in a product

    def restricted(self, free: Array) -> "Operator":
        precondition = self.precondition and masked(self.precondition, free)
        return self._replace(product=masked(self.product, free), precondition=precondition)


class Krylov(NamedTuple):
    """What the products have shown of B."""

    basis: Array  # Q, one vector a row
    matrix: Tridiagonal  # T = QBQᵀ
    start_norm: Array  # of the vector that the space grew from, in the M⁻¹-norm
    matrix_norm: Array  # the largest |α| + β, an estimate of ‖B‖

    @property
    def is_complete(self) -> bool:
        return self.basis.shape[0] >= self.basis.shape[1]


class Duals(NamedTuple):
    """Mq for the vectors q of a preconditioned process, since M itself is not at hand."""

    next: Array
    last: Array
    basis: Array | None


class Lanczos(NamedTuple):
    krylov: Krylov
    vector: Array  # the next q
    duals: Duals | None
    elimination: Elimination  # of the systems that decide when to stop
    going: Array


def basis_rows(n: int, max_lanczos: int) -> int:
    return min(max_lanczos, n if n <= COMPLETE_BASIS else min(max(BASIS_ENTRIES // n, 16), 128))


def empty_krylov(rows: int, like: Array) -> Krylov:
    zero, zeros = jnp.zeros((), like.dtype), jnp.zeros(rows, like.dtype)
    basis = jnp.zeros((rows, like.size), like.dtype)
    return Krylov(basis, Tridiagonal(zeros, zeros, jnp.int32(0)), zero, zero)


def _reorthogonalizes(operator: Operator, krylov: Krylov) -> bool:
    """Without it Lanczos finds the largest curvatures again and again, which wastes products."""
    return krylov.is_complete or operator.work >= krylov.basis.size


def _normalized(
    operator: Operator, dual: Array, size: Array | None = None
) -> tuple[Array, Array, Array]:
    """q ∝ M⁻¹·dual, Mq, and the length divided out. Both are zero if that is not finite."""
    vector = dual if operator.precondition is None else operator.precondition(dual)
    length = norm(dual, None if operator.precondition is None else vector, size)
    q, dual = (jnp.where(jnp.isfinite(length), v / nonzero(length), 0) for v in (vector, dual))
    return q, dual, length


def begin(operator: Operator, start: Array, buffers: Krylov, shifts: int, wanted: Array) -> Lanczos:
    """An empty space that will grow from M⁻¹·start, and eliminate this many shifted systems."""
    vector, dual, length = _normalized(operator, start)
    matrix = buffers.matrix._replace(size=jnp.int32(0))
    krylov, duals = Krylov(buffers.basis, matrix, length, jnp.zeros_like(length)), None
    if operator.precondition is not None:
        basis = jnp.zeros_like(krylov.basis) if _reorthogonalizes(operator, krylov) else None
        duals = Duals(dual, jnp.zeros_like(dual), basis)
    elimination = no_rows(len(krylov.basis), jnp.zeros(shifts, start.dtype))
    return Lanczos(krylov, vector, duals, elimination, wanted)


def grow(
    operator: Operator,
    start: Lanczos,
    shifts: Callable[[Array], Array],
    b: Array,
    wants_more: Callable[[Array, Elimination, Array], Array],
) -> Lanczos:
    """Add a row for each product, and solve (T + λI)h = b·e₁ on the way for λ in `shifts(‖B‖)`.

    `wants_more` gets the number of rows, the solutions, and their residuals in the whole space.
    """

    def add_row(old: Lanczos) -> Lanczos:
        (basis, (alphas, betas, k), _, matrix_norm), q, duals = old[:3]
        above = jnp.maximum(k - 1, 0)
        basis, beta_above = with_row(basis, k, q), jnp.where(k > 0, row(betas, above), 0)
        dual, last, dual_basis = (q, row(basis, above), basis) if duals is None else duals
        if duals is not None and dual_basis is not None:
            dual_basis = with_row(dual_basis, k, dual)

        product = operator.product(q)
        # A product that is not finite counts as zero, so at worst the step follows the gradient.
        is_finite = jnp.isfinite(alpha := dot(q, product))
        rest = alpha * dual - beta_above * last - product
        if dual_basis is not None and _reorthogonalizes(operator, old.krylov):
            in_use = jnp.arange(len(basis), dtype=jnp.int32) <= k
            rest -= matmul(jnp.where(in_use, matmul(basis, rest), 0), dual_basis)
        size = jnp.abs(alpha) + beta_above
        vector, next_dual, beta = _normalized(operator, rest, jnp.where(size > 0, size, b))
        alpha = jnp.where(is_finite, alpha, 0)
        # A rest that is only rounding error means that B maps the space into itself.
        beta = jnp.where(jnp.isfinite(beta) & (beta > 4 * epsilon(b) * size), beta, 0)

        matrix = Tridiagonal(with_row(alphas, k, alpha), with_row(betas, k, beta), k + 1)
        matrix_norm = jnp.maximum(matrix_norm, jnp.abs(alpha) + beta)
        krylov = Krylov(basis, matrix, old.krylov.start_norm, matrix_norm)
        right = jnp.where(k == 0, b, 0)
        elimination = eliminate(old.elimination, shifts(matrix_norm), k, alpha, beta_above, right)
        going = (
            (beta > 0)
            & (k + 1 < len(basis))
            & wants_more(k + 1, elimination, beta * elimination.lengths)
        )
        duals = duals and Duals(next_dual, dual, dual_basis)
        return Lanczos(krylov, vector, duals, elimination, going)

    return while_loop(lambda lanczos: lanczos.going, add_row, start)


def can_grow(krylov: Krylov) -> Array:
    return (last_beta(krylov) > 0) & (krylov.matrix.size < len(krylov.basis))


def last_beta(krylov: Krylov) -> Array:
    return row(krylov.matrix.beta, jnp.maximum(krylov.matrix.size - 1, 0))
