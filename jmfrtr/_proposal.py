"""Steps 1 and 3 of Algorithm 2.3: stop, or choose the point to evaluate next."""

import functools

import jax.numpy as jnp
from jax import Array

from jmfrtr import _saddle as saddle
from jmfrtr import _stopping as stopping
from jmfrtr._acceptance import Verdict, usable_gradient
from jmfrtr._bounds import Box
from jmfrtr._box_step import solve_in_box
from jmfrtr._cpu.marks import stored
from jmfrtr._derivatives import Model
from jmfrtr._extrapolation import extrapolated
from jmfrtr._inexactness import step_request
from jmfrtr._lanczos import Operator
from jmfrtr._problem import Problem
from jmfrtr._rescaling import review
from jmfrtr._result import RUNNING
from jmfrtr._state import State, is_running
from jmfrtr._subproblem import Request, Solution, no_step, solve_subproblem
from jmfrtr._vectors import LinearMap, pseudo_random, select


def propose(problem: Problem, state: State, model: Model, verdict: Verdict) -> State:
    """`model` belongs to the point just evaluated, so it is of use only if `verdict.moved`."""
    fresh = is_running(state) & verdict.moved
    state, product = review(problem, state, model, fresh), model.product
    roughness = stopping.measure_roughness(problem, state)
    if problem.gtol is None:
        state = stopping.heed_rounding_floor(problem, state, roughness, fresh)

    stationary = fresh & stopping.is_stationary(problem, state)
    stuck = fresh & state.watch.spent & ~stationary
    poked = is_running(state) & ~verdict.moved & (state.pokes > 0)
    stepping = is_running(state) & ~stationary & ~stuck & ~poked
    if problem.box is not None:
        stepping &= fresh  # a rejection changes the active set, so the model is built again
    probing = stationary & (problem.method.saddle_probe > 0)
    request = step_request(problem, state, roughness, fresh, stepping | probing)
    solution = _solve(problem, state, product, request, probing)
    step, predicted = solution.step, solution.step.decrease
    # Negative curvature seldom lasts. Held to it, steps down a rippled slope stay a ripple long.
    credited = problem.method.linear_credit & (step.curvature < 0) & (step.slope < 0)
    predicted = jnp.where(credited, -step.slope, predicted)
    if problem.box is None:
        step = extrapolated(problem, state, verdict, step)

    spent, settled = stopping.ends_here(problem, state, step, roughness)
    trying = stored(stepping & ~spent)
    check = saddle.next_check(problem, state, solution, stationary, poked, verdict)
    step = select(trying, step, select(check.pokes > 0, check.step, no_step(step.vector)))
    predicted = jnp.where(trying, predicted, check.noise)
    trying |= poked & verdict.found_way_down
    status = stopping.next_status(problem, state, stationary | poked, stuck, trying, check)
    curvature = jnp.maximum(state.watch.peak_curvature, solution.krylov.matrix_norm)
    return state._replace(
        step=step,
        predicted=predicted,
        trying=trying & (status == RUNNING),
        pokes=check.pokes,
        krylov=solution.krylov,
        watch=state.watch._replace(
            spent=stepping & spent,
            settled=(stepping & settled) | check.again,
            cornered=state.watch.cornered | check.again,
            peak_curvature=curvature,
        ),
        status=status,
        nhev=state.nhev + solution.products,
    )


def _solve(
    problem: Problem, state: State, product: LinearMap, request: Request, probing: Array
) -> Solution:
    """One call of GLTR serves both the step and the saddle probe."""
    method, x, scale = problem.method, state.point.x, state.scale
    precondition = problem.precondition and functools.partial(problem.precondition, x)
    is_costly = problem.objective.work >= state.krylov.basis.size
    operator = Operator(lambda v: scale * product(scale * v), precondition, is_costly)
    gradient, noise = scale * usable_gradient(problem, state.point), pseudo_random(x)
    request = select(probing, saddle.probe_request(request, method, x), request)
    if problem.box is None:
        start = jnp.where(probing, noise, gradient)
        solution = solve_subproblem(
            operator, start, state.krylov, request, max_lanczos=method.max_lanczos
        )
    else:
        # A held variable stays put, whatever its entries of the gradient and the products are.
        held = problem.held(x, state.point.jac)
        gradient = jnp.where(held, 0, gradient)
        box = Box(*(jnp.where(held, 0, (bound - x) / scale) for bound in problem.box))
        solution = solve_in_box(
            operator,
            gradient,
            box,
            state.krylov,
            request,
            max_lanczos=method.max_lanczos,
            probe=noise,
            cornered=state.watch.cornered,
        )
    return solution._replace(step=solution.step._replace(vector=scale * solution.step.vector))
