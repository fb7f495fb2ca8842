"""The multidimensional filter of section 2.2, in a masked buffer of fixed capacity."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._method import Method


class Filter(NamedTuple):
    entries: Array  # absolute values of gradients, one a row
    norms: Array
    used: Array
    least_norm: Array  # Φ in (2.5)


def empty_filter(capacity: int, like: Array) -> Filter:
    return Filter(
        entries=jnp.zeros((capacity, like.size), like.dtype),
        norms=jnp.zeros(capacity, like.dtype),
        used=jnp.zeros(capacity, bool),
        least_norm=jnp.zeros((), like.dtype),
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
    if filter_.used.size == 0:
        return filter_
    entry = jnp.abs(gradient)[None]
    kept = filter_.used & ~(where & jnp.all(filter_.entries > entry, axis=1))
    slots = jnp.arange(kept.size)
    slot = jnp.argmax(
        jnp.where(kept, filter_.norms, jnp.where(slots < method.filter_capacity, jnp.inf, -1))
    )
    target = where & (slots == slot)
    merged = jnp.where(kept[:, None], jnp.minimum(filter_.entries, entry), entry)
    norms = jnp.maximum(jnp.where(kept, filter_.norms, 0), gradient_norm)
    is_least = ~jnp.any(filter_.used) | (gradient_norm < filter_.least_norm)
    return Filter(
        entries=jnp.where(target[:, None], merged, filter_.entries),
        norms=jnp.where(target, norms, filter_.norms),
        used=kept | target,
        least_norm=jnp.where(where & is_least, gradient_norm, filter_.least_norm),
    )


def clear(filter_: Filter, where: Array) -> Filter:
    return filter_._replace(used=filter_.used & ~where)
