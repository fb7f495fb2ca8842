"""Each variable on its own: its curvature, and how far rounding x can move its gradient.

The first gives the variable its unit in the trust region, and both say whether it is at rest. Few
variables are measured exactly, by a product each. Many are sampled by random products. A survey
makes no more than `most` products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.searches import largest_samples
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, epsilon, largest, nonzero, pseudo_random

SAMPLES = 3  # so that a row is seldom missed through cancellation
MAX_SWEEPS = 8  # of Ruiz's iteration, each of which takes the root of the imbalance
ALIKE = 4.0  # units within this factor of each other are as good as equal
SAMPLED_ALIKE = 30.0  # the same for sampled rows, whose scatter must not pass for bad scaling


class Survey(NamedTuple):
    stiffness: Array  # √|Bᵢᵢ|, or 0 if unknown
    noise: Array  # Σⱼ |Bᵢⱼ|·δⱼ, for the errors δ in x
    uneven: Array  # the old scale fits the stiffness badly
    products: Array


def exact_survey(
    product: LinearMap,
    omitted: Callable[[Array], Array] | None,
    scale: Array,
    errors: Array,
    most: Array,
) -> Survey:
    """`omitted` gives the curvature along v that B leaves out, whose size then counts too.

    So in a fit, a parameter that enters linearly may move far while the others wait.
    """

    def add_column(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, roots, coupling, noise = carry
        is_own = jnp.arange(scale.size, dtype=jnp.int32) == j
        v = jnp.where(is_own, scale, 0)
        sizes = _size(scale * product(v))
        own = jnp.sum(jnp.where(is_own, sizes, 0))
        root = jnp.sqrt(own if omitted is None else own + _size(omitted(v)))
        coupling = jnp.maximum(coupling, jnp.where(root > 0, sizes / nonzero(root), 0))
        noise += sizes * jnp.sum(jnp.where(is_own, errors / scale, 0))
        return j + 1, jnp.where(is_own, root, roots), coupling, noise

    zeros = jnp.zeros_like(scale)
    products, roots, coupling, noise = while_loop(
        lambda carry: carry[0] < jnp.minimum(most, scale.size),
        add_column,
        (jnp.int32(0), zeros, zeros, zeros),
    )
    # A variable with no curvature of its own is as stiff as its coupling to the others makes it.
    roots = jnp.where(roots > 0, roots, coupling)
    return Survey(roots / scale, noise / scale, _spread_exceeds(roots, ALIKE), products)


def sampled_survey(product: LinearMap, scale: Array, errors: Array | None, most: Array) -> Survey:
    """The largest entries of a few random products stand in for the sizes of the rows of B.

    The scale from those is one step of Ruiz's equilibration, which later surveys continue.
    """
    products = jnp.minimum(most, SAMPLES if errors is None else 2 * SAMPLES)

    def sample(k: Array) -> tuple[Array, Array]:
        lengths = scale if errors is None else jnp.where(k < SAMPLES, scale, errors)
        image = _size(product(lengths * pseudo_random(scale, k + 1)))
        return jnp.where(k < SAMPLES, scale * image, 0), jnp.where(k < SAMPLES, 0, image)

    rows, noise = largest_samples(sample, products, (jnp.zeros_like(scale),) * 2)
    roots = jnp.sqrt(rows)
    return Survey(roots / scale, noise, _spread_exceeds(roots, SAMPLED_ALIKE), products)


def unit_scale(stiffness: Array, old: Array) -> Array:
    """The scale that gives each variable a curvature of 1. One that has none keeps its rank."""
    known = stiffness > 0
    eps = epsilon(old)
    scale = 1 / jnp.maximum(nonzero(stiffness), eps**3 * largest(stiffness))
    widest, was_widest = (largest(jnp.where(known, each, 0)) for each in (scale, old))
    ranked = widest * jnp.minimum(old / nonzero(was_widest), 1)
    return jnp.where(known, scale, jnp.where(widest > 0, ranked, old))


def equilibrating_scale(product: LinearMap, like: Array) -> Array:
    """A scale whose largest entry is 1. All are, if the rows of the Hessian are alike."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, scale, _ = carry
        found = sampled_survey(product, scale, None, jnp.int32(SAMPLES))
        uneven = jnp.where(
            count == 0, found.uneven, _spread_exceeds(scale * found.stiffness, ALIKE)
        )
        return count + 1, jnp.where(uneven, unit_scale(found.stiffness, scale), scale), uneven

    start = jnp.int32(0), jnp.ones_like(like), jnp.bool_(True)
    scale = while_loop(lambda carry: carry[2] & (carry[0] < MAX_SWEEPS), sweep, start)[1]
    return jnp.maximum(scale / largest(scale), epsilon(like) ** 2)


def _size(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), jnp.abs(v), 0)


def _spread_exceeds(roots: Array, factor: Array | float) -> Array:
    """Whether two of the positive entries are over `factor` apart."""
    return jnp.any((roots > 0) & (factor * roots < largest(roots)))
