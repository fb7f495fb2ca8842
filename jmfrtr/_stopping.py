"""When a run has arrived, and when it can go no further. docs/stopping.md gives the reasons.

No test here depends on the scale of f.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr import _saddle as saddle
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import Status
from jmfrtr._state import State
from jmfrtr._stiffness import Survey
from jmfrtr._subproblem import Step
from jmfrtr._vectors import epsilon, largest, nonzero, select
from jmfrtr._watch import Watch, extent, is_still_falling, resolution, typical_size

MAX_FRUITLESS = 40
MAX_NOISY = 3  # where the gradient is small enough to be rounding error


def is_stationary(problem: Problem, state: State) -> Array:
    if problem.gtol is None:
        return state.watch.settled | (state.grad_norm == 0)
    # Just off a saddle the gradient is still small.
    on_the_way = state.watch.escaping & ~state.watch.spent & (state.nit < problem.maxiter)
    return (state.grad_norm <= problem.gtol) & ~(on_the_way & (state.grad_norm > 0))


def measure_roughness(problem: Problem, state: State) -> Array:
    """The relative change in x that would explain the whole gradient: ‖g‖ / (‖B‖‖x‖)."""
    x, scale = state.point.x, state.scale
    gradient = scale * problem.projected(x, state.point.jac)
    if problem.precondition is not None:
        gradient = problem.precondition(x, gradient)
    curvature = state.krylov.matrix_norm
    # A leaf of lower precision explains more.
    length = largest(gradient * (epsilon(x) / problem.layout.precision())) / nonzero(curvature)
    return jnp.where(curvature > 0, length / extent(state.watch, x, scale), 1)


def heed_rounding_floor(problem: Problem, state: State, roughness: Array, fresh: Array) -> State:
    """Cut the radius once, or noise in the gradient would drive x far along any flat direction."""
    eps = epsilon(roughness)
    arrives = fresh & (roughness <= 64 * eps) & ~state.watch.at_floor
    coarsest = jnp.max(jnp.asarray(problem.layout.precision(), roughness.dtype))
    short = coarsest**0.5 * extent(state.watch, state.point.x, state.scale)
    if state.scaling is None:  # into the norm of a preconditioner
        short *= nonzero(state.step.norm) / nonzero(largest(state.step.vector))
    region = Region(jnp.minimum(state.region.radius, short), jnp.ones_like(short))
    return state._replace(
        region=select(arrives, region, state.region),
        watch=state.watch._replace(at_floor=state.watch.at_floor | arrives),
    )


def ends_here(problem: Problem, state: State, step: Step, roughness: Array) -> tuple[Array, Array]:
    """Whether the step is not worth trying, and whether rounding may be the reason."""
    x, watch = state.point.x, state.watch
    negligible = _is_negligible(problem, state, step)
    if problem.box is not None:
        arrives = problem.box.touches(x + step.vector) & ~problem.box.touches(x)
        negligible &= ~jnp.any(arrives)
    # A first radius that is tiny beside x has yet to be refuted.
    collapsed = negligible & (step.interior | ((state.nit > 0) & ~state.info.accepted))
    stuck = collapsed | ~jnp.isfinite(step.norm) | (watch.fruitless >= MAX_FRUITLESS)
    if problem.gtol is not None:
        return stuck, jnp.bool_(False)
    in_noise = (roughness <= epsilon(x) ** 0.5) & (watch.noisy >= MAX_NOISY)
    return stuck | in_noise, (negligible & step.interior) | in_noise


def errors_in(problem: Problem, x: Array) -> Array:
    """How far each variable may be from the minimizer through rounding in f."""
    return jnp.abs(x) * jnp.maximum(min(epsilon(x) ** 0.5, 1e-5), 2 * problem.layout.precision())


def is_at_rest(problem: Problem, state: State, survey: Survey) -> Array:
    """Whether no variable, moved alone, could lower f by more than rounding explains."""
    x, fun, jac, _ = state.point
    slope = jnp.abs(problem.projected(x, jac))
    unit = state.scale / jnp.max(state.scale)
    near_zero = jnp.where(
        state.watch.settled, 64 * epsilon(x) * unit * typical_size(state.watch.widest), 0
    )
    too_flat = survey.stiffness * (jnp.sqrt(resolution(fun, x)) + survey.stiffness * near_zero)
    too_flat = jnp.where(
        jnp.arange(x.size, dtype=jnp.int32) == state.watch.runaway.variable, 0, too_flat
    )
    return jnp.all(slope <= jnp.maximum(survey.noise, too_flat))


def after_survey(problem: Problem, state: State, survey: Survey) -> Watch:
    watch = state.watch
    at_rest = is_at_rest(problem, state, survey)
    settled = at_rest & ~_still_falls(problem, state)
    settled &= (problem.method.saddle_probe > 0) | ~state.krylov.nonconvex
    goes_on = ~at_rest & (watch.noisy >= MAX_NOISY) & (watch.fruitless < MAX_FRUITLESS)
    return watch._replace(
        settled=settled, spent=watch.spent & ~goes_on, noisy=jnp.where(goes_on, 0, watch.noisy)
    )


def _still_falls(problem: Problem, state: State) -> Array:
    x, fun, jac, _ = state.point
    return is_still_falling(state.watch, x, fun, problem.projected(x, jac))


def _is_negligible(problem: Problem, state: State, step: Step) -> Array:
    """Whether the step moves no variable by more than its rounding error.

    One that tends to 0 always moves, so it counts as there once f has all but stopped falling.
    """
    x, fun, eps = state.point.x, state.point.fun, epsilon(step.norm)
    # The last digit matters if it lowers f, or may bring the gradient below gtol.
    matters = (step.decrease > resolution(fun, x)) & (fun <= state.best.fun)
    matters |= problem.gtol is not None
    ulps = jnp.where(matters, 0.25, 2).astype(x.dtype)
    rests = jnp.abs(step.vector) <= ulps * problem.layout.precision() * jnp.abs(x)
    fall = (state.watch.first_value - fun).astype(x.dtype)
    exhausted = jnp.abs(step.slope) <= jnp.maximum(eps**3 * fall * eps**3, resolution(0 * fun, x))
    tiny = jnp.abs(x) + jnp.abs(step.vector) <= eps**0.5 * typical_size(state.watch.widest)
    vanishes = tiny & (-jnp.sign(x) * step.vector > 0.05 * jnp.abs(x))
    return jnp.all(rests | (vanishes & exhausted))


def next_status(
    problem: Problem,
    state: State,
    stationary: Array,
    stuck: Array,
    trying: Array,
    check: saddle.Check,
) -> Array:
    runs_away = (state.watch.runaway.variable >= 0) & (state.pokes > 0) & (problem.gtol is None)
    falls = (state.watch.runaway.variable >= 0) | _still_falls(problem, state)
    failure = jnp.where(falls, int(Status.UNBOUNDED), int(Status.STALLED))
    checked = stationary & (check.pokes == 0) & ~check.again
    status = jnp.where(trying & (state.nit >= problem.maxiter), int(Status.MAXITER), state.status)
    status = jnp.where(checked, int(Status.CONVERGED), status)
    return jnp.where(stuck | (checked & (check.refuted | runs_away)), failure, status).astype(
        jnp.int32
    )
