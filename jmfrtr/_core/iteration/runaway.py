"""Tell a run that closes in on a minimizer from one that goes on for ever."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration.trial import Trial, Verdict
from jmfrtr._core.state import Progress, RunState, last_that_holds
from jmfrtr._plumbing.vectors import dot, epsilon, largest, nonzero, resolution, typical_size
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status

CONVINCING_STEPS = 3  # fewer occur by chance, as where the terms of a hinge loss drop out
CERTAIN_STEPS = 12  # along a tail, after which no try is needed if f has faded to nothing
MOST_STEPS = 16  # so that three steps towards a minimizer outweigh any tail before them
LEAST_SHRINKAGE = 0.1  # 1/(p - 1), for the flattest minimizer tᵖ that is told from a tail


def newton_lengths(state: RunState, trial: Trial, verdict: Verdict) -> tuple[Array, Array]:
    """Of Newton's step along the line of the last step, from its two ends, in units of that step.

    Near a minimizer like that of tᵖ, the second is shorter by 1/(p - 1). On a tail it is not.
    """
    before = -state.step.slope / nonzero(state.step.curvature)
    return before, -trial.end_slope / nonzero(verdict.end_curvature)


def note_tail(problem: Problem, state: RunState, trial: Trial, verdict: Verdict) -> Progress:
    """A tail like that of e⁻ᵗ ends with a gradient of zero too, so it is told on the way."""
    old, step, end_curvature = state.progress, state.step, verdict.end_curvature
    plunges = state.has_trial & (trial.point.fun == -jnp.inf)
    if problem.gtol is not None:  # which any tail passes
        return old._replace(tail_steps=jnp.where(plunges, CONVINCING_STEPS, old.tail_steps))
    growth = jnp.abs(trial.point.x) - jnp.abs(state.point.x)
    if problem.box is not None:  # no variable runs away towards a bound
        ahead = jnp.where(step.vector > 0, problem.box.upper, problem.box.lower)
        growth = jnp.where(jnp.isfinite(ahead), 0, growth)
    before, after = newton_lengths(state, trial, verdict)
    on_a_tail = verdict.accepted & ~verdict.noisy & (jnp.max(growth) > 0.1 * largest(step.vector))
    on_a_tail &= (end_curvature > 0) & (end_curvature < 0.8 * step.curvature)
    on_a_tail &= (before > 0) & (after > 0.1 * before) & (before - after < LEAST_SHRINKAGE)
    # Along a valley of minimizers, slopes and curvatures are rounding errors, and fade apart.
    on_a_tail &= (after < 10 * before) & (trial.end_slope > 0.95 * step.slope)
    # Rounding in Lanczos can fake the fading of a curvature below ε‖B‖, so that starts no count.
    is_resolved = step.unit_curvature > epsilon(before) * state.krylov.matrix_norm
    on_a_tail &= is_resolved | (old.tail_steps > 0)
    # Noise about a minimizer at zero can look the same.
    on_a_tail &= largest(trial.point.x) > 0.01 * typical_size(old.widest)

    fall = trial.by_values
    falls = verdict.accepted & (fall > 100 * trial.noise + resolution(0 * trial.point.fun, fall))
    falls &= (trial.by_gradients > 0.5 * fall) & (trial.by_gradients < 2 * fall)
    # A step may lower f by settling other variables, while the leader goes on as before.
    fading = trial.point.jac[old.leader] / nonzero(state.point.jac[old.leader])
    falls &= ~((fading > 0.02) & (fading < 0.6) & (growth[old.leader] > 0))

    steps = jnp.where(falls, old.tail_steps // 2, old.tail_steps)
    steps = jnp.where(on_a_tail, jnp.minimum(old.tail_steps + 1, MOST_STEPS), steps)
    return old._replace(
        tail_steps=jnp.where(plunges, 2 * CONVINCING_STEPS, steps),
        leader=jnp.where(on_a_tail | plunges, jnp.argmax(growth).astype(jnp.int32), old.leader),
    )


def is_on_a_tail(progress: Progress) -> Array:
    return progress.tail_steps >= CONVINCING_STEPS


def has_faded(state: RunState) -> Array:
    """Whether a long tail has taken f to zero, where it underflows and any try seems to rise."""
    fun, progress = state.point.fun, state.progress
    is_zero = jnp.abs(fun) <= epsilon(fun) ** 2 * jnp.abs(progress.first_value)
    return is_zero & (progress.tail_steps >= CERTAIN_STEPS)


def needs_evidence(progress: Progress) -> Array:
    """Whether a tail is suspected, which longer steps would leave before that is certain."""
    return (progress.tail_steps > 0) & (progress.tail_steps < 2 * CONVINCING_STEPS)


def is_out_of_range(size: Array, start_size: Array) -> Array:
    far = min(1e50, 1e-3 * float(jnp.finfo(size.dtype).max) ** 0.5)
    return size / far > jnp.maximum(start_size, 1)


def nears_overflow(progress: Progress, fun: Array) -> Array:
    deep = -0.25 * float(jnp.finfo(fun.dtype).max)
    return is_out_of_range(progress.widest, progress.start_size) | (
        fun - jnp.minimum(progress.first_value, 0) < deep
    )


def is_still_falling(problem: Problem, state: RunState) -> Array:
    """Whether x has gone far, and the slope is still like the average slope of the way there.

    Far down an endless valley, that slope is smaller than the gradient's rounding error.
    """
    (x, fun, jac, _), progress = state.point, state.progress
    fall = (progress.first_value - fun).astype(x.dtype)
    gone_far = progress.widest > 100 * jnp.maximum(progress.start_size, 1)
    return gone_far & (fall > 0) & (jnp.abs(dot(problem.projected(x, jac), x)) > 0.1 * fall)


def failure(problem: Problem) -> Array:
    """The status of a run that keeps falling. Within finite bounds, x cannot run away."""
    is_open = problem.box is None or jnp.any(jnp.isinf(problem.box.upper - problem.box.lower))
    return last_that_holds(Status.STALLED, (jnp.asarray(is_open), Status.UNBOUNDED))
