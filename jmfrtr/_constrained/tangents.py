"""The directions that keep to the active constraints, for the errors of a constrained fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.products import matmul
from jmfrtr._constrained.evaluation import coupled_model, finite
from jmfrtr._constrained.task import Task
from jmfrtr._loops import repeat
from jmfrtr._plumbing.vectors import (
    dot,
    epsilon,
    largest,
    nonzero,
    typical_size,
    unit_vectors,
)


class Tangents(NamedTuple):
    """The constraints are solved for some of the variables, and the others stay independent."""

    is_independent: Array
    directions: Array  # a row for each independent variable, in which it changes by 1; else zero
    multipliers: Array  # a matrix, which gives y from ∇f


def tangents(columns: Array, is_active: Array, is_free: Array, units: Array) -> Tangents:
    """From Jᵀ, by Gauss and Jordan's elimination. `units` only guide the choice of the pivots."""
    (n, m), eps = columns.shape, epsilon(columns)
    columns = jnp.where(is_free[:, None] & is_active[None], finite(columns), 0)
    units = lax.stop_gradient(units)[:, None]
    merits = units / nonzero(jnp.max(jnp.abs(lax.stop_gradient(columns)) * units, axis=0))[None]
    variables, constraints = jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)

    def eliminate(carry: Any) -> Any:
        images, terms, directions, solved_for = carry
        # An entry that is left over from terms that cancel belongs to a redundant constraint.
        is_real = (jnp.abs(images) > eps**0.75 * terms) & (solved_for < 0)[:, None]
        scores = jnp.where(is_real, jnp.abs(images) * merits, 0)
        k = lax.argmax(jnp.max(scores, axis=1), 0, jnp.int32)
        i = lax.argmax(scores[k], 0, jnp.int32)
        exists = scores[k, i] > 0
        pivot = jnp.where(exists, images[k, i], 1)
        factors = jnp.where(exists, images[:, i] - (variables == k).astype(pivot.dtype), 0) / pivot
        factors = factors[:, None]
        return (
            images - factors * images[k][None],
            terms + jnp.abs(factors) * terms[k][None],
            directions - factors * directions[k][None],
            jnp.where(exists & (variables == k), i, solved_for),
        )

    start = columns, jnp.abs(columns), jnp.eye(n, dtype=columns.dtype), jnp.full(n, -1, jnp.int32)
    _, _, directions, solved_for = repeat(n, eliminate, start)
    is_independent = is_free & (solved_for < 0)
    chosen = (constraints[:, None] == solved_for[None]).astype(columns.dtype)
    independent = jnp.where(is_independent[:, None], directions, 0)
    return Tangents(is_independent, independent, -matmul(chosen, directions))


def within_constraints(
    task: Task, x: Array, gradient: Array, hessian: Array, is_free: Array
) -> tuple[Tangents, Array]:
    """The tangents of the constraints that are on a limit at x, and the curvature along them."""
    size, zeros = typical_size(largest(x)), jnp.zeros_like(task.limits.lower)
    identity = unit_vectors(x)

    def matrices(y: Array) -> tuple[Array, Array, Array]:
        coupled = coupled_model(task, x, lambda c: dot(y, c), size)
        both = lax.map(lambda v: finite(coupled.product(jnp.concatenate([v, zeros]))), identity)
        return coupled.aux, both[:, x.size :], both[:, : x.size]

    c, columns, _ = matrices(zeros)
    terms = matmul(jnp.abs(x), jnp.abs(columns)) + jnp.abs(c)
    blur = min(epsilon(x) ** 0.5, 1e-5) * terms
    is_active = (c <= task.limits.lower + blur) | (c >= task.limits.upper - blur)
    units = jnp.abs(lax.stop_gradient(jnp.diagonal(hessian))) ** -0.5
    found = tangents(columns, is_active, is_free, jnp.where(units < jnp.inf, units, size))
    # A curved constraint adds its own curvature, by its multiplier.
    curvature = hessian + matrices(matmul(found.multipliers, finite(gradient)))[2]
    return found, matmul(found.directions, matmul(curvature, found.directions.T))
