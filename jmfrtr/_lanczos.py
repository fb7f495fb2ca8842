"""The Lanczos process, in the inner product of a preconditioner if there is one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._tridiagonal import Tridiagonal
from jmfrtr._vectors import LinearMap, dot, epsilon, matmul, nonzero, norm, select, with_row


class Operator(NamedTuple):
    """v ↦ Bv, and v ↦ M⁻¹v for the norm of the trust region."""

    product: LinearMap
    precondition: LinearMap | None = None
    is_costly: bool = False  # a product costs more than a pass over the basis


class Krylov(NamedTuple):
    """What the products have shown of B. It serves every radius."""

    basis: Array  # one vector q a row, from q₁ ∝ -M⁻¹g
    matrix: Tridiagonal  # QBQᵀ
    gradient_norm: Array  # in the M⁻¹-norm
    matrix_norm: Array  # the largest |α| + β, an estimate of ‖B‖
    nonconvex: Array


class Frontier(NamedTuple):
    """What the next Lanczos step starts from. Without a preconditioner there are no duals Mq."""

    vector: Array
    dual: Array | None
    previous_dual: Array
    dual_basis: Array | None
    beta: Array
    schur: Array  # β²/d in LDLᵀ of T itself, whose pivots reveal negative curvature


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


def _normalise(
    operator: Operator, dual: Array, size: Array | None = None
) -> tuple[Array, Array | None, Array]:
    """The unit vector along M⁻¹·dual, its dual, and the length divided out. Zeros if not finite."""
    vector = None if operator.precondition is None else operator.precondition(dual)
    length = norm(dual, vector, size)

    def scaled(v: Array) -> Array:
        return jnp.where(jnp.isfinite(length), v / nonzero(length), 0)

    if vector is None:
        return scaled(dual), None, length
    return scaled(vector), scaled(dual), length


def begin(
    operator: Operator, gradient: Array, krylov: Krylov, where: Array
) -> tuple[Krylov, Frontier]:
    """Start a new space from the gradient, reusing the buffers of the old one."""
    vector, dual, length = _normalise(operator, -gradient)
    zero = jnp.zeros_like(length)
    matrix = krylov.matrix._replace(size=jnp.int32(0))
    emptied = Krylov(krylov.basis, matrix, length, zero, jnp.bool_(False))
    keeps_duals = dual is not None and _reorthogonalises(operator, krylov)
    dual_basis = jnp.zeros_like(krylov.basis) if keeps_duals else None
    frontier = Frontier(vector, dual, jnp.zeros_like(vector), dual_basis, zero, zero)
    return select(where, emptied, krylov), frontier


def extend(
    operator: Operator, krylov: Krylov, frontier: Frontier, k: Array, unit: Array, where: Array
) -> tuple[Krylov, Frontier, Array]:
    """Add row k with one product, and say whether another can follow.

    `unit` is a curvature of a plausible size, to keep squares in range.
    """
    eps = epsilon(unit)
    q = frontier.vector
    dual = q if frontier.dual is None else frontier.dual
    basis = with_row(krylov.basis, k, q, where)
    dual_basis = None if frontier.dual_basis is None else with_row(frontier.dual_basis, k, dual)

    product = operator.product(q)
    alpha = dot(q, product)
    rest = alpha * dual - frontier.beta * frontier.previous_dual - product
    if _reorthogonalises(operator, krylov):
        overlap = jnp.where(jnp.arange(len(basis), dtype=jnp.int32) <= k, matmul(basis, rest), 0)
        rest -= matmul(overlap, basis if dual_basis is None else dual_basis)
    local_norm = jnp.abs(alpha) + frontier.beta
    next_q, next_dual, beta = _normalise(
        operator, rest, jnp.where(local_norm > 0, local_norm, unit)
    )

    # A first product that is not finite leaves a linear model, hence a gradient step.
    finite = jnp.isfinite(alpha) & jnp.isfinite(beta)
    added = where & (finite | (k == 0))
    alpha = jnp.where(finite, alpha, 0)
    beta = jnp.where(finite & (beta > 4 * eps * local_norm), beta, 0)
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
    frontier = Frontier(next_q, next_dual, dual, dual_basis, beta, beta * (beta / nonzero(pivot)))
    return krylov, frontier, where & (beta > 0)
