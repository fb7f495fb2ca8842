"""When to survey the variables, and how a run goes on in new units."""

import jax.numpy as jnp
from jax import Array

from jmfrtr import _stopping as stopping
from jmfrtr._box_step import restricted
from jmfrtr._derivatives import Model
from jmfrtr._lanczos import Operator
from jmfrtr._problem import Problem
from jmfrtr._scaling import Scaling
from jmfrtr._state import State
from jmfrtr._stiffness import Survey, exact_survey, sampled_survey, units
from jmfrtr._vectors import epsilon, largest, nonzero, norm, select

MAX_RESCALINGS = 8
RESCALING_INTERVAL = 20
MAX_EXACT = 32
MAX_EXACT_IN_FITS = 100
FIRST_SHARE = 0.3
MOST_STRETCH = 10.0


def review(problem: Problem, state: State, model: Model, fresh: Array) -> State:
    """Survey the variables where that is due, to rescale them or to settle the run."""
    if state.scaling is None and problem.gtol is not None:
        return state
    rescales = fresh & _is_rescaling_due(problem, state)
    ending = fresh & state.watch.spent & (problem.gtol is None)
    survey = _survey(problem, state, model, rescales | ending)
    state = state._replace(nhev=state.nhev + survey.products)
    if problem.gtol is None:
        watch = stopping.after_survey(problem, state, survey)
        state = state._replace(watch=select(ending, watch, state.watch))
    return state if state.scaling is None else _rescaled(problem, state, survey, rescales)


def _is_rescaling_due(problem: Problem, state: State) -> Array:
    """Before a run gives up or settles, and when it is slow and stiff."""
    if state.scaling is None:
        return jnp.bool_(False)
    if problem.method.relative_scale:
        return jnp.bool_(True)
    _, checked_at, changes = state.scaling
    step, x = state.step, state.point.x
    along_step = jnp.abs(step.curvature) / nonzero(step.norm) / nonzero(step.norm)
    stiff = state.trying & (along_step < epsilon(step.norm) ** 0.5 * state.krylov.matrix_norm)
    due = stiff & (state.nit >= checked_at + RESCALING_INTERVAL)
    if problem.radius is None and problem.method.initial_radius is None:
        due |= (state.nfev == 1) & jnp.any((x != 0) & (100 * jnp.abs(x) < largest(x)))
    exact = state.grad_norm == 0
    due |= (state.watch.spent | exact) & (state.nit > checked_at) & (changes < MAX_RESCALINGS)
    if problem.gtol is not None:
        due &= exact | (state.grad_norm > problem.gtol)
    return due & problem.method.rescale


def _survey(problem: Problem, state: State, model: Model, where: Array) -> Survey:
    x = state.point.x
    scale, errors = state.scale * jnp.ones_like(x), stopping.errors_in(problem, x)
    held = problem.held(x, state.point.jac)
    errors = jnp.where(held, 0, errors)
    if x.size <= (MAX_EXACT_IN_FITS if problem.method.relative_scale else MAX_EXACT):
        return exact_survey(model.product, model.hessian, scale, errors, where)
    product = restricted(Operator(model.product), ~held).product
    if state.scaling is None:
        return sampled_survey(
            product, scale, errors, where, lambda s: stopping.is_at_rest(problem, state, s)
        )
    return sampled_survey(product, scale, errors if problem.gtol is None else None, where)


def _rescaled(problem: Problem, state: State, survey: Survey, due: Array) -> State:
    assert state.scaling is not None
    old, checked_at, changes = state.scaling
    x, radius = state.point.x, state.region.radius
    scale = units(survey.stiffness, old)
    gradient = problem.projected(x, state.point.jac)
    newton_length = norm(scale * gradient)
    no = jnp.bool_(False)
    if problem.method.relative_scale:
        length = jnp.sqrt(2 * state.point.fun).astype(x.dtype) if problem.is_fit else newton_length
        scale = jnp.clip(jnp.abs(x) / nonzero(length), scale, MOST_STRETCH * scale)
        first = FIRST_SHARE * length if problem.radius is None else radius / largest(scale)
        radius = jnp.where(state.nfev == 1, nonzero(first), radius)
        return state._replace(
            region=state.region._replace(radius=jnp.where(due, radius, state.region.radius)),
            scaling=Scaling(jnp.where(due, scale, old), checked_at, changes),
        )
    roots = survey.stiffness * old
    bad = jnp.any((roots > 0) & (30 * roots < largest(roots)))
    changed = due & survey.uneven & ((state.nfev > 1) | bad)
    radius = jnp.fmax(
        radius / largest(scale / old), jnp.where(jnp.isfinite(newton_length), newton_length, 0)
    )
    radius = jnp.where(
        state.nfev == 1, 0.3 * jnp.maximum(largest(x / scale), 1 / largest(scale)), radius
    )
    restarted = state._replace(
        region=state.region._replace(radius=radius),
        krylov=state.krylov._replace(matrix_norm=jnp.ones_like(radius)),
        watch=state.watch._replace(
            fruitless=jnp.int32(0),
            noisy=jnp.int32(0),
            at_floor=no,
            spent=no,
            settled=no,
            peak_curvature=jnp.ones_like(radius),
        ),
        trying=no,  # the last step was measured in the old norm
    )
    checked_at = jnp.where(due, state.nit, checked_at)
    return select(changed, restarted, state)._replace(
        scaling=Scaling(
            jnp.where(changed, scale, old), checked_at, changes + changed.astype(jnp.int32)
        ),
    )
