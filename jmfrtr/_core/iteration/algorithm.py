"""The second stage: Algorithm 2.3 of the paper, whose steps and equations these numbers refer to.

A pass of the loop enters the paper's cycle at Step 4. So one linearization of the gradient serves
both to judge a point and to build the model there, and no residual of autodiff is carried.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration import filter as filters
from jmfrtr._core.iteration import stopping
from jmfrtr._core.iteration.trial import (
    Trial,
    Verdict,
    compare,
    decrease_of,
    is_noisy,
    most_noise,
    ratio_of,
    with_measured_noise,
)
from jmfrtr._core.state import Point, Region, RunState, Stage
from jmfrtr._core.step.proposal import propose
from jmfrtr._loops import if_any_lane, only_if
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import dot, norm, select
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Info


def trial_point(problem: Problem, state: RunState) -> Array:
    return problem.feasible(state.point.x + jnp.where(state.has_trial, state.step.vector, 0))


def iterate(problem: Problem, old: RunState, model: Model, *, once: bool = False) -> RunState:
    """One pass, with the model at `trial_point`. With `once`, an accepted step ends the run."""
    method, step = problem.method, old.step

    # Step 4: compare the decrease in f with the model's (2.9).
    point = Point(trial_point(problem, old), model.value, model.gradient, model.aux)
    trial = compare(problem, old.point, point, step.vector, step.slope)
    trial = with_measured_noise(method, trial, step.slope)
    ratio = ratio_of(decrease_of(method, trial), old.predicted)

    # Step 5: accept the point by the filter or by the ratio, or reject it.
    state, verdict = _accept_or_reject(problem, old, trial, ratio, model)

    # Step 6: count the iteration.
    state = state._replace(nit=old.nit + old.has_trial.astype(jnp.int32), nfev=old.nfev + 1)

    # Step 1: stop if the gradient is small, or if the run has failed.
    state = stopping.test_point(problem, old, state, trial, verdict, once)

    # Step 2: judge the step again by the new model, and update the radius (2.6 to 2.8).
    weighted = _weighted_ratio(method, trial, verdict)
    state = state._replace(
        region=_next_region(method, old, verdict, weighted),
        info=old.info and _info(problem, old, state, verdict, weighted),
    )

    # Step 3: minimize the model within the radius (2.2).
    return propose(problem, state, model, trial, verdict)


def _accept_or_reject(
    problem: Problem, old: RunState, trial: Trial, ratio: Array, model: Model
) -> tuple[RunState, Verdict]:
    method, step, new = problem.method, old.step, trial.point
    gradient = problem.projected(new.x, new.jac)
    # Noise may have put f_sup below the present value, and that must not bar a step down.
    excess = (new.fun - old.ceiling).astype(ratio.dtype)
    room = trial.noise + jnp.clip(excess + trial.by_values, 0, most_noise(new.fun, ratio))
    allowed = trial.finite & (excess <= jnp.where(method.rounding_guard, room, 0))
    allowed &= old.is_in(Stage.TRIAL)
    by_filter = allowed & ~step.nonconvex & filters.accepts(old.filter, gradient, method)
    if problem.box is not None:
        # The filter does not see what a bound holds, and would let f rise by a leap onto one.
        by_filter &= ~jnp.any(problem.box.touches(new.x) & (new.x != old.point.x))
    escapes = old.is_in(Stage.ESCAPE) & trial.finite
    accepted = by_filter | (allowed & (ratio >= method.eta)) | escapes

    adds = by_filter & (method.always_add | (ratio < method.eta1))
    filter_ = only_if(
        adds, lambda: filters.add(old.filter, gradient, trial.grad_norm, method, adds), old.filter
    )
    resets, moves = (accepted & step.nonconvex) | escapes, accepted | old.is_in(Stage.MODEL)
    ceiling = jnp.where(old.nfev == 0, first_ceiling(method, new.fun), old.ceiling)
    state = old._replace(
        point=select(moves, new, old.point),
        filter=filters.clear(filter_, resets),
        ceiling=jnp.where(resets, new.fun, ceiling),
    )
    state, curvature = _end_curvature(problem, state, model, trial, accepted)
    noisy = is_noisy(step, trial.end_slope, curvature)
    return state, Verdict(ratio, accepted, moves, curvature, noisy)


def _end_curvature(
    problem: Problem, state: RunState, model: Model, trial: Trial, accepted: Array
) -> tuple[RunState, Array]:
    """sᵀBs after an accepted step. Before the first, the same product gauges ‖B‖ along g."""
    v, wanted, unknown = state.step.vector, accepted, jnp.full_like(trial.noise, jnp.inf)
    gauges = None
    if stopping.gauges_the_hessian(problem):
        gauges = state.is_in(Stage.MODEL) & (state.krylov.matrix_norm == 0)
        downhill = problem.projected(trial.point.x, trial.point.jac) / trial.grad_norm
        v, wanted = jnp.where(gauges, downhill, v), wanted | gauges
    curvature = if_any_lane(wanted, lambda: dot(v, model.product(v)), unknown)
    if gauges is not None:
        serves = gauges & jnp.isfinite(curvature)
        size = jnp.where(serves, jnp.abs(curvature), state.krylov.matrix_norm)
        state = state._replace(krylov=state.krylov._replace(matrix_norm=size))
    state = state._replace(nhev=state.nhev + wanted.astype(jnp.int32))
    return state, jnp.where(accepted, curvature, unknown)


def first_ceiling(method: Method, fun: Array) -> Array:
    """f_sup, by Step 0 or by section 4."""
    section_four = jnp.minimum(jnp.abs(fun) * 1e3 * 1e3, fun + 1000)  # float16 cannot hold 10⁶
    return jnp.where(method.ceiling_at_start, fun, section_four)


def _weighted_ratio(method: Method, trial: Trial, verdict: Verdict) -> Array:
    """(2.7). The retrospective ratio (2.6) judges the step by the model at its end."""
    predicted = -trial.end_slope + 0.5 * verdict.end_curvature
    retrospective = ratio_of(decrease_of(method, trial), predicted)
    blend = method.weight * retrospective + (1 - method.weight) * verdict.ratio
    return jnp.where(jnp.isfinite(verdict.end_curvature), blend, verdict.ratio)


def _next_region(method: Method, old: RunState, verdict: Verdict, ratio: Array) -> Region:
    """(2.8), and the shrinking after a rejected step."""
    (radius, reach), step = old.region, old.step
    credited = method.linear_credit & (step.curvature < 0)
    ratio = jnp.where(credited, jnp.maximum(ratio, verdict.ratio), ratio)
    # Once the gradient is rounding error, a good ratio may be luck, and earns no longer step.
    is_good = (ratio >= method.eta2) & ~(verdict.noisy & old.progress.within_rounding)
    is_poor = ratio < method.eta1
    length = jnp.where(method.radius_from_step, step.norm, radius)
    new = jnp.where(is_good, jnp.maximum(radius, method.grow * length), radius)
    new = jnp.where(is_poor | ~verdict.accepted, jnp.minimum(radius, method.shrink * length), new)
    limits = jnp.finfo(radius.dtype)
    new = jnp.clip(new, limits.tiny, float(limits.max) / (4 * method.long_steps))

    # After a rejection the reach is ½, so that the next good step doubles the radius alone. Growing
    # fourfold would undo the shrinking, and along a curved valley every other step would fail.
    reach = jnp.where(is_poor & (step.norm > radius), 1, jnp.where(is_good, 2 * reach, reach))
    reach = jnp.minimum(jnp.where(verdict.accepted, reach, 0.5), method.long_steps)
    return select(old.is_in(Stage.TRIAL), Region(new, reach), old.region)


def _info(
    problem: Problem, old: RunState, new: RunState, verdict: Verdict, weighted: Array
) -> Info:
    (radius, reach), (x, fun, jac, _) = old.region, new.point
    is_long = (old.step.norm > radius) | ~old.step.nonconvex & (problem.box is None)
    info = Info(
        fun=fun,
        grad_norm=norm(problem.projected(x, jac)),
        radius=jnp.where(is_long, radius * jnp.maximum(reach, 1), radius),
        step_norm=old.step.norm,
        ratio=verdict.ratio,
        weighted_ratio=weighted,
        accepted=verdict.accepted,
        nonconvex=old.step.nonconvex,
        filter_size=jnp.sum(new.filter.used, dtype=jnp.int32),
    )
    assert old.info is not None
    return select(old.has_trial, info, old.info)
