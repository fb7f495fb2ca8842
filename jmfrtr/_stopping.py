"""When a run has arrived, and when it can go no further. docs/stopping.md gives the reasons.

No test here depends on the scale or the offset of f.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr import _saddle as saddle
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import Status
from jmfrtr._state import State
from jmfrtr._subproblem import Step
from jmfrtr._vectors import epsilon, largest, nonzero, select
from jmfrtr._watch import Watch, extent, is_still_falling, typical_size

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
    return jnp.where(curvature > 0, length / extent(state.watch, x / scale), 1)


def heed_rounding_floor(problem: Problem, state: State, roughness: Array, fresh: Array) -> State:
    """Cut the radius once, or noise in the gradient would drive x far along any flat direction."""
    eps = epsilon(roughness)
    arrives = fresh & (roughness <= 64 * eps) & ~state.watch.at_floor
    coarsest = jnp.max(jnp.asarray(problem.layout.precision(), roughness.dtype))
    short = coarsest**0.5 * extent(state.watch, state.point.x / state.scale)
    if state.scaling is None:  # into the norm of a preconditioner
        short *= nonzero(state.step.norm) / nonzero(largest(state.step.vector))
    region = Region(jnp.minimum(state.region.radius, short), jnp.ones_like(short))
    return state._replace(
        region=select(arrives, region, state.region),
        watch=state.watch._replace(at_floor=state.watch.at_floor | arrives),
    )


def ends_here(problem: Problem, state: State, step: Step, roughness: Array) -> tuple[Array, Array]:
    """Whether the step is not worth trying, and whether x then passes for stationary."""
    x, watch, precision = state.point.x, state.watch, problem.layout.precision()
    if problem.gtol is not None:
        precision = precision / 8  # an ulp may still bring the gradient below gtol
    negligible = _is_negligible(watch, step, x, precision, state.scale)
    if problem.box is not None:
        arrives = problem.box.touches(x + step.vector) & ~problem.box.touches(x)
        negligible &= ~jnp.any(arrives)
    # A first radius that is tiny beside x has yet to be refuted.
    collapsed = negligible & (step.interior | ((state.nit > 0) & ~state.info.accepted))
    stuck = collapsed | ~jnp.isfinite(step.norm) | (watch.fruitless >= MAX_FRUITLESS)
    if problem.gtol is not None:
        return stuck, jnp.bool_(False)
    spent, explained = _default_verdict(watch, roughness, stuck)
    explained &= ~watch.plunged & ((problem.method.saddle_probe > 0) | ~step.nonconvex)
    settled = (negligible & step.interior) | explained
    return spent, settled & ~_still_falls(problem, state)


def _still_falls(problem: Problem, state: State) -> Array:
    x, fun, jac, _ = state.point
    return is_still_falling(state.watch, x, fun, problem.projected(x, jac))


def _is_negligible(
    watch: Watch, step: Step, x: Array, precision: Array | float, scale: Array | float
) -> Array:
    """Whether the step moves no component by more than its rounding error.

    A component that tends to 0 always moves, so it gets a floor: a very low one for Newton steps,
    which may still be closing in on a minimizer of tiny size.
    """
    eps = epsilon(x)
    floor = jnp.where(
        step.interior, eps**1.5 * jnp.minimum(watch.widest, 1), eps * typical_size(watch.widest)
    )
    return jnp.all(jnp.abs(step.vector) <= 2 * precision * jnp.abs(x) + floor * scale)


def _default_verdict(watch: Watch, roughness: Array, stuck: Array) -> tuple[Array, Array]:
    """For the default stop: whether progress has ended, and whether rounding explains that."""
    small = epsilon(roughness) ** 0.5
    in_noise = (roughness <= small) & (watch.noisy >= MAX_NOISY)
    # Without the evidence of noisy steps, float32's √ε would pass for too much.
    return stuck | in_noise, in_noise | (stuck & (roughness <= min(small, 1e-5)))


def next_status(
    problem: Problem,
    state: State,
    stationary: Array,
    stuck: Array,
    trying: Array,
    check: saddle.Check,
) -> Array:
    falls = state.watch.plunged | _still_falls(problem, state)
    failure = jnp.where(falls, int(Status.UNBOUNDED), int(Status.STALLED))
    checked = stationary & (check.pokes == 0) & ~check.again
    status = jnp.where(trying & (state.nit >= problem.maxiter), int(Status.MAXITER), state.status)
    status = jnp.where(checked, int(Status.CONVERGED), status)
    return jnp.where(stuck | (checked & check.refuted), failure, status).astype(jnp.int32)
