"""The method of conjugate residuals, for a symmetric system that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, known, nonzero, norm, pseudo_random
from jmfrtr._problem.stiffness import equilibrating_scale


def most_products(b: Array) -> int:
    return min(200 * known(b.size), 100_000)


class System(NamedTuple):
    """A = H/unit, with ‖A‖ ≈ 1 to keep squares in range, in the metric M of a preconditioner."""

    product: LinearMap
    precondition: LinearMap
    unit: Array

    def dual_norm(self, v: Array) -> Array:
        return norm(v, self.precondition(v))

    def inexactness(self, point: Array, gradient: Array) -> Array:
        """‖∇f‖/(‖H‖‖x‖), where ‖x‖² ≥ (xᵀx)²/xᵀM⁻¹x stands in, since M itself is not at hand."""
        size = nonzero(norm(point))
        return self.dual_norm(gradient) / self.unit * self.dual_norm(point / size) / size


def normalized(product: LinearMap, precondition: LinearMap | None, like: Array) -> System:
    if precondition is None:
        scale = equilibrating_scale(product, like)
        precondition = lambda v: scale * (scale * v)  # noqa: E731
    noise = pseudo_random(like)
    preconditioned = precondition(noise)
    image = product(preconditioned)
    unit = nonzero(norm(image, precondition(image)) / norm(noise, preconditioned))
    return System(lambda v: product(v) / unit, precondition, unit)


class Iterate(NamedTuple):
    x: Array
    dual: Array  # Mx
    r: Array
    z: Array  # M⁻¹r
    p: Array
    dual_p: Array
    image: Array  # Ap
    energy: Array  # zᵀAz
    products: Array


def conjugate_residuals(
    system: System, b: Array, tolerance: Callable[[Array], Array], null_below: Array | float
) -> tuple[Iterate, Array]:
    """The last iterate for Ax = b, and whether it needed no more products.

    It ends at a residual of `tolerance(‖x‖)`, or at one along which A curves by `null_below`.
    """

    def iterate(old: Iterate) -> Iterate:
        image = system.product(old.z)
        energy = dot(old.z, image)
        carry_over = jnp.where(old.products > 0, energy / nonzero(old.energy), 0)
        p, dual_p = old.z + carry_over * old.p, old.r + carry_over * old.dual_p
        image += carry_over * old.image
        preconditioned = system.precondition(image)
        in_null_space = jnp.abs(energy) <= null_below * dot(old.r, old.z)
        energy = jnp.where(in_null_space, 0, energy)
        length = energy / nonzero(dot(image, preconditioned))
        x, dual = old.x + length * p, old.dual + length * dual_p
        r, z = old.r - length * image, old.z - length * preconditioned
        return Iterate(x, dual, r, z, p, dual_p, image, energy, old.products + 1)

    def is_unfinished(now: Iterate) -> Array:
        size = jnp.sqrt(jnp.abs(dot(now.x, now.dual)))
        return (now.energy != 0) & (dot(now.r, now.z) > tolerance(size) ** 2)

    def goes_on(now: Iterate) -> Array:
        return is_unfinished(now) & (now.products < most_products(b))

    zeros, one = jnp.zeros_like(b), jnp.ones_like(system.unit)
    z = system.precondition(b)
    start = Iterate(zeros, zeros, b, z, zeros, zeros, zeros, one, jnp.int32(0))
    end = while_loop(goes_on, iterate, start)
    return end, ~is_unfinished(end) & jnp.isfinite(end.energy)
