"""A matrix-free solver for symmetric systems that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._scaling import equilibrate
from jmfrtr._vectors import LinearMap, dot, epsilon, nonzero, norm, pseudo_random

MAX_PRODUCTS = 100_000


class _Iterate(NamedTuple):
    x: Array
    r: Array
    z: Array  # M⁻¹r
    p: Array
    image: Array  # Ap
    energy: Array  # zᵀAz
    products: Array


def solve_symmetric(
    product: LinearMap, precondition: LinearMap | None, b: Array, sample: Array | None = None
) -> Array:
    """An x with Ax = b by conjugate residuals, or NaN if none is found.

    If b has a part in the null space of A, the method finds a least-squares solution. That is
    accepted only if it will meet no vectors but those like `sample`, and these are in A's range.
    """
    eps = epsilon(b)
    if precondition is None:
        scale = equilibrate(product, jnp.ones_like(b), jnp.bool_(True)).scale
        precondition = lambda v: scale * (scale * v)  # noqa: E731

    def dual_norm(v: Array) -> Array:
        return norm(v, precondition(v))

    # Work with ‖b‖ = 1 and ‖A‖ ≈ 1, to keep squares in range.
    noise = pseudo_random(b)
    unit = nonzero(dual_norm(product(precondition(noise))) / dual_norm(noise))
    size = dual_norm(b)
    b = b / nonzero(size)

    def iterate(old: _Iterate) -> _Iterate:
        image = product(old.z) / unit
        energy = dot(old.z, image)
        carry_over = jnp.where(old.products > 0, energy / nonzero(old.energy), 0)
        p, image = old.z + carry_over * old.p, image + carry_over * old.image
        preconditioned = precondition(image)
        in_null_space = jnp.abs(energy) <= 8 * eps * dot(old.r, old.z)
        energy = jnp.where(in_null_space, 0, energy)
        length = energy / nonzero(dot(image, preconditioned))
        x, r, z = old.x + length * p, old.r - length * image, old.z - length * preconditioned
        return _Iterate(x, r, z, p, image, energy, old.products + 1)

    def goes_on(now: _Iterate) -> Array:
        within_limit = now.products < min(20 * b.size + 100, MAX_PRODUCTS)
        return within_limit & (now.energy != 0) & (dot(now.r, now.z) > eps**1.6)

    zeros = jnp.zeros_like(b)
    start = _Iterate(zeros, b, precondition(b), zeros, zeros, jnp.ones_like(size), jnp.int32(0))
    end = while_loop(goes_on, iterate, start)

    residual, tolerance = b - product(end.x) / unit, eps ** (1 / 3)
    solved = dual_norm(residual) <= tolerance
    if sample is not None:
        leak = dot(precondition(residual), sample / nonzero(dual_norm(sample)))
        solved |= (end.energy == 0) & (jnp.abs(leak) <= tolerance)
    return jnp.where(size == 0, 0, jnp.where(solved, end.x * (size / unit), jnp.nan))
