"""A matrix-free solver for symmetric systems that may be singular, which estimates its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, nonzero, norm
from jmfrtr._sensitivity.conjugate_residuals import System, conjugate_residuals, normalized

MAX_ERROR = 0.03  # as a share of the solution
MAX_ROUNDS = 3


def is_negligible(leak: Array, b_size: Array, x_size: Array, inexactness: Array) -> Array:
    """Whether the part of b outside the range of a Hessian H can be put down to errors in both.

    The sizes are for ‖H‖ = 1. `inexactness` is ‖∇f‖/‖x‖ where H was taken: along a valley of
    minimizers, the null space is tilted by that much.
    """
    eps = epsilon(leak)
    most = jnp.fmin(eps**0.5 / 2 + 100 * inexactness, max(eps ** (1 / 3), 1e-3)) * b_size
    return leak <= jnp.fmin(16 * (eps + inexactness) * (b_size + x_size), most)


class _Round(NamedTuple):
    x: Array
    dual: Array
    r: Array
    in_null_space: Array  # r is
    settled: Array
    rounds: Array


def solve_symmetric(
    product: LinearMap,
    precondition: LinearMap | None,
    point: Array,
    gradient: Array,
    b: Array,
    sample: Array | None = None,
) -> Array:
    """An x with Ax = b, or NaN if none is found. A is the Hessian where f has this gradient.

    If b has a part in the null space of A, the method finds a least-squares solution. That is
    accepted only if it will meet no vectors but those like `sample`, and these are in A's range.
    """
    system = normalized(product, precondition, b)
    dual_norm, inexactness = system.dual_norm, system.inexactness(point, gradient)

    def solve(b: Array, where: Array) -> tuple[_Round, Array]:
        end = _refined(system, b, where)
        size = norm(end.x, end.dual)
        is_whole = is_negligible(dual_norm(end.r), jnp.ones_like(size), size, inexactness)
        # If x lies along curvatures near the rounding error, there may be lower ones that hide more
        # of it. And only a wide gap to those tells a singular A from an ill-conditioned one.
        gap = jnp.where(end.in_null_space, 300, 30).astype(b.dtype)
        has_gap = dot(end.x, b) >= gap * epsilon(b) * size**2
        return end, end.settled & has_gap & (is_whole | ~end.in_null_space)

    size = dual_norm(b)
    b = b / nonzero(size)
    end, solved = solve(b, size > 0)
    if sample is not None:
        other, is_in_range = solve(sample / nonzero(dual_norm(sample)), end.in_null_space & ~solved)
        # What x gives with the sample is off by (A⁺·sample)ᵀr.
        typical = jnp.maximum(norm(other.x * b), jnp.abs(dot(other.x, b)))
        solved |= is_in_range & (jnp.abs(dot(other.x, end.r)) <= MAX_ERROR * typical)
    return jnp.where(size == 0, 0, jnp.where(solved, end.x * (size / system.unit), jnp.nan))


def _refined(system: System, b: Array, where: Array) -> _Round:
    """Solve again for the true residual, until the correction, which is the error, is small."""
    eps = epsilon(b)

    def one_round(old: _Round) -> _Round:
        found = norm(old.x, old.dual)

        def tolerance(size: Array) -> Array:
            # Less than this hides no large error, along any curvature that counts as above zero.
            return jnp.minimum(0.25 * eps * (found + size), 1e-3)

        end, has_ended = conjugate_residuals(system, old.r, tolerance, 8 * eps)
        x, dual = old.x + end.x, old.dual + end.dual
        is_small = norm(end.x, end.dual) <= MAX_ERROR * norm(x, dual)
        in_null_space = end.energy == 0
        # Within the null space, the true residual would only add rounding errors to what is left.
        r = jnp.where(in_null_space & is_small, end.r, b - system.product(x))
        rounds = jnp.where(has_ended, old.rounds + 1, MAX_ROUNDS)
        return _Round(x, dual, r, in_null_space, has_ended & is_small, rounds)

    def goes_on(now: _Round) -> Array:
        return where & ~now.settled & (now.rounds < MAX_ROUNDS)

    zeros, no = jnp.zeros_like(b), jnp.bool_(False)
    return while_loop(goes_on, one_round, _Round(zeros, zeros, b, no, no, jnp.int32(0)))
