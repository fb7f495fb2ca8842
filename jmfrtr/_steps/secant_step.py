"""A step made of several BFGS steps, for as long as those are cheaper than Hessian products.

A run begins this way, and turns to Newton's method once and for all. So the two never need their
buffers at the same time, and share the workspace: a negative `matrix.size` marks a secant memory.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import only_if, while_loop
from jmfrtr._plumbing.vectors import dot, nonzero, norm, resolution, select
from jmfrtr._steps.interface import Request, Solution, Step, Subproblem
from jmfrtr._steps.lanczos import Krylov
from jmfrtr._steps.secant_memory import Form, Memory, closed
from jmfrtr._steps.secant_walk import Terrain, Walk, take_step

MAX_REJECTIONS = 8  # in a row; by then f is not smooth, or rounding hides its fall
LEAST_FALL = 2  # an iteration that lowers the gradient less than this is a strike
MAX_STRIKES = 4  # fewer are common, as the gradient of BFGS does not fall steadily
# On a quadratic one Newton step does all, and its products are the best possible steps.
QUADRATIC = 1e-5  # the error of the trapezoid rule, as a share of the fall in f
FIRST_LOOK = 3  # steps
FIRST_SHARE = 0.3  # of the radius, for the first step, which knows no curvature
LEAST_ROOM = 0.01  # of the radius; with less left, the iteration ends so that the radius can grow


def holds_secant_memory(workspace: Krylov) -> Array:
    """Whether the last step was a secant step."""
    return workspace.matrix.size < 0


def secant_step(
    subproblem: Subproblem,
    request: Request,
    workspace: Krylov,
    *,
    form: Form,
    otherwise: Callable[[Subproblem, Request, Krylov], Solution],
) -> Solution:
    """`matrix.beta` counts the iterations in a row that lowered the gradient too slowly."""
    gradient, surface, matrix = subproblem.gradient, subproblem.surface, workspace.matrix
    assert surface is not None
    size, resumes = norm(gradient), holds_secant_memory(workspace)
    strikes = jnp.where(resumes, matrix.beta[0], 0)
    tries = request.wanted & (size > request.secant_until) & (strikes < MAX_STRIKES)
    unit = jnp.where(resumes, workspace.gradient_norm, nonzero(size))
    memory = Memory(workspace.basis, matrix.alpha, jnp.maximum(-1 - matrix.size, 0))
    radius = jnp.where(resumes, request.radius, FIRST_SHARE * request.radius)
    terrain, target = Terrain(surface.evaluator(), 1 / unit), request.secant_until / unit

    def is_quadratic(walk: Walk) -> Array:
        fall = terrain.change(walk.value, surface.value)
        is_close = walk.mismatch < QUADRATIC * fall + terrain.noise(surface.value)
        return ~resumes & (walk.evaluations == FIRST_LOOK) & is_close

    def has_room(walk: Walk) -> Array:
        return walk.room > LEAST_ROOM * request.convex_radius

    def walk_on(old: Walk) -> Walk:
        walk = take_step(terrain, form, target, old)
        within_limits = (walk.rejections < MAX_REJECTIONS) & (walk.evaluations < form.steps)
        return walk._replace(
            going=walk.going & within_limits & has_room(walk) & ~is_quadratic(walk)
        )

    zero, none = jnp.zeros_like(size), jnp.int32(0)
    start = Walk(
        step=jnp.zeros_like(gradient),
        value=surface.value,
        gradient=gradient * terrain.per_unit,
        memory=form.opened(memory, radius, tries & ~resumes),
        radius=radius,
        room=request.convex_radius,
        mismatch=zero,
        rejections=none,
        evaluations=none,
        going=tries,
    )
    walk = while_loop(lambda walk: walk.going, walk_on, start)

    decrease, slope = (surface.value - walk.value).astype(unit.dtype), dot(gradient, walk.step)
    # Steps on a quadratic are dropped, and so cost no iteration.
    walked = (decrease > resolution(surface.value, unit)) & ~is_quadratic(walk)
    slow = has_room(walk) & (LEAST_FALL * norm(walk.gradient) > size / unit)
    cut_short = has_room(walk) & (walk.evaluations < form.steps)
    strikes = jnp.where(cut_short, MAX_STRIKES, jnp.where(slow, strikes + 1, 0))
    rows, weights, updates, _ = closed(walk.memory)
    kept = matrix._replace(alpha=weights, beta=jnp.full_like(weights, strikes), size=-1 - updates)
    matrix = select(walked, kept, matrix)
    workspace = workspace._replace(
        basis=rows, matrix=matrix, gradient_norm=jnp.where(walked, unit, workspace.gradient_norm)
    )
    no, turns = jnp.bool_(False), request.wanted & ~walked
    # The curvature is that of the parabola through both ends, so the decrease is the true one.
    step = Step(walk.step, norm(walk.step), slope, -2 * (decrease + slope), no, no)

    def by_products() -> Solution:
        newton = otherwise(subproblem, request._replace(wanted=turns), workspace)
        return newton._replace(step=select(walked, step, newton.step))

    solution = only_if(turns, by_products, Solution(step, workspace, zero, none, none))
    return solution._replace(evaluations=walk.evaluations)
