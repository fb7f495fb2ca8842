"""Step 3: put the subproblem to the step method, and bring its step back into the units of x."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._plumbing.vectors import LinearMap, pseudo_random, select
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.models import residual_bending
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.choice import step_method
from jmfrtr._steps.interface import Request, Solution, Subproblem, Surface
from jmfrtr._steps.lanczos import Operator
from jmfrtr._steps.secant_step import holds_secant_memory
from jmfrtr._stopping.probe import least_curvature_request


def can_retry(problem: Problem, state: State) -> Array:
    """Whether, after a rejected trial, the workspace serves a smaller radius."""
    reusable = step_method(problem).reuses_model & ~holds_secant_memory(state.workspace)
    return state.is_running & state.is_in(Phase.TRIAL) & reusable


def solve_subproblem(
    problem: Problem, state: State, product: LinearMap, request: Request, stationary: Array
) -> Solution:
    """At a `stationary` point, the same call finds the least curvature for the probe."""
    (x, fun, jac, _), scale = state.point, state.scale
    searches = stationary & (problem.method.saddle_probe > 0)
    request = request._replace(wanted=request.wanted | searches)
    request = select(searches, least_curvature_request(problem, state, request), request)
    operator = Operator(
        lambda v: scale * product(scale * v),
        problem.precondition and functools.partial(problem.precondition, x),
        is_costly=problem.objective.work >= state.workspace.basis.size,
    )
    gradient, box = jnp.where(searches, pseudo_random(x), scale * problem.finite(jac)), None
    if problem.box is not None:
        # A held variable stays put, whatever its entries of the gradient and the products are.
        held = problem.held(x, jac) | (searches & state.probe.holds_bounds & problem.box.touches(x))
        gradient = jnp.where(held, 0, gradient)
        box = Box(*(jnp.where(held, 0, (bound - x) / scale) for bound in problem.box))

    def evaluator() -> Callable[[Array], tuple[Array, Array]]:
        value_and_gradient = problem.fast_gradient(x)

        def at(s: Array) -> tuple[Array, Array]:
            value, gradient = value_and_gradient(x + scale * s)
            return value, scale * gradient

        return at

    def bending(v: Array) -> Array:
        assert problem.residuals is not None
        return scale * residual_bending(problem.residuals, x, scale * v)

    subproblem = Subproblem(gradient, operator, box, Surface(x / scale, fun, evaluator, bending))
    solution = step_method(problem).solve(subproblem, request, state.workspace)
    return solution._replace(step=solution.step._replace(vector=scale * solution.step.vector))
