"""Steps 4, 5 and 2 of Algorithm 2.3: judge the point just evaluated, and set the radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr import _filter as filters
from jmfrtr import _radius as radii
from jmfrtr._cpu.kernels import in_few_kernels
from jmfrtr._cpu.marks import stored
from jmfrtr._derivatives import Model
from jmfrtr._filter import Filter
from jmfrtr._loops import over_lanes, vary
from jmfrtr._method import Method
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import Info, Status
from jmfrtr._runaway import Runaway, follows_a_tail, next_runaway
from jmfrtr._state import Point, State
from jmfrtr._vectors import dot, epsilon, largest, nonzero, norm, select
from jmfrtr._watch import Watch, has_run_away, is_noisy, note_step, resolution


class Verdict(NamedTuple):
    moved: Array  # the model in hand is that of the state's point
    found_way_down: Array  # a poke found a lower point
    end_slope: Array  # gᵀs and sᵀBs at the end of an accepted step
    end_curvature: Array
    mismatch: Array  # between the decrease by the values of f and that by its gradients
    noisy: Array  # those do not fit the step's start


class _Decrease(NamedTuple):
    by_values: Array
    by_gradients: Array
    noise: Array  # a bound on the rounding error in `by_values`


class _Decision(NamedTuple):
    actual: Array  # the decrease
    ratio: Array
    accepted: Array
    poke_succeeds: Array
    filter: Filter
    ceiling: Array


def judge(problem: Problem, state: State, x: Array, model: Model) -> tuple[State, Verdict]:
    step, starting = state.step, state.nfev == 0
    visiting = ~state.trying & (state.pokes == 0)
    trial = Point(x, model.value, model.gradient, model.aux)
    grad_norm = norm(problem.projected(x, model.gradient))
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(grad_norm) & jnp.isfinite(largest(x))
    end_slope = dot(usable_gradient(problem, trial), step.vector)
    decrease = _measure_decrease(problem, state, trial, end_slope)
    decision = _decide(problem, state, trial, grad_norm, finite, decrease)
    accepted = decision.accepted

    end_curvature = lax.cond(
        over_lanes(accepted),
        lambda: in_few_kernels(lambda s: dot(s, model.product(s)), step.vector, is_body=True),
        lambda: vary(jnp.zeros_like(end_slope), problem.axes),
    )
    verdict = Verdict(
        moved=accepted | visiting,
        found_way_down=decision.poke_succeeds & ~state.trying,
        end_slope=end_slope,
        end_curvature=end_curvature,
        mismatch=jnp.abs(decrease.by_values - decrease.by_gradients),
        noisy=is_noisy(step, end_slope, end_curvature),
    )
    region, weighted = _next_region(problem.method, state, decision, verdict)
    point = select(verdict.moved, trial, state.point)
    grad_norm = jnp.where(verdict.moved, grad_norm, state.grad_norm)
    gain = _difference(state.best.fun, trial.fun, x)
    is_best = starting | (finite & ((gain > 0) | (verdict.moved & (gain == 0))))
    watch = _next_watch(state, trial, grad_norm, gain, decrease, decision, verdict)
    info = Info(
        fun=point.fun,
        grad_norm=grad_norm,
        radius=_bound_on_step(problem, state),
        step_norm=step.norm,
        ratio=decision.ratio,
        weighted_ratio=weighted,
        accepted=accepted,
        nonconvex=step.nonconvex,
        filter_size=jnp.sum(decision.filter.used, dtype=jnp.int32),
    )
    status = jnp.where(
        accepted & has_run_away(watch, point.fun), int(Status.UNBOUNDED), state.status
    )
    status = jnp.where(visiting & ~(finite & problem.is_valid()), int(Status.NONFINITE), status)
    state = state._replace(
        point=point,
        grad_norm=grad_norm,
        best=select(is_best, trial, state.best),
        filter=decision.filter,
        ceiling=jnp.where(starting, _first_ceiling(trial.fun, problem.method), decision.ceiling),
        region=region,
        watch=watch,
        status=status,
        nit=state.nit + state.trying.astype(jnp.int32),
        nfev=state.nfev + 1,
        nhev=state.nhev + accepted.astype(jnp.int32),
        info=select(state.trying, info, state.info),
    )
    return state, verdict


def _decide(
    problem: Problem,
    state: State,
    trial: Point,
    grad_norm: Array,
    finite: Array,
    decrease: _Decrease,
) -> _Decision:
    """Steps 4 and 5."""
    method, nonconvex = problem.method, state.step.nonconvex
    actual, excess = decrease.by_values, _difference(trial.fun, state.ceiling, trial.x)
    drowned = (jnp.abs(actual - decrease.by_gradients) <= decrease.noise) | (actual == 0)
    actual = jnp.where(method.rounding_guard & drowned, decrease.by_gradients, actual)
    excess -= jnp.where(method.rounding_guard, decrease.noise, 0)
    ratio = jnp.where(finite, radii.ratio(actual, state.predicted), -radii.RATIO_LIMIT)  # (2.9)

    gradient = problem.projected(trial.x, trial.jac)
    allowed = state.trying & finite & (excess <= 0)
    by_filter = allowed & ~nonconvex & filters.accepts(state.filter, gradient, method)
    poke_succeeds = (state.pokes > 0) & finite & _poke_succeeds(problem, state, trial, decrease)
    escapes = state.trying & poke_succeeds
    accepted = stored(by_filter | (allowed & (ratio >= method.eta)) | escapes)
    resets = (accepted & nonconvex) | escapes
    adds = stored(by_filter & (method.always_add | (ratio < method.eta1)))
    filter_ = filters.clear(filters.add(state.filter, gradient, grad_norm, method, adds), resets)
    ceiling = jnp.where(resets, trial.fun, state.ceiling)
    return _Decision(actual, ratio, accepted, poke_succeeds, filter_, ceiling)


def _next_region(
    method: Method, state: State, decision: _Decision, verdict: Verdict
) -> tuple[Region, Array]:
    """Step 2: the region, and the weighted ratio."""
    step, (actual, ratio, accepted, *_) = state.step, decision
    weighted = radii.weighted_ratio(ratio, actual, verdict.end_slope, verdict.end_curvature, method)
    weighted = jnp.where(accepted, weighted, ratio)
    credited = method.linear_credit & (step.curvature < 0)
    rating = jnp.where(credited, jnp.maximum(weighted, ratio), weighted)
    # At the rounding floor a good ratio may be luck, and earns no longer step.
    rating = jnp.where(
        verdict.noisy & state.watch.at_floor, jnp.minimum(rating, method.eta1), rating
    )
    region = radii.next_region(state.region, accepted, rating, step.norm, method)
    region = select(decision.poke_succeeds, Region(10 * step.norm, jnp.ones_like(ratio)), region)
    return select(state.trying, region, state.region), weighted


def _next_watch(
    state: State,
    trial: Point,
    grad_norm: Array,
    gain: Array,
    decrease: _Decrease,
    decision: _Decision,
    verdict: Verdict,
) -> Watch:
    """`gain` is how far the trial value lies below the best one."""
    old, accepted, starting = state.watch, decision.accepted, state.nfev == 0
    escapes = state.trying & decision.poke_succeeds
    as_predicted = ~verdict.noisy & (jnp.abs(decision.ratio - 1) < 0.5)
    falls = (as_predicted & (decrease.by_values > decrease.noise)) | (gain > decrease.noise)
    return note_step(
        old,
        fell=starting | escapes | (accepted & falls),
        grad_norm=grad_norm,
        noisy=state.trying & jnp.where(accepted, verdict.noisy, state.predicted <= decrease.noise),
        rejected=state.trying & ~accepted,
    )._replace(
        widest=jnp.where(verdict.moved, jnp.maximum(old.widest, largest(trial.x)), old.widest),
        first_value=jnp.where(starting, trial.fun, old.first_value),
        cornered=old.cornered & ~escapes,
        first_gradient=jnp.where(starting, grad_norm, old.first_gradient),
        escaping=escapes | (old.escaping & ~(accepted & state.step.interior)),
        runaway=_next_runaway(state, trial, decrease, decision, verdict),
    )


def _next_runaway(
    state: State, trial: Point, decrease: _Decrease, decision: _Decision, verdict: Verdict
) -> Runaway:
    by_values, by_gradients, noise = decrease
    falls = by_values > noise + resolution(0 * trial.fun, trial.x)
    falls &= (by_gradients > 0.5 * by_values) & (by_gradients < 2 * by_values)
    growth = jnp.abs(trial.x) - jnp.abs(state.point.x)
    tail = follows_a_tail(state.step, verdict.end_slope, verdict.end_curvature, growth)
    return next_runaway(
        state.watch.runaway,
        growth,
        trial.jac / nonzero(state.point.jac),
        on_a_tail=decision.accepted & ~verdict.noisy & tail,
        falls=decision.accepted & falls,
        plunges=state.trying & (trial.fun == -jnp.inf),
    )


def usable_gradient(problem: Problem, point: Point) -> Array:
    """A gradient need not be finite where a bound holds the variable, as that of √x at 0."""
    return point.jac if problem.box is None else jnp.where(jnp.isfinite(point.jac), point.jac, 0)


def _bound_on_step(problem: Problem, state: State) -> Array:
    is_long = ~state.krylov.nonconvex & (problem.box is None)
    radius = jnp.where(is_long, state.region.convex_radius, state.region.radius)
    return jnp.where(state.pokes > 0, state.step.norm, radius)


def _first_ceiling(fun: Array, method: Method) -> Array:
    """f_sup, by Step 0 or by section 4."""
    section_four = jnp.minimum(jnp.abs(fun) * 1e3 * 1e3, fun + 1000)  # float16 cannot hold 10⁶
    return jnp.where(method.ceiling_at_start, fun, section_four)


def _difference(a: Array, b: Array, like: Array) -> Array:
    """a - b for two values of f, in the dtype of the variables."""
    return (a - b).astype(like.dtype)


def _measure_decrease(problem: Problem, state: State, trial: Point, end_slope: Array) -> _Decrease:
    """The trapezoid rule on the slopes is exact for a quadratic, and blind to the offset of f."""
    point = state.point
    in_f = (8 * epsilon(point.fun) * jnp.abs(point.fun)).astype(end_slope.dtype)
    in_x = jnp.sum(
        jnp.abs(problem.projected(point.x, point.jac) * point.x) * problem.layout.precision()
    )
    by_values = _difference(point.fun, trial.fun, point.x)
    by_gradients = -0.5 * (state.step.slope + end_slope)
    if problem.box is not None:  # the box may have cut a poke short
        slopes = usable_gradient(problem, point) + usable_gradient(problem, trial)
        cut_short = -0.5 * dot(slopes, trial.x - point.x)
        by_gradients = jnp.where(state.pokes > 0, cut_short, by_gradients)
    return _Decrease(by_values, by_gradients, in_f + in_x)


def _poke_succeeds(problem: Problem, state: State, trial: Point, decrease: _Decrease) -> Array:
    """Whether f fell by more than rounding explains. A poke's `predicted` is that much."""
    by_gradients = (decrease.by_gradients > state.predicted) & (
        decrease.by_values >= -decrease.noise
    )
    falls = by_gradients | (state.step.nonconvex & (decrease.by_values > decrease.noise))
    if problem.box is not None:
        undecided = problem.box.undecided(state.point.x, state.point.jac)
        falls |= jnp.any(undecided & (jnp.sign(state.step.vector) * trial.jac < 0))
    return falls
