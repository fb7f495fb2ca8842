"""The default stop's test of each variable on its own."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import typical_size
from jmfrtr._carry.state import State
from jmfrtr._plumbing.vectors import dot, epsilon, masked, resolution
from jmfrtr._problem.models import Model, second_derivative
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import Survey, exact_survey, sampled_survey
from jmfrtr._stopping.runaway import is_on_a_tail

MAX_EXACT = 32  # beyond this, a product for each variable would cost more than an iteration
MAX_EXACT_IN_FITS = 100  # their exact steps take that many products anyway
LOOSEST_ERROR = 1e-5  # float32's √ε would let a kink pass for rounding
ZERO = 64  # in units of ε: how far from a minimizer at zero noise may leave a variable


def survey_variables(problem: Problem, state: State, model: Model, where: Array) -> Survey:
    x = state.point.x
    scale, held = state.scale * jnp.ones_like(x), problem.held(x, state.point.jac)
    error = jnp.maximum(min(epsilon(x) ** 0.5, LOOSEST_ERROR), 2 * problem.layout.precision())
    errors = jnp.where(held, 0, jnp.abs(x) * error)

    def omitted(v: Array) -> Array:
        assert problem.residuals is not None
        return dot(*second_derivative(problem.residuals, x, v)).astype(x.dtype)

    if x.size <= (MAX_EXACT_IN_FITS if problem.method.relative_scale else MAX_EXACT):
        counts_omitted = problem.residuals is not None and problem.method.relative_scale
        return exact_survey(
            model.product, omitted if counts_omitted else None, scale, errors, where
        )
    product = masked(model.product, ~held)
    if state.units is None:  # the survey serves only the stop, and can end once that is content
        return sampled_survey(
            product, scale, errors, where, lambda s: is_at_rest(problem, state, s)
        )
    return sampled_survey(product, scale, errors if problem.gtol is None else None, where)


def is_at_rest(problem: Problem, state: State, survey: Survey) -> Array:
    """Whether no variable, moved alone, could lower f by more than rounding explains."""
    (x, fun, jac, _), progress = state.point, state.progress
    typical = state.scale / state.widest_unit * typical_size(progress.widest)
    near_zero = jnp.where(state.is_in(Phase.SETTLED), ZERO * epsilon(x) * typical, 0)
    runs_away = is_on_a_tail(progress) & (jnp.arange(x.size, dtype=jnp.int32) == progress.leader)
    unseen = jnp.where(runs_away, 0, jnp.sqrt(resolution(fun, x)))
    allowed = jnp.maximum(survey.noise, survey.stiffness * (unseen + survey.stiffness * near_zero))
    return jnp.all(jnp.abs(problem.projected(x, jac)) <= allowed)
