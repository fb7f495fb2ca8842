"""The tests that end a run: of the point, of the step from it, and the status that follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import typical_size
from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero, resolution
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status
from jmfrtr._steps.interface import Step
from jmfrtr._stopping.probe import Plan
from jmfrtr._stopping.runaway import CERTAIN_STEPS, is_on_a_tail, is_still_falling, nears_overflow

MAX_FAILURES = 40  # by then rejections have shrunk the radius 10²⁴-fold
MAX_NOISY = 3  # where the gradient is small enough to be rounding error


class Finding(NamedTuple):
    """About the current point. The first two hold only where its model is new."""

    stationary: Array
    gives_up: Array  # it is not, and no step helps
    still_falling: Array


def status_at_once(problem: Problem, state: State, trial: Trial, verdict: Verdict) -> Array:
    """The endings that the evaluation alone decides."""
    overflows = verdict.accepted & nears_overflow(state.progress, trial.point.fun)
    invalid = verdict.adopted & ~verdict.accepted & ~(trial.finite & problem.is_valid())
    status = jnp.where(overflows, int(Status.UNBOUNDED), state.status)
    return jnp.where(invalid, int(Status.NONFINITE), status)


def examine_point(
    problem: Problem, state: State, at_rest: Array, new_model: Array, rescales: Array
) -> tuple[State, Finding]:
    """The test of Step 1. A run that `rescales` gets another chance in the new units."""
    progress, falling = state.progress, is_still_falling(problem, state)
    futile = new_model & state.is_in(Phase.SETTLED, Phase.STUCK) & ~rescales
    if problem.gtol is not None:
        # Just off a saddle the gradient is still small.
        on_the_way = progress.left_saddle & ~futile & (state.nit < problem.maxiter)
        stationary = (state.grad_norm <= problem.gtol) & ~(on_the_way & (state.grad_norm > 0))
        return state, Finding(new_model & stationary, futile & ~stationary, falling)
    can_tell = (problem.method.saddle_probe > 0) | ~state.workspace.nonconvex
    stationary = (futile & at_rest & ~falling & can_tell) | (state.grad_norm == 0)
    stationary |= state.is_in(Phase.REPROBE)
    # Noise in some variables is no reason to give up on another.
    goes_on = futile & ~at_rest & (progress.noisy >= MAX_NOISY) & (progress.failures < MAX_FAILURES)
    state = state._replace(progress=progress._replace(noisy=jnp.where(goes_on, 0, progress.noisy)))
    return state, Finding(new_model & stationary, futile & ~stationary & ~goes_on, falling)


def backward_error(problem: Problem, state: State) -> Array:
    """The relative change in x that would explain the whole gradient: ‖g‖ / (‖B‖‖x‖)."""
    x, curvature = state.point.x, state.workspace.matrix_norm
    gradient = state.scale * problem.projected(x, state.point.jac)
    if problem.precondition is not None:
        gradient = problem.precondition(x, gradient)
    # A leaf of lower precision explains more.
    length = largest(gradient * (epsilon(x) / problem.layout.precision())) / nonzero(curvature)
    return jnp.where(curvature > 0, length / state.extent, 1)


def examine_step(problem: Problem, state: State, step: Step, error: Array) -> tuple[Array, Array]:
    """Whether the step is not worth trying, and whether rounding may be the reason."""
    negligible = _is_negligible(problem, state, step)
    # A first radius that is tiny beside x has yet to be refuted.
    collapsed = negligible & (step.interior | ((state.nit > 0) & ~state.info.accepted))
    futile = collapsed | ~jnp.isfinite(step.norm) | (state.progress.failures >= MAX_FAILURES)
    if problem.gtol is not None:
        return futile, jnp.bool_(False)
    in_noise = (error <= epsilon(error) ** 0.5) & (state.progress.noisy >= MAX_NOISY)
    return futile | in_noise, (negligible & step.interior) | in_noise


def _is_negligible(problem: Problem, state: State, step: Step) -> Array:
    """Whether the step moves no variable by more than its rounding error, and none onto a bound.

    One that tends to 0 always moves, so it counts as there once f has all but stopped falling.
    """
    x, fun, eps = state.point.x, state.point.fun, epsilon(step.norm)
    # The last digit matters if it lowers f, or may bring the gradient below gtol.
    matters = (step.decrease > resolution(fun, x)) & (fun <= state.best.fun)
    ulps = jnp.where(matters | (problem.gtol is not None), 0.25, 2).astype(x.dtype)
    rests = jnp.abs(step.vector) <= ulps * problem.layout.precision() * jnp.abs(x)
    fall = (state.progress.first_value - fun).astype(x.dtype)
    exhausted = jnp.abs(step.slope) <= jnp.maximum(eps**3 * fall * eps**3, resolution(0 * fun, x))
    tiny = jnp.abs(x) + jnp.abs(step.vector) <= eps**0.5 * typical_size(state.progress.widest)
    rests |= exhausted & tiny & (-jnp.sign(x) * step.vector > 0.05 * jnp.abs(x))
    if problem.box is not None:
        rests &= problem.box.touches(x) | ~problem.box.touches(x + step.vector)
    return jnp.all(rests)


def final_status(
    problem: Problem, state: State, finding: Finding, plan: Plan, iterates: Array
) -> Array:
    """The status after the pass. It `iterates` if another trial step is due."""
    on_a_tail = is_on_a_tail(state.progress)
    # A tail is level. If f rises on both sides, as under a weak penalty, it was left behind.
    refuted = plan.refuted | (on_a_tail & plan.probe.is_level)
    refuted |= (state.progress.tail_steps >= CERTAIN_STEPS) & (problem.gtol is None)
    failure = jnp.where(
        on_a_tail | finding.still_falling, int(Status.UNBOUNDED), int(Status.STALLED)
    )
    status = jnp.where(iterates & (state.nit >= problem.maxiter), int(Status.MAXITER), state.status)
    status = jnp.where(plan.finished, int(Status.CONVERGED), status)
    return jnp.where(finding.gives_up | (plan.finished & refuted), failure, status).astype(
        jnp.int32
    )
