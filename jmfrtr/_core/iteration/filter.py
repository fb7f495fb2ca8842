"""The multidimensional filter of section 2.2, in a masked buffer of fixed capacity."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._method import Method


class Filter(NamedTuple):
    entries: Array  # absolute values of gradients, one a row
    norms: Array  # of those gradients; zero marks a row that is not in use
    least_norm: Array  # Φ in (2.5)

    @property
    def used(self) -> Array:
        return self.norms > 0


def empty_filter(capacity: int, like: Array) -> Filter:
    return Filter(
        entries=jnp.zeros((capacity, like.size), like.dtype),
        norms=jnp.zeros(capacity, like.dtype),
        least_norm=jnp.full((), jnp.inf, like.dtype),
    )


def accepts(filter_: Filter, gradient: Array, method: Method) -> Array:
    """(2.5): against every entry, some component is smaller by a margin."""
    gamma = jnp.minimum(method.filter_margin, 0.5 / math.sqrt(gradient.size))
    margin = gamma * jnp.where(method.margin_per_entry, filter_.norms, filter_.least_norm)
    # A margin that underflows would let the same gradient pass for ever.
    margin = jnp.maximum(margin, jnp.finfo(margin.dtype).tiny)
    best_gain = jnp.max(filter_.entries - jnp.abs(gradient)[None], axis=1)
    return jnp.all(~filter_.used | (best_gain >= margin)) & (method.filter_capacity > 0)


def add(
    filter_: Filter, gradient: Array, gradient_norm: Array, method: Method, where: Array
) -> Filter:
    """Add a gradient, and drop the entries that exceed it in every component.

    The convergence proof needs a filter that never forgets. So a full one merges the gradient into
    its largest entry: their componentwise minimum refuses all that either would.
    """
    if filter_.norms.size == 0:
        return filter_
    entry, slots = jnp.abs(gradient)[None], jnp.arange(filter_.norms.size)
    norms = jnp.where(where & jnp.all(filter_.entries > entry, axis=1), 0, filter_.norms)
    vacancies = jnp.where(slots < method.filter_capacity, jnp.inf, -1)
    target = where & (slots == jnp.argmax(jnp.where(norms > 0, norms, vacancies)))
    merged = jnp.where(norms[:, None] > 0, jnp.minimum(filter_.entries, entry), entry)
    return Filter(
        entries=jnp.where(target[:, None], merged, filter_.entries),
        norms=jnp.where(target, jnp.maximum(norms, gradient_norm), norms),
        least_norm=jnp.minimum(filter_.least_norm, jnp.where(where, gradient_norm, jnp.inf)),
    )


def clear(filter_: Filter, where: Array) -> Filter:
    return filter_._replace(
        norms=jnp.where(where, 0, filter_.norms),
        least_norm=jnp.where(where, jnp.inf, filter_.least_norm),
    )
