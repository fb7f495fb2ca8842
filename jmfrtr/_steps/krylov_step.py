"""GLTR: minimize the model (2.1) within the trust region (2.2), over a growing Krylov space."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import in_lane, over_lanes, while_loop
from jmfrtr._plumbing.vectors import dot, epsilon, matmul, nonzero, norm, row
from jmfrtr._steps import lanczos, tridiagonal
from jmfrtr._steps.conjugate_gradients import Iterate, conjugate_gradients
from jmfrtr._steps.interface import Request, Solution, Step, Subproblem
from jmfrtr._steps.lanczos import Frontier, Krylov, Operator
from jmfrtr._steps.tridiagonal import Bracket, Factors, Sweep, Tridiagonal


class _Progress(NamedTuple):
    k: Array
    krylov: Krylov
    frontier: Frontier
    multiplier: Array
    bracket: Bracket
    factors: Factors
    products: Array
    growing: Array  # another product is wanted
    stale: Array  # the multiplier does not fit the matrix
    swept: Array  # the factors are those of this multiplier


def krylov_step(
    subproblem: Subproblem, request: Request, krylov: Krylov, *, max_lanczos: int
) -> Solution:
    """It ignores the box. `max_lanczos` is a bound on `request.max_products` known at tracing."""
    gradient, operator = subproblem.gradient, subproblem.operator
    rows = len(krylov.basis)
    continues = not lanczos.is_complete(krylov) and max_lanczos > rows
    progress = _grow_space(operator, gradient, krylov, request)
    krylov, sweep = progress.krylov, progress.factors.sweep
    radius, unit = _units(krylov, request)
    matrix = krylov.matrix.in_units(unit)

    h = tridiagonal.back_substitute(matrix, progress.factors.pivots, progress.factors.residuals)
    vector, squared, descent = matmul(h, krylov.basis), dot(h, h), h[0]
    curvature = descent - progress.multiplier * squared  # from (T + λI)h = e₁
    interior, nonconvex, products = progress.multiplier == 0, krylov.nonconvex, progress.products

    if continues:
        full = request.new_model & interior & (products == rows) & (products < request.max_products)
        running = full & (matrix.size == rows) & (sweep.residual > request.tolerance)
        start = _hand_over(progress, matrix, vector, squared, descent, running)
        end = conjugate_gradients(operator, start, unit, request.tolerance, request.max_products)
        vector, squared, descent, products = end.step, end.step_squared, end.descent, end.products
        curvature = jnp.where(running, end.curvature, curvature)
        interior, nonconvex = interior & end.interior, nonconvex | end.nonconvex

    length = jnp.sqrt(squared)
    if not lanczos.is_complete(krylov) and operator.precondition is None:
        length = norm(vector, size=length)  # the basis may have lost its orthogonality
    pull = 1 / jnp.maximum(length, 1)
    value_unit = krylov.gradient_norm * radius
    step = Step(
        vector=(pull * radius) * vector,
        norm=pull * radius * length,
        slope=-pull * descent * value_unit,
        curvature=pull**2 * curvature * value_unit,
        interior=interior,
        nonconvex=nonconvex,
    )
    return Solution(step, krylov, progress.multiplier * unit, products, jnp.int32(0))


def solve_in_space(solution: Solution, right: Array) -> Array:
    """The coordinates of (B + λI)⁻¹·`right` in the Krylov space of a solution."""
    krylov = solution.workspace
    return tridiagonal.solve(krylov.matrix, solution.multiplier, matmul(krylov.basis, right))


def _units(krylov: Krylov, request: Request) -> tuple[Array, Array]:
    """The units of length and of curvature."""
    radius = jnp.where(krylov.nonconvex, request.radius, request.convex_radius)
    # Cutting a radius of vastly many Cauchy steps keeps T/unit finite.
    least_unit = krylov.matrix_norm * float(jnp.finfo(radius.dtype).tiny) ** 0.75
    unit = krylov.gradient_norm / radius
    radius = jnp.where(unit < least_unit, krylov.gradient_norm / nonzero(least_unit), radius)
    return radius, nonzero(jnp.maximum(unit, least_unit))


def _grow_space(operator: Operator, gradient: Array, krylov: Krylov, request: Request) -> _Progress:
    """Take Lanczos steps until the residual β·h_last is small.

    The multiplier only grows with the space. It is sought again only when h outgrows the region,
    so interior steps, which are conjugate-gradient steps, need no scalar loop.
    """
    limit = jnp.minimum(request.max_products, len(krylov.basis))
    slack = jnp.maximum(request.slack, 8 * epsilon(gradient))

    def is_inexact(sweep: Sweep, multiplier: Array, rows: Array) -> Array:
        # Nash and Sofer's test. Twice the model's decrease is e₁ᵀh + λ.
        petered_out = rows.astype(slack.dtype) * sweep.gain < request.truncation * (
            sweep.descent + multiplier
        )
        return (sweep.residual > request.tolerance) & ~(petered_out & (multiplier > 0) & (rows > 1))

    def add_vector(old: _Progress) -> _Progress:
        k, growing = old.k, in_lane(old.growing)
        _, unit = _units(old.krylov, request)
        krylov, frontier, open_ended = lanczos.extend(
            operator, old.krylov, old.frontier, k, unit, growing
        )
        small_norm = request.gradient_share * request.radius * krylov.matrix_norm
        shrinks = (k == 0) & growing & (small_norm > 0)
        krylov = krylov._replace(gradient_norm=jnp.where(shrinks, small_norm, krylov.gradient_norm))

        _, unit = _units(krylov, request)
        added = growing & (krylov.matrix.size > k)
        if lanczos.is_complete(krylov):  # or conjugate gradients may follow, which have no shift
            old = old._replace(multiplier=jnp.where(shrinks, request.shift / unit, old.multiplier))
        shifted = row(krylov.matrix.alpha, k) / unit + old.multiplier
        factors = tridiagonal.add_row(old.factors, k, shifted, frontier.beta / unit, added)
        # The first negative curvature changes the radius, and with it the units.
        turned = krylov.nonconvex & ~old.krylov.nonconvex
        stale = old.stale | turned | (added & ~tridiagonal.fits(factors.sweep, slack))
        unsolved = stale | is_inexact(factors.sweep, old.multiplier, k + 1)
        return _Progress(
            k=k + 1,
            krylov=krylov,
            frontier=frontier,
            multiplier=jnp.where(turned, old.multiplier * shrinkage, old.multiplier),
            bracket=old.bracket,
            factors=factors,
            products=old.products + growing.astype(jnp.int32),
            growing=open_ended & unsolved & (k + 1 < limit),
            stale=stale,
            swept=old.swept & ~turned,
        )

    def can_add(progress: _Progress) -> Array:
        must_wait = progress.growing & progress.stale
        return over_lanes(progress.growing) & ~over_lanes(must_wait)

    def grow_then_fit(progress: _Progress) -> _Progress:
        progress = while_loop(can_add, add_vector, progress)
        matrix = progress.krylov.matrix.in_units(_units(progress.krylov, request)[1])
        multiplier, bracket, factors = tridiagonal.find_multiplier(
            matrix,
            progress.multiplier,
            progress.bracket,
            progress.factors,
            slack,
            progress.stale,
            progress.swept,
        )
        stale = bracket.steps > 0
        return progress._replace(
            multiplier=multiplier,
            bracket=bracket,
            factors=factors,
            growing=progress.growing & (stale | is_inexact(factors.sweep, multiplier, matrix.size)),
            stale=stale,
            swept=jnp.ones_like(progress.swept),
        )

    shrinkage = request.radius / request.convex_radius
    growing, reusing = request.wanted & request.new_model, request.wanted & ~request.new_model
    krylov, frontier = lanczos.begin(operator, gradient, krylov, growing)
    zero, factors = jnp.zeros_like(request.radius), tridiagonal.no_rows(krylov.matrix.alpha)
    none = jnp.int32(0)
    start = _Progress(
        none,
        krylov,
        frontier,
        zero,
        Bracket(zero, zero, none),
        factors,
        none,
        growing,
        reusing,
        growing,
    )
    return while_loop(lambda p: over_lanes(p.growing | p.stale), grow_then_fit, start)


def _hand_over(
    progress: _Progress,
    matrix: Tridiagonal,
    step: Array,
    step_squared: Array,
    descent: Array,
    running: Array,
) -> Iterate:
    """The conjugate-gradient iterate that equals a full, interior Lanczos solve."""
    sweep, (q, dual) = progress.factors.sweep, progress.frontier.normalised()
    y, pivots = sweep.residual, progress.factors.pivots
    last_beta = jnp.where(jnp.arange(pivots.size) == pivots.size - 1, matrix.beta, 0)
    tail = tridiagonal.back_substitute(matrix, pivots, last_beta)
    return Iterate(
        step=step,
        residual=y * dual,
        direction=matmul(tail, progress.krylov.basis),
        preconditioned=None if progress.frontier.dual is None else y * q,
        ratio=y,
        residual_squared=y**2,
        step_squared=step_squared,
        overlap=y**2 * sweep.log_slope / 2,
        direction_squared=y**2 * (1 + sweep.factor**2 * sweep.pivot_slope),
        descent=descent,
        curvature=descent,
        products=progress.products,
        interior=jnp.bool_(True),
        nonconvex=jnp.bool_(False),
        running=running,
    )
