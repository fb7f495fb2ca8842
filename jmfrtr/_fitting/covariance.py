"""(JᵀJ)⁻¹ for a Jacobian that may not determine every parameter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.products import matmul
from jmfrtr._constrained.tangents import tangents
from jmfrtr._plumbing.sharding import vary, varying_axes
from jmfrtr._plumbing.vectors import epsilon, nonzero, unit_vectors
from jmfrtr._problem.models import has_forward_mode

NOISE = 30  # how many ε of a column of the Jacobian may be rounding error


def jacobian_columns(function: Callable[[Array], Array], x: Array) -> Array:
    """Jᵀ, by a pass for each parameter, or with a `custom_vjp` by one for each point."""
    if has_forward_mode(lambda x: (function(x), None), x):
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(unit_vectors(x))
    values, pull = jax.vjp(function, x)
    points = vary(jnp.arange(values.size), varying_axes(values))
    return lax.map(lambda i: pull((points == i).astype(values.dtype))[0], points).T


def invert_within(
    columns: Array, constraints: Array, is_active: Array, is_free: Array
) -> tuple[Array, Array, Array]:
    """`invert` along the active constraints, whose gradients are the columns of `constraints`."""
    lengths = jnp.linalg.norm(lax.stop_gradient(columns), axis=1)
    found = tangents(constraints, is_active, is_free, 1 / nonzero(lengths))
    reduced = matmul(found.directions, columns)
    noise = NOISE * epsilon(columns) * matmul(jnp.abs(found.directions), lengths)
    is_seen = ~(jnp.linalg.norm(lax.stop_gradient(reduced), axis=1) <= noise)
    inverse, is_open, rank = invert(jnp.where(is_seen[:, None], reduced, 0))
    is_open = jnp.any(is_open[:, None] & (found.directions != 0), axis=0)
    return matmul(found.directions.T, matmul(inverse, found.directions)), is_open, rank


def invert(columns: Array) -> tuple[Array, Array, Array]:
    """A generalized inverse of JᵀJ, which parameters J leaves undetermined, and the rank of J.

    Modified Gram-Schmidt finds combinations t of the parameters whose images Jt are orthogonal.
    Forming JᵀJ would square the condition number, and under `vmap` an SVD is a call for each fit.
    A t with no image is a direction that the data cannot see. It is left out of the inverse, which
    changes no entry of the parameters that take no part in it.
    """
    size, eps = len(columns), float(jnp.finfo(columns.dtype).eps)
    # With columns of one length, the units of the parameters do not matter.
    units = jnp.linalg.norm(lax.stop_gradient(columns), axis=1, keepdims=True)
    units = jnp.where(units == 0, 1, jnp.where(units < jnp.inf, units, jnp.nan))

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Any]:
        images, directions = carry
        image, direction = images[k], directions[k]
        overlaps = matmul(images, image)
        shares = direction**2
        is_unseen = overlaps[k] <= (NOISE * eps) ** 2 * jnp.sum(shares)
        weight = jnp.where(is_unseen, 0, 1 / jnp.where(is_unseen, 1, overlaps[k]))
        factors = (weight * overlaps)[:, None]
        rest = images - factors * image[None], directions - factors * direction[None]
        involved = is_unseen & (shares > NOISE * eps * jnp.sum(shares))
        return rest, (jnp.sqrt(jnp.where(is_unseen, 1, weight)) * direction, is_unseen, involved)

    identity = jnp.eye(size, dtype=columns.dtype) + jnp.zeros_like(units)  # varies like J
    start = columns / units, identity
    _, (roots, unseen, involved) = lax.scan(eliminate, start, jnp.arange(size))
    roots = jnp.where(unseen[:, None], 0, roots) / units.T
    inverse = matmul(roots.T, roots)
    return inverse, jnp.any(involved, axis=0), jnp.sum(~unseen, dtype=jnp.int32)
