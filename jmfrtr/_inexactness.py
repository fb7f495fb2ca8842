"""How exactly each subproblem is solved."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._lanczos import is_complete
from jmfrtr._problem import Problem
from jmfrtr._state import State
from jmfrtr._subproblem import Request
from jmfrtr._vectors import epsilon, nonzero


def step_request(
    problem: Problem, state: State, roughness: Array, fresh: Array, wanted: Array
) -> Request:
    method, tolerance = problem.method, _inner_tolerance(problem, state, roughness)
    return Request(
        radius=state.region.radius,
        convex_radius=state.region.convex_radius,
        tolerance=tolerance,
        slack=0.1 * jnp.where(method.truncation > 0, 1, tolerance**2),
        truncation=jnp.full_like(tolerance, method.truncation * _worth_of_inexactness(state)),
        max_products=jnp.int32(method.max_lanczos),
        fresh=fresh,
        wanted=wanted,
        faint=jnp.zeros_like(tolerance),
    )


def _worth_of_inexactness(state: State) -> float:
    """In a small space, stopping early saves few products and costs iterations."""
    return min(1, state.point.x.size / 48) ** 2


def _inner_tolerance(problem: Problem, state: State, roughness: Array) -> Array:
    """The residual to ask of GLTR, relative to the gradient."""
    eps, loosest = epsilon(roughness), problem.method.inner_tolerance
    progress = state.grad_norm / nonzero(state.watch.first_gradient)
    tolerance = jnp.minimum(jnp.sqrt(progress), loosest)
    if is_complete(state.krylov):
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
        polishing = state.watch.at_floor & is_complete(state.krylov) | (
            not problem.layout.is_uniform()
        )
        tolerance = jnp.where(polishing, 0, tolerance)
        enough = jnp.where(polishing, 0, 2 * eps / nonzero(roughness))
    return jnp.maximum(tolerance, jnp.clip(jnp.where(loosest > 0, enough, 0), eps**0.5, 0.5))
