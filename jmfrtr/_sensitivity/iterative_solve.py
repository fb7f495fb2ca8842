"""A matrix-free solver for symmetric systems that may be singular, which estimates its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, nonzero, norm, pseudo_random
from jmfrtr._problem.stiffness import equilibrating_scale

MAX_PRODUCTS = 100_000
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


class _Iterate(NamedTuple):
    x: Array
    dual: Array  # Mx
    r: Array
    z: Array  # M⁻¹r
    p: Array
    dual_p: Array
    image: Array  # Ap
    energy: Array  # zᵀAz
    products: Array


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
    if precondition is None:
        scale = equilibrating_scale(product, b)
        precondition = lambda v: scale * (scale * v)  # noqa: E731

    def dual_norm(v: Array) -> Array:
        return norm(v, precondition(v))

    # Work with ‖b‖ = 1 and ‖A‖ ≈ 1, to keep squares in range.
    noise = pseudo_random(b)
    unit = nonzero(dual_norm(product(precondition(noise))) / dual_norm(noise))
    # ‖x‖² ≥ (xᵀx)²/xᵀM⁻¹x, and M itself is not at hand.
    inexactness = dual_norm(gradient) / unit * dual_norm(point / nonzero(norm(point)))
    inexactness /= nonzero(norm(point))

    def solve(b: Array, where: Array) -> tuple[_Round, Array]:
        end = _refined(lambda v: product(v) / unit, precondition, b, where)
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
    return jnp.where(size == 0, 0, jnp.where(solved, end.x * (size / unit), jnp.nan))


def _refined(product: LinearMap, precondition: LinearMap, b: Array, where: Array) -> _Round:
    """Solve again for the true residual, until the correction, which is the error, is small."""

    def one_round(old: _Round) -> _Round:
        end, has_ended = _conjugate_residuals(product, precondition, old.r, norm(old.x, old.dual))
        x, dual = old.x + end.x, old.dual + end.dual
        is_small = norm(end.x, end.dual) <= MAX_ERROR * norm(x, dual)
        in_null_space = end.energy == 0
        # Within the null space, the true residual would only add rounding errors to what is left.
        r = jnp.where(in_null_space & is_small, end.r, b - product(x))
        rounds = jnp.where(has_ended, old.rounds + 1, MAX_ROUNDS)
        return _Round(x, dual, r, in_null_space, has_ended & is_small, rounds)

    def goes_on(now: _Round) -> Array:
        return where & ~now.settled & (now.rounds < MAX_ROUNDS)

    zeros, no = jnp.zeros_like(b), jnp.bool_(False)
    return while_loop(goes_on, one_round, _Round(zeros, zeros, b, no, no, jnp.int32(0)))


def _conjugate_residuals(
    product: LinearMap, precondition: LinearMap, b: Array, found: Array
) -> tuple[_Iterate, Array]:
    """The correction to a solution of size `found`, and whether it needed no more products."""
    eps = epsilon(b)

    def iterate(old: _Iterate) -> _Iterate:
        image = product(old.z)
        energy = dot(old.z, image)
        carry_over = jnp.where(old.products > 0, energy / nonzero(old.energy), 0)
        p, dual_p = old.z + carry_over * old.p, old.r + carry_over * old.dual_p
        image += carry_over * old.image
        preconditioned = precondition(image)
        in_null_space = jnp.abs(energy) <= 8 * eps * dot(old.r, old.z)
        energy = jnp.where(in_null_space, 0, energy)
        length = energy / nonzero(dot(image, preconditioned))
        x, dual = old.x + length * p, old.dual + length * dual_p
        r, z = old.r - length * image, old.z - length * preconditioned
        return _Iterate(x, dual, r, z, p, dual_p, image, energy, old.products + 1)

    def is_unfinished(now: _Iterate) -> Array:
        # Less than this hides no large error, along any curvature that counts as above zero.
        target = jnp.minimum(0.25 * eps * (found + jnp.sqrt(jnp.abs(dot(now.x, now.dual)))), 1e-3)
        return (now.energy != 0) & (dot(now.r, now.z) > target**2)

    def goes_on(now: _Iterate) -> Array:
        return is_unfinished(now) & (now.products < min(200 * b.size, MAX_PRODUCTS))

    zeros, one = jnp.zeros_like(b), jnp.ones_like(found)
    start = _Iterate(zeros, zeros, b, precondition(b), zeros, zeros, zeros, one, jnp.int32(0))
    end = while_loop(goes_on, iterate, start)
    return end, ~is_unfinished(end) & jnp.isfinite(end.energy)
