"""Each variable on its own: its curvature, and how far rounding x can move its gradient.

The first gives the variable its unit in the trust region, and both say whether it is at rest. Few
variables are measured exactly, by a product each. Many are sampled by random products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, epsilon, largest, nonzero, pseudo_random

PRODUCTS_PER_SWEEP = 3  # so that a row is seldom missed through cancellation
MAX_SWEEPS = 8
ALIKE = 4.0  # units within this factor of each other are as good as equal
SAMPLED_ALIKE = 30.0  # the same for a first sweep, whose scatter must not pass for bad scaling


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
    where: Array,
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
        lambda carry: where & (carry[0] < scale.size),
        add_column,
        (jnp.int32(0), zeros, zeros, zeros),
    )
    # A variable with no curvature of its own is as stiff as its coupling to the others makes it.
    roots = jnp.where(roots > 0, roots, coupling)
    return Survey(roots / scale, noise / scale, spread_exceeds(roots, ALIKE), products)


class _Sampling(NamedTuple):
    found: Survey
    scale: Array
    rows: Array
    going: Array


def sampled_survey(
    product: LinearMap,
    scale: Array,
    errors: Array | None,
    where: Array,
    suffices: Callable[[Survey], Array] | None = None,
) -> Survey:
    """A sweep for the noise if there are `errors`, then Ruiz's iteration on the sampled rows."""
    noise_products = 0 if errors is None else PRODUCTS_PER_SWEEP

    def sample(old: _Sampling) -> _Sampling:
        found, products = old.found, old.found.products + 1
        for_noise = products <= noise_products
        lengths = old.scale if errors is None else jnp.where(for_noise, errors, old.scale)
        image = _size(product(lengths * pseudo_random(scale, products)))
        rows = jnp.where(for_noise, 0, jnp.maximum(old.rows, old.scale * image))
        swept = ~for_noise & (products % PRODUCTS_PER_SWEEP == 0)
        roots = jnp.sqrt(rows)
        alike = jnp.where(found.uneven, ALIKE, SAMPLED_ALIKE).astype(scale.dtype)
        improves = swept & spread_exceeds(roots, alike)
        found = Survey(
            stiffness=jnp.where(swept, roots / old.scale, found.stiffness),
            noise=jnp.where(for_noise, jnp.maximum(found.noise, image), found.noise),
            uneven=found.uneven | improves,
            products=products,
        )
        going = ~swept | (improves & (products < noise_products + MAX_SWEEPS * PRODUCTS_PER_SWEEP))
        going = going if suffices is None else going & ~suffices(found)
        corrected = jnp.where(improves, unit_scale(found.stiffness, old.scale), old.scale)
        return _Sampling(found, corrected, jnp.where(swept, 0, rows), going)

    zeros = jnp.zeros_like(scale)
    start = _Sampling(Survey(zeros, zeros, jnp.bool_(False), jnp.int32(0)), scale, zeros, where)
    return while_loop(lambda sampling: sampling.going, sample, start).found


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
    ones = jnp.ones_like(like)
    survey = sampled_survey(product, ones, None, jnp.bool_(True))
    scale = jnp.where(survey.uneven, unit_scale(survey.stiffness, ones), ones)
    return jnp.maximum(scale / largest(scale), epsilon(like) ** 2)


def _size(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), jnp.abs(v), 0)


def spread_exceeds(roots: Array, factor: Array | float) -> Array:
    """Whether two of the positive entries are over `factor` apart."""
    return jnp.any((roots > 0) & (factor * roots < largest(roots)))
