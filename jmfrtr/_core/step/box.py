"""The subproblem within a box, after Lin and Moré's TRON (1999).

A projected search along -g gives the generalized Cauchy point. GLTR then minimizes over the
variables that no bound holds there, and a projected search moves towards its solution. That repeats
while it runs into new bounds. The box is relative to x, so it contains 0, and projecting onto it
never lengthens a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.step.gltr import Request, Solution, Step
from jmfrtr._core.step.lanczos import Operator
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, largest, nonzero, norm, select
from jmfrtr._problem.bounds import Box

SUFFICIENT_DECREASE = 0.01  # Lin and Moré's μ₀
MAX_FACES = 10  # each costs a solve, and the next iteration goes on from the last
MAX_BACKTRACKS = 30  # each at least halves the length


class _Candidate(NamedTuple):
    step: Array
    product: Array  # Bs


class _Search(NamedTuple):
    found: _Candidate
    length: Array  # t for the next try
    products: Array
    searching: Array


class _Walk(NamedTuple):
    at: _Candidate  # the step so far
    last: Solution  # on a face, which lends its buffers
    faces: Array  # of the box, that have been searched
    interior: Array
    nonconvex: Array
    products: Array
    going: Array


def _projected_search(
    product: LinearMap,
    gradient: Array,
    box: Box,
    start: _Candidate,
    direction: Array,
    left: Request,
) -> _Search:
    """Backtrack along P(s + t·direction) from t = 1 until the model falls enough."""
    most = MAX_BACKTRACKS if left.budget is None else jnp.minimum(left.budget, MAX_BACKTRACKS)
    room = jnp.where(direction > 0, box.upper, box.lower) - start.step
    moves = (direction != 0) & (room != 0)
    breakpoints = room / nonzero(direction)
    # A little past the first breakpoint, so that rounding cannot stop short of that bound.
    first = jnp.min(jnp.where(moves, breakpoints, jnp.inf)) * (1 + 4 * epsilon(room))
    last = jnp.max(jnp.where(moves, breakpoints, 0))

    def backtrack(search: _Search) -> _Search:
        step = box.project(start.step + search.length * direction)
        image = product(step)
        image = jnp.where(jnp.isfinite(image), image, 0)  # a held variable may have any
        slope = dot(gradient + start.product, step - start.step)
        curvature = dot(step - start.step, image - start.product)
        enough = slope + 0.5 * curvature <= SUFFICIENT_DECREASE * jnp.minimum(slope, 0)
        factor = jnp.where(slope < 0, jnp.clip(-slope / nonzero(curvature), 1e-6, 0.5), 0.25)
        length = jnp.minimum(search.length, last) * factor
        length = jnp.where(search.length > first, jnp.maximum(length, first), length)
        hopeless = (slope >= 0) & (search.length <= first)
        searching = ~enough & ~hopeless & (search.products + 1 < most)
        found = select(enough, _Candidate(step, image), search.found)
        return _Search(found, length, search.products + 1, searching)

    begin = _Search(start, jnp.ones_like(last), jnp.int32(0), left.wanted)
    return while_loop(lambda search: search.searching, backtrack, begin)


def box_step(
    operator: Operator,
    gradient: Array,
    box: Box,
    request: Request,
    last: Solution,
    on_face: Callable[[Array, Array, Request, Solution], Solution],
) -> Solution:
    """A variable that must not move has both bounds at 0. `on_face` solves for the free ones."""
    downhill = -gradient / nonzero(norm(gradient))
    # M itself is not at hand. Outside GLTR, the M-norm is taken to be this multiple of ‖·‖₂.
    metric = jnp.ones_like(request.radius)
    if operator.precondition is not None:
        metric = 1 / nonzero(norm(downhill, operator.precondition(downhill)))
    yes, no = jnp.bool_(True), jnp.bool_(False)

    def next_face(walk: _Walk) -> _Walk:
        # A variable that has overshot to a bound is free to come back, or it could jam there.
        cauchy, free = walk.faces == 0, ~box.binds(walk.at.step, gradient + walk.at.product)
        fixed = jnp.where(free, 0, walk.at.step)
        pull = operator.product(fixed)
        reduced = jnp.where(free, gradient + jnp.where(jnp.isfinite(pull), pull, 0), 0)
        used = metric * norm(fixed) / request.radius
        left = request._replace(wanted=walk.going).after(walk.products + 1)
        solves = left.wanted & ~cauchy & (largest(reduced) > 0)
        within = left._replace(
            radius=request.radius * jnp.sqrt(jnp.maximum(1 - used**2, epsilon(used))),
            reach=jnp.ones_like(used),
            wanted=solves,
            new_model=yes,
        )
        solution = on_face(free, reduced, within, walk.last)
        target = fixed + jnp.where(solves, solution.step.vector, 0)
        direction = jnp.where(cauchy, downhill * (request.radius / metric), target - walk.at.step)
        left = left.after(solution.products)
        search = _projected_search(operator.product, gradient, box, walk.at, direction, left)
        blocked = jnp.any(box.touches(search.found.step) & (search.found.step != walk.at.step))
        return _Walk(
            at=search.found,
            last=solution,
            faces=walk.faces + 1,
            interior=jnp.where(solves, solution.step.interior, walk.interior),
            nonconvex=walk.nonconvex | (solves & solution.step.nonconvex),
            products=walk.products + 1 + solution.products + search.products,
            going=left.after(search.products).wanted
            & (cauchy | blocked)
            & (walk.faces < MAX_FACES),
        )

    zeros, none = jnp.zeros_like(gradient), jnp.int32(0)
    start = _Walk(_Candidate(zeros, zeros), last, none, yes, no, none, request.wanted)
    walk = while_loop(lambda walk: walk.going, next_face, start)
    s = walk.at.step
    slope, curvature = dot(gradient, s), dot(s, walk.at.product)
    # The slight overshoot makes x + s round onto the bound, and not just short of it.
    vector = jnp.where(box.touches(s), s * (1 + 8 * epsilon(s)), s)
    step = Step(vector, metric * norm(s), slope, curvature, walk.interior, walk.nonconvex)
    return walk.last._replace(step=step, products=walk.products)
