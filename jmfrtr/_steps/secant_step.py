"""A step made of several BFGS steps, for as long as those are cheaper than Hessian products.

A run begins this way, and turns to Newton's method once and for all. So the two never need their
buffers at the same time, and share the workspace: a negative `matrix.size` marks a secant memory.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import dot, nonzero, norm, select
from jmfrtr._steps.interface import Request, Solution, Step, Subproblem
from jmfrtr._steps.lanczos import Krylov
from jmfrtr._steps.secant_memory import Form, Memory

SUFFICIENT_DECREASE = 1e-4
MAX_REJECTIONS = 8  # in a row; by then f is not smooth, or rounding hides its fall
LEAST_FALL = 2  # an iteration that lowers the gradient less than this is a strike
MAX_STRIKES = 2  # one alone is common, as the gradient of BFGS does not fall steadily
# On a quadratic one Newton step does all, and its products are the best possible steps.
QUADRATIC = 1e-4  # the error of the trapezoid rule, as a share of the fall in f
FIRST_LOOK = 3  # steps
LEAST_ROOM = 0.01  # of the radius; with less left, the iteration ends so that the radius can grow


class _Walk(NamedTuple):
    step: Array
    change: Array  # in f; like the gradient, in units of the first gradient's norm
    gradient: Array
    memory: Memory
    radius: Array  # on one BFGS step
    room: Array  # what is left of the trust region's radius
    mismatch: Array  # how far f has been from quadratic along the steps
    rejections: Array
    evaluations: Array
    going: Array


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
    gradient, matrix = subproblem.gradient, workspace.matrix
    size, resumes = norm(gradient), holds_secant_memory(workspace)
    strikes = jnp.where(resumes, matrix.beta[0], 0)
    tries = request.wanted & (size > request.secant_until) & (strikes < MAX_STRIKES)
    unit = jnp.where(resumes, workspace.gradient_norm, nonzero(size))
    memory = Memory(workspace.basis, matrix.alpha, jnp.maximum(-1 - matrix.size, 0))
    memory = form.first(memory, request.radius, tries & ~resumes)

    def is_quadratic(evaluations: Array, mismatch: Array, change: Array) -> Array:
        return ~resumes & (evaluations == FIRST_LOOK) & (mismatch < QUADRATIC * -change)

    def take_step(old: _Walk) -> _Walk:
        direction = -form.times(old.memory, old.gradient)
        length = jnp.sqrt(dot(direction, direction))
        share = jnp.minimum(1, jnp.minimum(old.radius, old.room) / length)
        s, length = share * direction, share * length
        assert subproblem.evaluate is not None
        change, new_gradient = subproblem.evaluate(old.step + s)
        change, new_gradient = change / unit, new_gradient / unit
        y, slope, rise = new_gradient - old.gradient, dot(old.gradient, s), change - old.change
        sy, squared = dot(s, y), dot(new_gradient, new_gradient)
        finite = jnp.isfinite(rise + squared)
        accepted = finite & (rise <= SUFFICIENT_DECREASE * slope)
        # A wild trial says little about the curvature here. After negative curvature, H grows.
        learns = finite & (sy > 0) & (rise < -10 * slope)
        memory = form.update(
            old.memory, s, y, sy, learns, jnp.where(accepted & ~learns, 3.0, 1.0).astype(sy.dtype)
        )
        shrink = jnp.where(finite, jnp.clip(0.5 * slope / (slope - rise), 0.1, 0.5), 0.1)
        mismatch = old.mismatch + jnp.abs(rise - slope - 0.5 * sy)
        rejections, evaluations = jnp.where(accepted, 0, old.rejections + 1), old.evaluations + 1
        room = old.room - jnp.where(accepted, length, 0)
        arrived = accepted & (squared <= target**2)
        quadratic = is_quadratic(evaluations, mismatch, change)
        going = ~arrived & ~quadratic & (rejections < MAX_REJECTIONS) & (evaluations < form.steps)
        return _Walk(
            *select(accepted, (old.step + s, change, new_gradient), old[:3]),
            memory=memory,
            radius=jnp.where(accepted, jnp.maximum(old.radius, 3 * length), shrink * length),
            room=room,
            mismatch=mismatch,
            rejections=rejections,
            evaluations=evaluations,
            going=going & (room > LEAST_ROOM * request.convex_radius) & (slope < 0),
        )

    target, zero, none = request.secant_until / unit, jnp.zeros_like(size), jnp.int32(0)
    start = _Walk(
        jnp.zeros_like(gradient),
        zero,
        gradient / unit,
        memory,
        request.radius,
        request.convex_radius,
        zero,
        none,
        none,
        tries,
    )
    walk = while_loop(lambda walk: walk.going, take_step, start)

    decrease, slope = -walk.change * unit, dot(gradient, walk.step)
    walked = decrease > subproblem.resolution
    walked &= ~is_quadratic(walk.evaluations, walk.mismatch, walk.change)  # and costs no iteration
    had_room = walk.room > LEAST_ROOM * request.convex_radius
    slow = had_room & (LEAST_FALL * norm(walk.gradient) > size / unit)
    cut_short = had_room & (walk.evaluations < form.steps)
    strikes = jnp.where(cut_short, MAX_STRIKES, jnp.where(slow, strikes + 1, 0))
    rows, weights, updates = walk.memory
    kept = matrix._replace(alpha=weights, beta=jnp.full_like(weights, strikes), size=-1 - updates)
    matrix = select(walked, kept, matrix)
    workspace = workspace._replace(
        basis=rows, matrix=matrix, gradient_norm=jnp.where(walked, unit, workspace.gradient_norm)
    )
    newton = otherwise(subproblem, request._replace(wanted=request.wanted & ~walked), workspace)
    no = jnp.bool_(False)
    # The curvature is that of the parabola through both ends, so the decrease is the true one.
    step = Step(walk.step, norm(walk.step), slope, -2 * (decrease + slope), no, no)
    return newton._replace(step=select(walked, step, newton.step), evaluations=walk.evaluations)
