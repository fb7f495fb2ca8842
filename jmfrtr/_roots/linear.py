"""F and its Jacobian at one point, and solves with that. None of them forms a residual of JᵀJ."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.elimination import small_solve
from jmfrtr._algebra.krylov import refined
from jmfrtr._algebra.products import matmul
from jmfrtr._algebra.searches import largest_samples
from jmfrtr._loops import if_any_lane, while_loop
from jmfrtr._plumbing.vectors import (
    LinearMap,
    epsilon,
    nonzero,
    norm,
    power_of_two,
    pseudo_random,
    unit_vectors,
)
from jmfrtr._problem.models import has_forward_mode, linear_maps
from jmfrtr._problem.problem import Problem
from jmfrtr._sparse.definite import normal_inverse
from jmfrtr._sparse.sparsity import JACOBIAN, Sparsity, formed

MAX_DENSE_JACOBIAN = 2000  # variables; a factorization then takes a few tenths of a second
MAX_ELIMINATED = 16  # up to this size plain operations are faster than LAPACK
DIRECTIONS, MAX_RESTARTS = 30, 20
SAMPLES = 3  # random products, for the sizes of the rows


class Solves(NamedTuple):
    terms: LinearMap  # sizes ↦ |J|·sizes, or an estimate
    solve: LinearMap  # J⁻¹
    solve_transposed: LinearMap
    are_cheap: bool = False  # relative to making them


class Linearization(NamedTuple):
    values: Array
    push: LinearMap  # v ↦ Jv
    pull: LinearMap  # y ↦ Jᵀy
    # Takes the sizes of the variables, and whether a solve will be wanted.
    factorized: Callable[[Array, Array], Solves]


def linearizer(problem: Problem, like: Array) -> Callable[[Array], Linearization]:
    def equations(x: Array) -> tuple[Array, Any]:
        assert problem.equations is not None
        values, aux = problem.equations(x)
        return values.astype(x.dtype), aux

    is_forward = has_forward_mode(equations, like)

    sparsity = (
        problem.sparsity if problem.sparsity and problem.sparsity.matrix == JACOBIAN else None
    )

    def linearize(x: Array) -> Linearization:
        values, _, push, pull = linear_maps(equations, x, is_forward)

        def unstructured(sizes: Array, wanted: Array) -> Solves:
            if x.size > MAX_DENSE_JACOBIAN:
                inverse = problem.precondition and functools.partial(problem.precondition, x)
                return _by_products(push, pull, _row_weights(push, sizes), sizes, inverse, wanted)
            identity = unit_vectors(x)
            matrix = (
                jax.vmap(push, out_axes=1)(identity) if is_forward else jax.vmap(pull)(identity)
            )
            return _dense(matrix, sizes)

        if sparsity is None:
            return Linearization(values, push, pull, unstructured)
        by_factors = functools.partial(_by_factors, sparsity, push, pull, unstructured)
        return Linearization(values, push, pull, by_factors)

    return linearize


def _dense(matrix: Array, sizes: Array) -> Solves:
    def terms(sizes: Array) -> Array:
        return matmul(sizes, jnp.abs(matrix.T))

    # The choice of pivots then does not depend on the units.
    rows = 1 / nonzero(terms(sizes))
    scaled = rows[:, None] * matrix * sizes[None]
    if len(matrix) <= MAX_ELIMINATED:
        return Solves(
            terms,
            lambda b: sizes * small_solve(scaled, rows * b),
            lambda b: rows * small_solve(scaled.T, sizes * b),
        )
    factors, _, order = lax.linalg.lu(scaled)

    def triangular(b: Array, lower: bool, transposed: bool) -> Array:
        settings = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
        return lax.linalg.triangular_solve(factors, b[:, None], left_side=True, **settings)[:, 0]

    def solve(b: Array) -> Array:
        return sizes * triangular(triangular((rows * b)[order], True, False), False, False)

    def solve_transposed(b: Array) -> Array:
        permuted = triangular(triangular(sizes * b, False, True), True, True)
        return rows * jnp.zeros_like(b).at[order].set(permuted, unique_indices=True)

    return Solves(terms, solve, solve_transposed, are_cheap=True)


def sampled_terms(product: LinearMap, sizes: Array) -> Array:
    """An estimate of |A|·sizes, for a square matrix A."""
    zeros = jnp.zeros_like(sizes)
    return largest_samples(lambda k: product(sizes * pseudo_random(sizes, k)), SAMPLES, zeros)


def _row_weights(push: LinearMap, sizes: Array) -> Array:
    terms = sampled_terms(push, sizes)
    return 1 / power_of_two(jnp.where((terms > 0) & (terms < jnp.inf), terms, 1))


def _by_factors(
    sparsity: Sparsity,
    push: LinearMap,
    pull: LinearMap,
    unstructured: Callable[[Array, Array], Solves],
    sizes: Array,
    wanted: Array,
) -> Solves:
    """If a pattern of the user's misses entries, the solves go on without it."""
    rows = _row_weights(push, sizes)
    entries, is_faithful = formed(sparsity, lambda v: rows * push(v), sizes)
    serves = wanted & (is_faithful | sparsity.is_proved)
    inverse = normal_inverse(sparsity, entries, _pinned(sparsity, pull, sizes), serves)
    solves = _by_products(push, pull, rows, sizes, inverse, serves)

    def checked(name: str, b: Array) -> Array:
        x, fails = getattr(solves, name)(b), wanted & ~serves

        def without_pattern() -> Array:
            return jnp.where(fails, getattr(unstructured(sizes, fails), name)(b), x)

        return if_any_lane(fails, without_pattern, x)

    solve, transposed = (functools.partial(checked, name) for name in ("solve", "solve_transposed"))
    return solves if sparsity.is_proved else Solves(solves.terms, solve, transposed)


def _pinned(sparsity: Sparsity, pull: LinearMap, sizes: Array) -> Array:
    """A variable for each row that the factors leave out: the one that weighs most in it."""
    positions = jnp.arange(sizes.size, dtype=jnp.int32)

    def pin(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_left, pinned, mixed = carry
        is_next = positions == lax.argmax(is_left, 0, jnp.int32)
        weights = jnp.abs(pull(is_next.astype(sizes.dtype)) * mixed)
        heaviest = lax.argmax(jnp.where(pinned, -1, weights), 0, jnp.int32)
        return is_left & ~is_next, pinned | (positions == heaviest), mixed

    start = ~sparsity.structure.is_formed, positions < 0, sizes * pseudo_random(sizes)
    return while_loop(lambda carry: jnp.any(carry[0]), pin, start)[1]


def _by_products(
    push: LinearMap,
    pull: LinearMap,
    rows: Array,
    sizes: Array,
    inverse: LinearMap | None,
    wanted: Array,
) -> Solves:
    """Krylov solves with J itself, whose rows are weighted. `inverse` is near that of JᵀJ."""
    forward, backward = lambda v: rows * push(v), lambda y: pull(rows * y)
    if inverse is None:
        helpers: tuple[LinearMap, LinearMap] = (lambda r: sizes * r), (lambda r: sizes * r)
    else:
        helpers = (lambda r: inverse(backward(r))), (lambda r: forward(inverse(r)))
    return Solves(
        functools.partial(sampled_terms, push),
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
