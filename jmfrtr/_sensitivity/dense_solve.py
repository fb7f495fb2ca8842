"""The pseudo-inverse of a small Hessian, resolved as finely as its products allow.

A formed matrix loses the curvatures below ε‖H‖, and for H = JᵀJ that is at a condition number of J
of only 1/√ε. A product along a soft direction still has them, as it multiplies by J first. So each
soft direction is made conjugate to the stiffer ones by products, and its curvature measured anew.
It is null if that changes much with the rounding, or with the error in x.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.products import matmul
from jmfrtr._loops import if_any_lane
from jmfrtr._plumbing.sharding import vary, varying_axes
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    largest,
    nonzero,
    norm,
    pseudo_random,
    unit_vectors,
)
from jmfrtr._sensitivity.iterative_solve import is_negligible

WORTHWHILE_SPREAD = 900.0  # of the rows; below it, a singular system gets its shortest solution
CONJUGATIONS = 3
NOISE_SAMPLES = 4
# In units of its noise, a curvature is zero below the first and is trusted above the second.
NULL_BELOW = 8.0
KNOWN_ABOVE = 40.0
MIN_GAP = 100.0  # between the curvatures that count as zero and the others


class Inverse(NamedTuple):
    """H⁺ is the sum of wwᵀ/curvature over the directions w that are not null."""

    scale: Array  # diag(scale)·H·diag(scale) has a norm of 1
    directions: Array  # in rows, each of length 1 once divided by the scale
    curvatures: Array
    noise: Array  # in the curvatures
    is_null: Array
    inexactness: Array

    def apply(self, b: Array) -> Array:
        parts = matmul(self.directions, b) / nonzero(self.curvatures)
        x = matmul(jnp.where(self.is_null, 0, parts), self.directions)
        return jnp.where(jnp.all(b == 0), 0, x)  # even if H is not finite

    def solve(self, b: Array, sample: Array | None = None) -> Array:
        """H⁺b, or NaN unless H reaches b, or the `sample` of all that the answer will meet."""
        solved = self._reaches(b) if sample is None else self._reaches(b) | self._reaches(sample)
        return jnp.where((solved & self._has_gap()) | jnp.all(b == 0), self.apply(b), jnp.nan)

    def _reaches(self, b: Array) -> Array:
        leak = norm(jnp.where(self.is_null, matmul(self.directions, b), 0))
        sizes = norm(self.scale * b), norm(self.apply(b) / self.scale)
        return is_negligible(leak, *sizes, self.inexactness)

    def _has_gap(self) -> Array:
        """Curvatures that fade into rounding error mean a matrix too ill-conditioned to solve."""
        sizes = jnp.abs(self.curvatures)
        zero = jnp.max(jnp.where(self.is_null, sizes + self.noise, 0))
        is_apart = sizes > MIN_GAP * jnp.minimum(zero, 10 * epsilon(zero))
        return jnp.all(self.is_null | (is_apart & (sizes > KNOWN_ABOVE * self.noise)))


def invert(
    hessian_at: Callable[[Array], LinearMap], x: Array, gradient: Array, wanted: Array
) -> Inverse:
    """For the Hessian at a point x that is a minimizer, but for the `gradient` left there."""
    zeros, square = jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype)
    blank = Inverse(zeros, square, zeros, zeros, zeros == 0, zeros[0])
    return if_any_lane(wanted, lambda: _inverse(hessian_at, x, gradient), blank)


def _inverse(hessian_at: Callable[[Array], LinearMap], x: Array, gradient: Array) -> Inverse:
    eps, product, axes = epsilon(x), hessian_at(x), varying_axes(x)
    hessian = lax.map(product, unit_vectors(x))
    scale = _balancing(jnp.abs(hessian))
    values, vectors = jnp.linalg.eigh(scale[:, None] * hessian * scale[None])
    top = nonzero(largest(values))
    values, vectors, scale = values[::-1] / top, vectors.T[::-1], scale / jnp.sqrt(top)
    is_soft = jnp.abs(values) < eps**0.5
    inexactness = norm(scale * gradient) / nonzero(norm(x / scale))
    stiff = Inverse(scale, vectors * scale[None], values, jnp.zeros_like(x), is_soft, inexactness)
    # Along a valley of minimizers, what curvature there is comes from the error in x.
    closer = x - stiff.apply(gradient)

    def resolve(known: Inverse) -> Inverse:
        """Deal with the stiffest of the directions that have no measure of noise yet."""
        index = jnp.argmax(known.is_null & (known.noise == 0))

        def conjugate(w: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            image = product(w)
            better = w - known.apply(image)
            return better / norm(better / scale), (w, dot(w, image))

        stages = lax.scan(conjugate, known.directions[index], length=CONJUGATIONS)[1]
        w, curvature = (stage[-1] for stage in stages)

        def nearby_curvature(seed: Array) -> Array:
            jitter = pseudo_random(x, seed)
            probe = jitter[0] * w  # to be rounded another way
            return dot(probe, hessian_at(closer * (1 + 2 * eps * jitter))(probe)) / jitter[0] ** 2

        samples = lax.map(nearby_curvature, jnp.arange(NOISE_SAMPLES))
        noise = largest(samples - curvature) + (4 * eps) ** 2
        return known._replace(
            directions=known.directions.at[index].set(w),
            curvatures=known.curvatures.at[index].set(curvature),
            noise=known.noise.at[index].set(noise),
            is_null=known.is_null.at[index].set(jnp.abs(curvature) <= NULL_BELOW * noise),
        )

    return lax.while_loop(lambda k: jnp.any(k.is_null & (k.noise == 0)), resolve, vary(stiff, axes))


def _balancing(entries: Array) -> Array:
    """The scale that gives a unit diagonal, unless the rows are alike already."""
    rows, diagonal, top = jnp.max(entries, 1), jnp.diagonal(entries), nonzero(jnp.max(entries))
    is_uneven = jnp.any((rows > 0) & (WORTHWHILE_SPREAD * rows < top))
    return lax.rsqrt(jnp.where(is_uneven & (diagonal > 0), diagonal, top))
