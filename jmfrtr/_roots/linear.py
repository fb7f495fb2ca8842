"""F and its Jacobian at one point, and solves with that. None of them forms a residual of JᵀJ."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.elimination import small_solve
from jmfrtr._algebra.krylov import refined
from jmfrtr._algebra.searches import largest_samples
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import (
    LinearMap,
    epsilon,
    nonzero,
    norm,
    pseudo_random,
    unit_vectors,
)
from jmfrtr._problem.factorizers import definite_factors
from jmfrtr._problem.models import Model, has_forward_mode, linear_maps
from jmfrtr._problem.problem import Problem

MAX_DENSE_JACOBIAN = 2000  # variables; a factorization then takes a few tenths of a second
MAX_ELIMINATED = 16  # up to this size plain operations are faster than LAPACK
DIRECTIONS, MAX_RESTARTS = 30, 20
SAMPLES = 3  # random products, for the sizes of the rows


class Linearization(NamedTuple):
    values: Array
    aux: Any
    push: LinearMap  # v ↦ Jv
    pull: LinearMap  # y ↦ Jᵀy
    terms: LinearMap  # sizes ↦ |J|·sizes, or an estimate
    solve: LinearMap  # J⁻¹
    solve_transposed: LinearMap


def linearizer(problem: Problem, like: Array) -> Callable[[Array, Array, Array], Linearization]:
    """A function of x, the sizes of the variables, and whether a solve will be wanted."""

    def equations(x: Array) -> tuple[Array, Any]:
        assert problem.equations is not None
        values, aux = problem.equations(x)
        return values.astype(x.dtype), aux

    is_forward = has_forward_mode(equations, like)

    def linearize(x: Array, sizes: Array, wanted: Array) -> Linearization:
        maps = linear_maps(equations, x, is_forward)
        if problem.sparsity is None and x.size <= MAX_DENSE_JACOBIAN:
            identity = unit_vectors(x)
            matrix = (
                jax.vmap(maps[2], out_axes=1)(identity)
                if is_forward
                else jax.vmap(maps[3])(identity)
            )
            return Linearization(*maps, *_dense(matrix, sizes))
        return Linearization(*maps, *_by_products(problem, x, *maps[2:], sizes, wanted))

    return linearize


def _dense(matrix: Array, sizes: Array) -> tuple[LinearMap, LinearMap, LinearMap]:
    def terms(sizes: Array) -> Array:
        return jnp.sum(jnp.abs(matrix) * sizes[None], axis=1)

    # The choice of pivots then does not depend on the units.
    rows = 1 / nonzero(terms(sizes))
    scaled = rows[:, None] * matrix * sizes[None]
    solve = small_solve if len(matrix) <= MAX_ELIMINATED else jnp.linalg.solve
    return (
        terms,
        lambda b: sizes * solve(scaled, rows * b),
        lambda b: rows * solve(scaled.T, sizes * b),
    )


def _by_products(
    problem: Problem, x: Array, push: LinearMap, pull: LinearMap, sizes: Array, wanted: Array
) -> tuple[LinearMap, LinearMap, LinearMap]:
    """Krylov solves with J itself. The factors of JᵀJ, if there are any, only precondition them."""

    def terms(sizes: Array) -> Array:
        zeros = jnp.zeros_like(x)
        return largest_samples(lambda k: push(sizes * pseudo_random(x, k)), SAMPLES, zeros, True)

    rows = terms(sizes)
    rows = 1 / jnp.where((rows > 0) & (rows < jnp.inf), rows, 1)
    forward, backward = lambda v: rows * push(v), lambda y: pull(rows * y)
    inverse: Any = problem.precondition and functools.partial(problem.precondition, x)
    if (factorizer := problem.factorizer) is not None and problem.mode == "gauss-newton":
        ones, zero = jnp.ones_like(x), jnp.zeros((), x.dtype)
        entries = factorizer.form(Model(x, x, None, forward, forward), x, ones).entries
        factors = definite_factors(
            factorizer, entries, ones, zero, zero, factorizer.blank(x)[1], wanted
        )
        inverse = functools.partial(factorizer.solve, entries, factors, ones)
    if inverse is None:
        helpers: tuple[LinearMap, LinearMap] = (lambda r: sizes * r), (lambda r: sizes * r)
    else:
        helpers = (lambda r: inverse(backward(r))), (lambda r: forward(inverse(r)))
    return (
        terms,
        lambda b: _restarted(forward, helpers[0], jnp.where(wanted, rows * b, 0)),
        lambda b: rows * _restarted(backward, helpers[1], jnp.where(wanted, b, 0)),
    )


def _restarted(product: LinearMap, precondition: LinearMap, right: Array) -> Array:
    """For as long as each round halves the residual."""
    tolerance = epsilon(right) ** 0.5

    def again(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, count, _ = carry
        x += refined(product, precondition, residual, tolerance, DIRECTIONS)
        rest = right - product(x)
        going = (norm(rest) > 2 * tolerance * norm(right)) & (2 * norm(rest) < norm(residual))
        return x, rest, count + 1, going & (count < MAX_RESTARTS)

    start = jnp.zeros_like(right), right, jnp.int32(0), jnp.any(right != 0)
    return while_loop(lambda carry: carry[3], again, start)[0]
