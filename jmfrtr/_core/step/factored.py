"""The subproblem (2.2) over a few directions that a factorization of B + σI suggests.

Each direction is (B + σI)⁻¹ times the residual of the best step so far, as in Davidson's method.
Products give the model on their span. So one factorization serves any multiplier near σ, and one
of a wrong matrix can only make the step less good.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.check.units import in_marquardts_units
from jmfrtr._core.state import Region, RunState
from jmfrtr._core.step.fits import bent_where
from jmfrtr._core.step.gltr import Request, Solution, Step, gltr, no_step
from jmfrtr._core.step.lanczos import ROUNDING, Operator
from jmfrtr._loops import if_any_lane, in_lane, only_if, repeat, while_loop
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    largest,
    masked,
    nonzero,
    norm,
    pseudo_random,
    select,
    with_row,
)
from jmfrtr._problem.factorizers import definite_factors
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem

MAX_DIRECTIONS = 8
LEAST_GAIN = 1e-3  # the share of the model's decrease that a direction must add, or it is the last
NEWTON_STEPS = 12  # for the multiplier, which they approach from below
NEAR = 1e-3  # a move in x, relative to its extent, that leaves the factors a good preconditioner
AFFORDABLE = 300  # products; a fit whose factors cost more chooses as any other run does
FIRST_TERM = 8  # iterations with factors, before products are tried again


class Factoring(NamedTuple):
    until: Array  # the iteration from which products get another try
    multiplier: Array  # of the last step, which is the next σ
    entries: Any  # of the matrix
    x: Array  # where they were formed, or NaN
    is_faithful: Array  # the pattern missed none of them
    factors: Any
    scale: Array  # of the variables in those, or NaN if the entries are newer
    shift: Array  # their σ


def keeps_to_factors(problem: Problem) -> bool:
    """A fit does if it can, since inexact steps lead it into other basins, and then crawl."""
    return problem.is_fit and problem.factor_cost <= AFFORDABLE


def first_factoring(problem: Problem, x: Array) -> Factoring | None:
    if problem.factorizer is None:
        return None
    (entries, factors), unknown = problem.factorizer.blank(x), x + jnp.nan
    until = jnp.int32(2**31 - 1 if keeps_to_factors(problem) else 0)
    zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
    return Factoring(until, zero, entries, unknown, no, factors, unknown, zero)


def has_factors(state: RunState) -> Array:
    return jnp.bool_(False) if state.factoring is None else state.nit < state.factoring.until


def within_budget(problem: Problem, state: RunState) -> RunState:
    """Products spend the last evaluations, since a factored step cannot be cut short."""
    if problem.maxfev is None or problem.factorizer is None:
        return state
    cost = problem.factorizer.products + MAX_DIRECTIONS + 1
    until = jnp.where(problem.room(state.nfev, state.nhev) > cost, state.factoring.until, 0)
    return state._replace(factoring=state.factoring._replace(until=until))


def with_entries(problem: Problem, state: RunState, model: Model, wanted: Array) -> RunState:
    """Form the matrix, unless x has hardly moved. A sparse fit takes its units from it."""
    old, (x, _, jac, _), factorizer = state.factoring, state.point, problem.factorizer
    assert factorizer is not None
    is_near = largest((x - old.x) / state.scale) <= NEAR * state.extent
    if factorizer.product(old.entries) is not None:  # then they are the model itself
        is_near = jnp.all((x == old.x) & ((old.scale == state.scale) | (old.scale == 0)))
    renews = wanted & has_factors(state) & ~is_near

    def renewed() -> RunState:
        scale = state.scale * (~problem.held(x, jac)).astype(x.dtype)
        entries, is_faithful, diagonal = factorizer.form(model, x, scale)
        new = state._replace(
            factoring=old._replace(
                entries=entries, is_faithful=is_faithful, x=x, scale=x + jnp.nan
            ),
            nhev=state.nhev + factorizer.products,
        )
        if problem.is_fit and diagonal is not None:
            new = select(is_faithful, in_marquardts_units(problem, new, jnp.sqrt(diagonal)), new)
        return select(in_lane(renews), new, state)

    def changes(new: RunState) -> tuple[Any, ...]:
        return new.factoring._replace(factors=None), new.units, new.region, new.nhev

    factoring, units, region, nhev = if_any_lane(renews, lambda: changes(renewed()), changes(state))
    factoring = factoring._replace(factors=old.factors)
    return state._replace(factoring=factoring, units=units, region=region, nhev=nhev)


def after_factored(problem: Problem, state: RunState, step: Step) -> Region:
    """A factored step is too expensive to be tried four times as long, only to be rejected.

    So the radius takes the length of a long step, and from then on at most doubles.
    """
    radius = state.region.radius
    return Region(
        radius if problem.is_fit else jnp.maximum(radius, step.norm), jnp.full_like(radius, 0.5)
    )


def cheaper_step(
    problem: Problem,
    state: RunState,
    model: Model,
    operator: Operator,
    free: Array | None,
    gradient: Array,
    request: Request,
    last: Solution,
) -> Solution:
    """GLTR's step on the `free` variables, or the factored one if products have proved slower."""
    operator = operator if free is None else operator.restricted(free)
    if problem.factorizer is None:
        return gltr(operator, gradient, request, last.krylov, state.step.nonconvex)
    wanted = request.wanted & has_factors(state)
    scale = state.scale * (jnp.ones_like(gradient) if free is None else free.astype(gradient.dtype))
    kept, usual = last.factoring, norm(gradient) / request.radius
    is_current = (kept.multiplier == kept.shift) | state.progress.within_rounding
    renews = wanted & ~(is_current & jnp.all(scale == kept.scale))
    factors = definite_factors(
        problem.factorizer, kept.entries, scale, kept.multiplier, usual, kept.factors, renews
    )
    kept = select(renews, kept._replace(scale=scale, shift=kept.multiplier), kept)._replace(
        factors=factors
    )
    solve = functools.partial(problem.factorizer.solve, kept.entries, factors, scale)
    product = problem.factorizer.product(kept.entries)
    formed = operator if product is None else Operator(masked(product, scale > 0))
    step, multiplier, count, size = _in_subspace(formed, solve, gradient, request, wanted)

    if free is None:
        step = bent_where(wanted, problem, state, step, solve)

    serves = wanted & kept.is_faithful & (step.decrease > 0)
    budget = jnp.where(wanted, request.max_products, min(problem.factor_cost, request.max_products))
    request = request.after(count)
    most = budget if request.budget is None else jnp.minimum(budget, request.budget)
    request = request._replace(wanted=request.wanted & ~serves, budget=most)
    other = gltr(operator, gradient, request, last.krylov, state.step.nonconvex)
    is_better = serves | (wanted & (step.decrease > other.step.decrease))
    multiplier = jnp.where(is_better, multiplier, other.multiplier)
    # Factors take over once products cost as much. Each try of those doubles the wait.
    turns = ~wanted & (other.products >= budget)
    kept = kept._replace(
        until=jnp.where(turns, 2 * jnp.minimum(state.nit, 2**29) + FIRST_TERM, kept.until),
        multiplier=jnp.where(wanted | request.wanted, multiplier, kept.multiplier),
    )
    matrix_norm = jnp.where(serves, size, other.krylov.matrix_norm)
    krylov, products = other.krylov._replace(matrix_norm=matrix_norm), other.products + count
    return Solution(select(is_better, step, other.step), krylov, multiplier, products, kept)


class _Subspace(NamedTuple):
    basis: Array  # orthonormal rows
    images: Array  # their products with B
    size: Array  # the rows in use
    residual: Array
    step: Step
    multiplier: Array
    going: Array


def _in_subspace(
    operator: Operator, solve: LinearMap, gradient: Array, request: Request, wanted: Array
) -> tuple[Step, Array, Array, Array]:
    """The step, its multiplier, the products that it took, and an estimate of ‖B‖."""
    eps, steepness = epsilon(gradient), norm(gradient)

    def add_direction(old: _Subspace) -> _Subspace:
        v = solve(old.residual)
        v /= nonzero(norm(v))
        for _ in range(2):
            v -= matmul(matmul(old.basis, v), old.basis)
        is_new = norm(v) > 100 * eps
        v = jnp.where(is_new, v / norm(v), 0)
        image = operator.product(v)
        basis = with_row(old.basis, old.size, v)
        images = with_row(old.images, old.size, jnp.where(jnp.isfinite(image), image, 0))
        step, multiplier = _small_step(matmul(basis, images.T), matmul(basis, gradient), request)
        h, step = step.vector, step._replace(vector=matmul(step.vector, basis))
        residual = (gradient + matmul(h, images) + multiplier * step.vector) / steepness
        going = (norm(residual) > eps**0.5) & (old.size + 1 < MAX_DIRECTIONS)
        going &= step.decrease - old.step.decrease > LEAST_GAIN * step.decrease
        return _Subspace(basis, images, old.size + 1, residual, step, multiplier, going)

    rows, zero = jnp.zeros((MAX_DIRECTIONS, gradient.size), gradient.dtype), 0 * steepness
    start = _Subspace(
        rows, rows, jnp.int32(0), gradient / steepness, no_step(gradient), zero, wanted
    )
    end = while_loop(lambda now: now.going, add_direction, start)
    z = pseudo_random(gradient)
    size = only_if(wanted, lambda: norm(operator.product(z)) / norm(z), zero)
    return (
        end.step,
        end.multiplier,
        end.size + wanted.astype(jnp.int32),
        jnp.nan_to_num(size, posinf=0),
    )


def _small_step(matrix: Array, gradient: Array, request: Request) -> tuple[Step, Array]:
    """By the eigenvalues, and Newton's method on 1/‖h‖ (Moré and Sorensen 1983)."""
    curvatures, vectors = jnp.linalg.eigh(matrix)
    nonconvex = curvatures[0] < -ROUNDING * epsilon(matrix) * curvatures[-1]
    radius = request.radius * jnp.where(nonconvex, 1, request.reach)
    slopes = matmul(gradient, vectors)
    pulls = slopes / radius

    def lengths(multiplier: Array) -> tuple[Array, Array]:
        stiffness = nonzero(jnp.maximum(curvatures + multiplier, jnp.abs(pulls)))
        return -pulls / stiffness, stiffness

    def improve(multiplier: Array) -> Array:
        h, stiffness = lengths(multiplier)
        change = (norm(h) - 1) * dot(h, h) / nonzero(dot(h, h / stiffness))
        return multiplier + jnp.maximum(change, 0)

    least = jnp.max(jnp.where(pulls == 0, 0, jnp.abs(pulls) - curvatures), initial=0)
    multiplier = repeat(NEWTON_STEPS, improve, least)
    h = lengths(multiplier)[0]
    h *= radius / jnp.maximum(norm(h), 1)
    slope, curvature = dot(slopes, h), dot(h, curvatures * h)
    return Step(
        matmul(vectors, h), norm(h), slope, curvature, multiplier == 0, nonconvex
    ), multiplier
