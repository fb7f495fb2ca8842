"""`inner_tolerance` and `truncation`: how exactly each subproblem is solved."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._plumbing.vectors import epsilon, nonzero
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.interface import Request
from jmfrtr._steps.lanczos import is_complete
from jmfrtr._steps.secant_step import holds_secant_memory

SMALL_SPACE = 48  # tuned on the paper's problems


def step_request(
    problem: Problem, state: State, backward_error: Array, new_model: Array, wanted: Array
) -> Request:
    method, tolerance = problem.method, _inner_tolerance(problem, state, backward_error)
    return Request(
        radius=state.region.radius,
        convex_radius=state.region.convex_radius,
        tolerance=tolerance,
        slack=0.1 * jnp.where(method.truncation > 0, 1, tolerance**2),
        truncation=jnp.full_like(tolerance, method.truncation * _worth_of_inexactness(state)),
        max_products=jnp.int32(method.max_lanczos),
        new_model=new_model,
        wanted=wanted,
        gradient_share=jnp.zeros_like(tolerance),
        shift=jnp.zeros_like(tolerance),
        secant_until=_secant_target(problem, state),
    )


def _secant_target(problem: Problem, state: State) -> Array:
    """The default stop leaves the last digits to Newton's steps, which it can judge."""
    first = state.progress.first_gradient
    target = epsilon(first) ** 0.25 * first if problem.gtol is None else problem.gtol
    goes_on = state.is_in(Phase.TRIAL) & state.info.accepted & holds_secant_memory(state.workspace)
    in_own_units = jnp.any(state.scale != 1)
    # After the last iteration, the lower points that they found would be thrown away.
    walks = (state.is_in(Phase.START) | goes_on) & ~in_own_units & (state.nit < problem.maxiter)
    return jnp.where(walks, target, jnp.inf)


def _worth_of_inexactness(state: State) -> float:
    """In a small space, stopping early saves few products and costs iterations."""
    return min(1, state.point.x.size / SMALL_SPACE) ** 2


def _inner_tolerance(problem: Problem, state: State, backward_error: Array) -> Array:
    """The residual to ask of GLTR, relative to the gradient."""
    eps, loosest = epsilon(backward_error), problem.method.inner_tolerance
    progress = state.grad_norm / nonzero(state.progress.first_gradient)
    tolerance = jnp.minimum(jnp.sqrt(progress), loosest)
    if is_complete(state.workspace):
        # Solve about as well as the model predicts.
        misfit = jnp.where(state.nit > 0, jnp.abs(state.info.ratio - 1), 0)
        loosest *= _worth_of_inexactness(state)
        tolerance = jnp.minimum(tolerance, jnp.minimum(0.1 * misfit, loosest))
    # Never solve more exactly than the stop needs, or than rounding allows.
    if problem.gtol is not None:
        enough = 0.5 * problem.gtol / nonzero(state.grad_norm)
    else:
        # At the floor the radius is short, and a small problem may as well be polished.
        # With mixed precisions, the coarse leaves' rounding hides the fine ones' gradient.
        polishing = state.progress.at_floor & is_complete(state.workspace) | (
            not problem.layout.is_uniform()
        )
        tolerance = jnp.where(polishing, 0, tolerance)
        enough = jnp.where(polishing, 0, 2 * eps / nonzero(backward_error))
    return jnp.maximum(tolerance, jnp.clip(jnp.where(loosest > 0, enough, 0), eps**0.5, 0.5))
