"""Steps 4, 5 and 2 of Algorithm 2.3: judge the point just evaluated, and set the radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr import _filter as filters
from jmfrtr import _radius as radii
from jmfrtr import _stopping as stopping
from jmfrtr._derivatives import Model
from jmfrtr._kernels import in_few_kernels
from jmfrtr._loops import over_lanes, vary
from jmfrtr._method import Method
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import Info, Status
from jmfrtr._state import Point, State
from jmfrtr._vectors import dot, epsilon, largest, norm, select


class Verdict(NamedTuple):
    moved: Array  # the model in hand is that of the state's point
    found_way_down: Array  # a poke found a lower point
    end_slope: Array  # gᵀs and sᵀBs at the end of an accepted step
    end_curvature: Array


class _Decrease(NamedTuple):
    by_values: Array
    by_gradients: Array
    noise: Array  # a bound on the rounding error in `by_values`


def judge(problem: Problem, state: State, x: Array, model: Model) -> tuple[State, Verdict]:
    method, step = problem.method, state.step
    starting, visiting = state.nfev == 0, ~state.trying & (state.pokes == 0)
    trial = Point(x, model.value, model.gradient, model.aux)
    projected = problem.projected(x, model.gradient)
    grad_norm, size = norm(projected), largest(x)
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(grad_norm) & jnp.isfinite(size)

    end_slope = dot(usable_gradient(problem, trial), step.vector)
    decrease = _measure_decrease(problem, state, trial, end_slope)
    actual, excess = decrease.by_values, _difference(trial.fun, state.ceiling, x)
    drowned = (jnp.abs(actual - decrease.by_gradients) <= decrease.noise) | (actual == 0)
    actual = jnp.where(method.rounding_guard & drowned, decrease.by_gradients, actual)
    excess -= jnp.where(method.rounding_guard, decrease.noise, 0)
    ratio = jnp.where(finite, radii.ratio(actual, state.predicted), -radii.RATIO_LIMIT)  # (2.9)

    allowed = state.trying & finite & (excess <= 0)
    by_filter = allowed & ~step.nonconvex & filters.accepts(state.filter, projected, method)
    poke_succeeds = (state.pokes > 0) & finite & _poke_succeeds(state, decrease)
    escapes = state.trying & poke_succeeds
    accepted = by_filter | (allowed & (ratio >= method.eta)) | escapes
    resets = (accepted & step.nonconvex) | escapes
    adds = by_filter & (method.always_add | (ratio < method.eta1))
    filter_ = filters.clear(filters.add(state.filter, projected, grad_norm, method, adds), resets)
    ceiling = jnp.where(resets, trial.fun, state.ceiling)

    end_curvature = lax.cond(
        over_lanes(accepted),
        lambda: in_few_kernels(lambda s: dot(s, model.product(s)), step.vector, is_body=True),
        lambda: vary(jnp.zeros_like(ratio), problem.axes),
    )
    weighted = radii.weighted_ratio(ratio, actual, end_slope, end_curvature, method)
    weighted = jnp.where(accepted, weighted, ratio)
    credited = method.linear_credit & (step.curvature < 0)
    rating = jnp.where(credited, jnp.maximum(weighted, ratio), weighted)
    noisy = stopping.is_noisy(step, end_slope, end_curvature)
    # At the rounding floor a good ratio may be luck, and earns no longer step.
    rating = jnp.where(noisy & state.watch.at_floor, jnp.minimum(rating, method.eta1), rating)
    region = radii.next_region(state.region, accepted, rating, step.norm, method)
    region = select(state.trying, region, state.region)
    region = select(escapes, Region(10 * step.norm, jnp.ones_like(ratio)), region)

    moved = accepted | visiting
    point = select(moved, trial, state.point)
    grad_norm = jnp.where(moved, grad_norm, state.grad_norm)
    gain = _difference(state.best.fun, trial.fun, x)
    is_best = starting | (finite & ((gain > 0) | (moved & (gain == 0))))

    as_predicted = ~noisy & (jnp.abs(ratio - 1) < 0.5) & (decrease.by_values > decrease.noise)
    watch = stopping.note_step(
        state.watch,
        fell=starting | escapes | (accepted & (as_predicted | (gain > decrease.noise))),
        grad_norm=grad_norm,
        noisy=state.trying & jnp.where(accepted, noisy, state.predicted <= decrease.noise),
        rejected=state.trying & ~accepted,
    )._replace(
        widest=jnp.where(moved, jnp.maximum(state.watch.widest, size), state.watch.widest),
        first_gradient=jnp.maximum(state.watch.first_gradient, jnp.where(starting, grad_norm, 0)),
        escaping=escapes | (state.watch.escaping & ~(accepted & step.interior)),
        plunged=jnp.where(state.trying, trial.fun == -jnp.inf, state.watch.plunged),
    )
    info = Info(
        fun=point.fun,
        grad_norm=grad_norm,
        radius=jnp.where(escapes, step.norm, _bound_on_step(state)),
        step_norm=step.norm,
        ratio=ratio,
        weighted_ratio=weighted,
        accepted=accepted,
        nonconvex=step.nonconvex,
        filter_size=jnp.sum(filter_.used, dtype=jnp.int32),
    )
    runs_away = accepted & stopping.has_run_away(watch, point.fun)
    status = jnp.where(runs_away, int(Status.UNBOUNDED), state.status)
    status = jnp.where(visiting & ~(finite & problem.is_valid()), int(Status.NONFINITE), status)
    state = state._replace(
        point=point,
        grad_norm=grad_norm,
        best=select(is_best, trial, state.best),
        filter=filter_,
        ceiling=jnp.where(starting, _first_ceiling(trial.fun, method), ceiling),
        region=region,
        watch=watch,
        status=status,
        nit=state.nit + state.trying.astype(jnp.int32),
        nfev=state.nfev + 1,
        nhev=state.nhev + accepted.astype(jnp.int32),
        info=select(state.trying, info, state.info),
    )
    return state, Verdict(moved, poke_succeeds & ~state.trying, end_slope, end_curvature)


def usable_gradient(problem: Problem, point: Point) -> Array:
    """A gradient may be infinite where a bound holds the variable, as that of √x is at 0."""
    return point.jac if problem.box is None else jnp.where(jnp.isinf(point.jac), 0, point.jac)


def _bound_on_step(state: State) -> Array:
    return jnp.where(state.krylov.nonconvex, state.region.radius, state.region.convex_radius)


def _first_ceiling(fun: Array, method: Method) -> Array:
    """f_sup, by Step 0 or by section 4."""
    return jnp.where(method.ceiling_at_start, fun, jnp.minimum(1e6 * jnp.abs(fun), fun + 1000))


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


def _poke_succeeds(state: State, decrease: _Decrease) -> Array:
    """Whether f fell by more than rounding explains. A poke's `predicted` is that much."""
    by_gradients = (decrease.by_gradients > state.predicted) & (
        decrease.by_values >= -decrease.noise
    )
    return by_gradients | (state.step.nonconvex & (decrease.by_values > decrease.noise))
