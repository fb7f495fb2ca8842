"""The Lanczos process, in the inner product of a preconditioner if there is one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._plumbing.hints import computed_once
from jmfrtr._plumbing.loops import by_platform, while_loop
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    masked,
    matmul,
    nonzero,
    norm,
    row,
    select,
    with_row,
)
from jmfrtr._steps.tridiagonal import Tridiagonal

BLOCK_ROWS = 8
# Up to this size the basis is complete. Beyond it, it holds about BASIS_ENTRIES numbers.
COMPLETE_BASIS = 256
BASIS_ENTRIES = 2**19


class Operator(NamedTuple):
    """v ↦ Bv, and v ↦ M⁻¹v for the norm of the trust region."""

    product: LinearMap
    precondition: LinearMap | None = None
    is_costly: bool = False  # a product costs more than a pass over the basis

    def restricted(self, free: Array) -> "Operator":
        precondition = self.precondition and masked(self.precondition, free)
        return self._replace(product=masked(self.product, free), precondition=precondition)


class Krylov(NamedTuple):
    """What the products have shown of B. It serves every radius."""

    basis: Array  # one vector q a row, from q₁ ∝ -M⁻¹g
    matrix: Tridiagonal  # QBQᵀ
    gradient_norm: Array  # in the M⁻¹-norm
    matrix_norm: Array  # the largest |α| + β, an estimate of ‖B‖
    nonconvex: Array


class Frontier(NamedTuple):
    """What the next Lanczos step starts from. Without a preconditioner there are no duals Mq.

    The step itself divides by the length, and reads the last q from the basis. That spares XLA
    three copies of a vector.
    """

    vector: Array
    dual: Array | None
    length: Array
    previous_dual: Array | None
    dual_basis: Array | None
    beta: Array
    schur: Array  # β²/d in LDLᵀ of T itself, whose pivots reveal negative curvature

    def normalised(self) -> tuple[Array, Array]:
        """q and Mq, or zeros if they are not finite."""

        def scaled(v: Array) -> Array:
            return computed_once(jnp.where(jnp.isfinite(self.length), v / nonzero(self.length), 0))

        q = scaled(self.vector)
        return q, q if self.dual is None else scaled(self.dual)


def basis_rows(n: int, max_lanczos: int) -> int:
    return min(max_lanczos, n if n <= COMPLETE_BASIS else min(max(BASIS_ENTRIES // n, 16), 128))


def empty_krylov(rows: int, like: Array) -> Krylov:
    zero, zeros = jnp.zeros((), like.dtype), jnp.zeros(rows, like.dtype)
    basis = jnp.zeros((rows, like.size), like.dtype)
    return Krylov(basis, Tridiagonal(zeros, zeros, jnp.int32(0)), zero, zero, jnp.bool_(False))


def is_complete(krylov: Krylov) -> bool:
    """Whether the basis can span the whole space."""
    rows, n = krylov.basis.shape
    return rows >= n


def _reorthogonalises(operator: Operator, krylov: Krylov) -> bool:
    """Without that, Lanczos finds the largest curvatures again and again."""
    return is_complete(krylov) or operator.is_costly


def _measured(
    operator: Operator, dual: Array, size: Array | None = None
) -> tuple[Array, Array | None, Array]:
    """M⁻¹·dual, its dual, and its length."""
    if operator.precondition is None:
        return dual, None, norm(dual, size=size)
    vector = operator.precondition(dual)
    return vector, dual, norm(dual, vector, size)


def _orthogonalised(v: Array, basis: Array, dual_basis: Array, k: Array) -> Array:
    """v without its parts along rows 0 to k.

    A CPU takes the rows in blocks, to skip those not yet in use. A GPU is better off with one.
    """

    def without_block(count: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, v = jnp.minimum(carry[0], len(basis) - count), carry[1]
        rows, duals = (
            lax.dynamic_slice_in_dim(whole, first, count, allow_negative_indices=False)
            for whole in (basis, dual_basis)
        )
        in_use = first + jnp.arange(count, dtype=jnp.int32) <= k
        return first + count, v - matmul(jnp.where(in_use, matmul(rows, v), 0), duals)

    def in_blocks(start: tuple[Array, Array]) -> tuple[Array, Array]:
        return while_loop(lambda c: c[0] <= k, functools.partial(without_block, BLOCK_ROWS), start)

    start, at_once = (jnp.int32(0), v), functools.partial(without_block, len(basis))
    return (
        by_platform(in_blocks, at_once, start) if len(basis) > 8 * BLOCK_ROWS else at_once(start)
    )[1]


def begin(
    operator: Operator, gradient: Array, krylov: Krylov, where: Array
) -> tuple[Krylov, Frontier]:
    """Start a new space from the gradient, reusing the buffers of the old one."""
    vector, dual, length = _measured(operator, -gradient)
    zero = jnp.zeros_like(length)
    matrix = krylov.matrix._replace(size=jnp.int32(0))
    emptied = Krylov(krylov.basis, matrix, length, zero, jnp.bool_(False))
    keeps_duals = dual is not None and _reorthogonalises(operator, krylov)
    dual_basis = jnp.zeros_like(krylov.basis) if keeps_duals else None
    previous_dual = None if dual is None else jnp.zeros_like(dual)
    frontier = Frontier(vector, dual, length, previous_dual, dual_basis, zero, zero)
    return select(where, emptied, krylov), frontier


def extend(
    operator: Operator, krylov: Krylov, frontier: Frontier, k: Array, unit: Array, where: Array
) -> tuple[Krylov, Frontier, Array]:
    """Add row k with one product, and say whether another can follow.

    `unit` is a curvature of a plausible size, to keep squares in range.
    """
    eps = epsilon(unit)
    q, dual = frontier.normalised()
    basis = with_row(krylov.basis, k, q, where)
    dual_basis = None if frontier.dual_basis is None else with_row(frontier.dual_basis, k, dual)

    product = operator.product(q)
    alpha = dot(q, product)
    previous = frontier.previous_dual
    previous = row(basis, jnp.maximum(k - 1, 0)) if previous is None else previous
    rest = alpha * dual - frontier.beta * previous - product
    if _reorthogonalises(operator, krylov):
        rest = _orthogonalised(
            computed_once(rest), basis, basis if dual_basis is None else dual_basis, k
        )
    local_norm = jnp.abs(alpha) + frontier.beta
    size = jnp.where(local_norm > 0, local_norm, unit)
    vector, next_dual, length = _measured(operator, rest, size)

    # A first product that is not finite leaves a linear model, hence a gradient step.
    finite = jnp.isfinite(alpha) & jnp.isfinite(length)
    added = where & (finite | (k == 0))
    alpha = jnp.where(finite, alpha, 0)
    beta = jnp.where(finite & (length > 4 * eps * local_norm), length, 0)
    matrix_norm = jnp.maximum(krylov.matrix_norm, jnp.abs(alpha) + beta)
    # The shift keeps rounding errors in a singular T from passing for negative curvature.
    pivot = alpha + 16 * eps * matrix_norm - frontier.schur
    matrix = Tridiagonal(
        with_row(krylov.matrix.alpha, k, alpha, where),
        with_row(krylov.matrix.beta, k, beta, where),
        jnp.where(added, k + 1, krylov.matrix.size),
    )
    krylov = krylov._replace(
        basis=basis,
        matrix=matrix,
        matrix_norm=jnp.where(added, matrix_norm, krylov.matrix_norm),
        nonconvex=krylov.nonconvex | (added & (pivot < 0)),
    )
    previous_dual = None if next_dual is None else dual
    schur = beta * (beta / nonzero(pivot))
    frontier = Frontier(vector, next_dual, length, previous_dual, dual_basis, beta, schur)
    return krylov, frontier, where & (beta > 0)
