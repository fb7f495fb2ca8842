"""Look for a point below the one at which the iteration ended, by trying f itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.check.curvature import Curvature, least_curvature
from jmfrtr._core.iteration.stopping import regular_condition
from jmfrtr._core.iteration.trial import Trial, compare, value_noise
from jmfrtr._core.state import Point, RunState, Stage
from jmfrtr._core.step.gltr import Step, no_step
from jmfrtr._core.step.lanczos import ROUNDING
from jmfrtr._core.step.proposal import scaled_operator
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import (
    dot,
    epsilon,
    largest,
    nonzero,
    norm,
    pseudo_random,
    resolution,
    typical_size,
)
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem

Evaluate = Callable[[Array], tuple[Array, Array, Any]]  # x ↦ (f, ∇f, aux)

# Tries along the least curvature come in pairs of opposite sign, each pair shorter than the last.
FIRST_LENGTH = 0.1  # of the extent of x
SHRINK = 0.125
FEW_TRIES = 4  # enough to expose x³ and -x⁴
ALL_TRIES = 32  # down to the rounding error of x
UNRESOLVED = 100  # in units of ε‖B‖: a curvature that Lanczos cannot tell from zero
CLEARLY = 100  # in units of its estimated rounding error: a difference in f that is surely real


class Finding(NamedTuple):
    fall: Array  # in f along `step`, or 0 if no lower point was found
    step: Step
    refuted: Array  # none was found, but the curvature or the slope says that there is one
    is_level: Array  # a long try did not raise f, or the curvature is within rounding
    is_blocked: Array  # by bounds, so the search must be repeated with those variables held
    is_regular: Array  # the Hessian is well conditioned
    evaluations: Array
    products: Array


class _Tries(NamedTuple):
    number: Array  # of the next one; -1 is the short one downhill
    step: Array  # the last one
    fall: Array  # in f along it, or 0 unless that is more than rounding explains
    is_level: Array
    dismissed: Array  # f has proved to be no valley
    # f is not convex on the scale of the error that we allow in x, so that error cannot explain
    # the gradient.
    is_rough: Array


class _Line(NamedTuple):
    """Through x, along the least curvature that was found."""

    found: Curvature
    widest: Array  # the largest entry of its direction
    length: Array  # of the first try, in the trust region's norm
    first: Array  # that try's step
    slope: Array  # along it
    is_negative: Array  # the curvature
    is_flat: Array  # the curvature is too small to tell
    slopes_on: Array  # and f falls along it, as on the floor of a valley


def probe(
    problem: Problem,
    state: RunState,
    model: Model,
    evaluate: Evaluate,
    errors: Array,
    stationary: Array,
    has_ended: Array,
) -> Finding:
    """`errors` are the changes in x that explain the gradient at a `stationary` point."""
    point, method, by_default = state.point, problem.method, problem.gtol is None
    x, no, none = point.x, jnp.bool_(False), jnp.int32(0)
    if method.saddle_probe == 0 and not by_default:  # the paper's stop
        return Finding(jnp.zeros_like(x[0]), no_step(x), no, no, no, no, none, none)
    gradient, way_back = problem.projected(x, point.jac), _way_back(problem, state, has_ended)
    looks = stationary & (way_back == 0)
    line = _least_curved_line(problem, state, model, looks)
    found, is_suspect = line.found, line.is_negative | line.slopes_on
    count = jnp.where(is_suspect, ALL_TRIES, jnp.where(line.is_flat, jnp.int32(FEW_TRIES), 0))
    count = jnp.where(looks & (found.products > 0), count, 0)
    downhill, tries_downhill = _downhill(problem, state, errors)

    def next_try(old: _Tries) -> _Tries:
        is_along, pair = old.number >= 0, (old.number // 2).astype(x.dtype)
        factor = jnp.where(old.number % 2 == 0, 1, -1).astype(x.dtype) * SHRINK**pair
        end = problem.feasible(x + jnp.where(is_along, factor * line.first, downhill))
        step, length = end - x, jnp.abs(factor) * line.length
        trial = compare(problem, point, Point(end, *evaluate(end)), step, dot(gradient, step))
        # Rounding in the gradient could fake this decrease, which grows with the step's length.
        faked = 16 * epsilon(x) * found.largest * length * (state.extent / line.widest)
        is_lower = jnp.where(
            is_along, _falls_along(line, trial, faked), _falls_on(problem, state, trial, step)
        )
        fall = jnp.fmax(jnp.fmax(trial.by_values, trial.by_gradients), resolution(point.fun, x))
        is_level = is_along & (pair == 0) & (-trial.by_values <= trial.noise + faked)
        is_no_valley = _is_no_valley(state, line, trial, length, old.number == 0)
        return _Tries(
            number=old.number + 1,
            step=step,
            fall=jnp.where(trial.finite & is_lower, fall, 0),
            is_level=old.is_level | is_level,
            dismissed=is_along & is_no_valley & by_default,
            is_rough=old.is_rough | (~is_along & _rises_beyond_convex(state, trial)),
        )

    start = jnp.where(looks & tries_downhill, jnp.int32(-1), 0)
    room = problem.room(state.nfev, state.nhev + found.products)
    last = count if problem.maxfev is None else jnp.minimum(count, start + room)
    end = while_loop(
        lambda tries: (tries.number < last) & (tries.fall == 0) & ~tries.dismissed,
        next_try,
        _Tries(start, state.best.x - x, way_back, no, no, no),
    )
    is_blocked = no
    if problem.box is not None:  # the direction may lead out of the box on both sides
        is_blocked = jnp.any(problem.box.touches(x) & (line.first != 0)) & (count > 0)
        is_blocked &= ~state.is_in(Stage.BLOCKED)
    size = norm(end.step / state.scale)
    if problem.precondition is not None:
        size *= line.length / nonzero(norm(line.first))
    step = no_step(x)._replace(vector=end.step, norm=size, nonconvex=line.is_negative)
    expects_lower = (count > 0) & (line.is_negative | (line.slopes_on & ~end.dismissed))
    refuted = (expects_lower | end.is_rough) & by_default
    # A straight try leaves a curved valley, so a curvature within rounding counts as level too.
    is_level = end.is_level | ((count > 0) & (found.least <= ROUNDING * epsilon(x) * found.largest))
    is_regular = found.is_certain & (regular_condition(x) * found.least > found.largest)
    signs = refuted, is_level & by_default, is_blocked, is_regular
    return Finding(end.fall, step, *signs, end.number - start, found.products)


def _least_curved_line(problem: Problem, state: RunState, model: Model, wanted: Array) -> _Line:
    (x, fun, jac, _), by_default, extent = state.point, problem.gtol is None, state.extent
    gradient, tiny = problem.projected(x, jac), epsilon(x) ** 0.5
    steepness = norm(state.scale * gradient)
    # A symmetry of f, such as a rotation, shows a curvature of about -‖g‖/‖x‖ near a minimizer.
    tolerated = 0.0 if by_default else steepness / jnp.maximum(extent, 1 / state.widest_unit)
    found = _least_curvature(problem, state, model, tolerated, wanted)
    widest = nonzero(largest(found.direction))
    length = FIRST_LENGTH * extent / widest
    if problem.radius is not None:
        within_radius = jnp.fmin(length, problem.radius / state.widest_unit)
        length = jnp.where(state.nit == 0, within_radius, length)
    first = (length * state.scale) * found.direction
    slope = dot(gradient, first)

    is_negative = found.least < -tiny * found.largest - tolerated
    # Where every curvature fades, as for x³, the fall of f on the way gives the scale.
    usual = jnp.abs(state.progress.first_value - fun).astype(x.dtype) / extent / extent
    is_flat = found.least <= tiny * jnp.maximum(found.largest, usual)
    is_flat &= by_default | (steepness == 0) | (found.least < -tolerated)
    slopes_on = _slopes_on(state, found, length, slope, steepness) & by_default
    return _Line(found, widest, length, first, slope, is_negative, is_flat, slopes_on)


def _falls_along(line: _Line, trial: Trial, faked: Array) -> Array:
    """Whether a try along the line found a lower point, by its gradients or by its value."""
    by_gradients = (trial.by_gradients > faked) & (trial.by_values >= -trial.noise)
    return by_gradients | (line.is_negative & (trial.by_values > trial.noise))


def _falls_on(problem: Problem, state: RunState, trial: Trial, step: Array) -> Array:
    """Whether f still falls at the end of the short step downhill."""
    falls = (trial.end_slope < 0) & (trial.by_values > trial.noise)
    if problem.box is None:
        return falls
    undecided = problem.box.undecided(state.point.x, state.point.jac)
    return falls | jnp.any(undecided & (jnp.sign(step) * trial.point.jac < 0))


def _is_no_valley(
    state: RunState, line: _Line, trial: Trial, length: Array, is_first: Array
) -> Array:
    """If f is quadratic, tries see all there is. If it is noisy, its slope says nothing."""
    mismatch = jnp.abs(trial.by_values - trial.by_gradients)
    is_quadratic = is_first & (trial.end_slope > 1000 * mismatch)
    is_short = length <= epsilon(length) ** 0.5 * state.extent
    is_noisy = is_short & (4 * mismatch > jnp.abs(line.slope) * line.widest)
    return ~line.is_negative & (is_quadratic | is_noisy)


def _rises_beyond_convex(state: RunState, trial: Trial) -> Array:
    """A convex f rises by no more than its slope at the end. Across a pole, f rises by more."""
    excess, size = -trial.by_values - 2 * jnp.maximum(trial.end_slope, 0), jnp.abs(state.point.fun)
    noise = resolution(jnp.maximum(size, jnp.abs(state.progress.first_value)), excess)
    return (excess > CLEARLY * noise) & (excess < size.astype(excess.dtype))


def _least_curvature(
    problem: Problem, state: RunState, model: Model, tolerated: Array | float, wanted: Array
) -> Curvature:
    (x, _, jac, _), method = state.point, problem.method
    operator, z = scaled_operator(problem, state, model), pseudo_random(x)
    if problem.box is not None:
        free = ~problem.held(x, jac) & ~(state.is_in(Stage.BLOCKED) & problem.box.touches(x))
        operator, z, wanted = operator.restricted(free), jnp.where(free, z, 0), wanted & free.any()
    most = min(method.saddle_probe, method.max_lanczos)
    room = jnp.where(wanted & (most > 0), problem.room(state.nfev, state.nhev), jnp.int32(0))
    return least_curvature(operator, z, tolerated, max(most, 1), room)


def _way_back(problem: Problem, state: RunState, wanted: Array) -> Array:
    """How far below x the run has already been, or 0 unless that is clearly more than rounding."""
    point, first = state.point, state.progress.first_value
    fall = (point.fun - state.best.fun).astype(point.x.dtype)
    # Where the terms of f cancel at the minimizer, its first value shows how large they are.
    noise = CLEARLY * resolution(first, fall) + epsilon(point.fun) ** 0.5 * jnp.abs(
        point.fun
    ).astype(fall.dtype)
    return jnp.where(wanted & (fall > noise + 8 * value_noise(problem, point)), fall, 0)


def _downhill(problem: Problem, state: RunState, errors: Array) -> tuple[Array, Array]:
    """A step as long as the allowed errors, and whether it promises a fall that f could show.

    Near a pole, the curvature is so large that it explains any gradient, yet f falls on. And where
    the gradient on a bound is NaN, the one just inside says whether to leave.
    """
    x, _, jac, _ = state.point
    gradient = problem.projected(x, jac)
    step = -jnp.sign(gradient) * errors
    promises = (-dot(gradient, step) > resolution(state.point.fun, x)) & (problem.gtol is None)
    if problem.box is None:
        return step, promises
    undecided = problem.box.undecided(x, jac)
    length = epsilon(x) ** 0.5 * jnp.maximum(jnp.abs(x), typical_size(state.progress.widest))
    step = jnp.where(undecided, jnp.where(x <= problem.box.lower, length, -length), step)
    return step, promises | jnp.any(undecided)


def _slopes_on(
    state: RunState, found: Curvature, length: Array, slope: Array, steepness: Array
) -> Array:
    """Whether the model promises a real decrease along the direction, as on a valley's floor."""
    eps, slope = epsilon(slope), jnp.abs(slope)
    value = jnp.abs(state.point.fun).astype(slope.dtype)
    # Rounding in f, in the direction, and in the terms that f squares.
    noise = resolution(state.point.fun, slope) + eps**0.5 * steepness * length
    noise += FIRST_LENGTH * eps * jnp.sqrt(value) * jnp.sqrt(found.largest) * state.extent
    bend = (found.least - UNRESOLVED * eps * found.largest) * length * length
    gain = slope * (slope / nonzero(jnp.maximum(2 * bend, slope)))
    # A promise of more than f itself comes from a minimum of zero that is all but reached.
    return (gain > noise) & (gain < value)
