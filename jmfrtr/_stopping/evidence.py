"""What each pass adds to the run's `Progress`, and its best point."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._plumbing.loops import only_if
from jmfrtr._plumbing.vectors import largest, select
from jmfrtr._steps.interface import Step
from jmfrtr._steps.secant_step import holds_secant_memory
from jmfrtr._stopping.runaway import note_tail

NEW_LOW = 0.9  # a gradient counts as progress below this share of the least one
SLOPE_ERROR = 0.02  # a smooth f may miss the trapezoid rule by this share of the slope


def is_noisy(step: Step, end_slope: Array, end_curvature: Array) -> Array:
    """Whether the slope along the step changed by more than its curvature can explain.

    For a smooth f the change lies between the curvatures at the two ends.
    """
    mismatch = jnp.abs(end_slope - step.slope - 0.5 * (step.curvature + end_curvature))
    spread = jnp.abs(end_curvature - step.curvature)
    return ~(mismatch <= jnp.maximum(spread, SLOPE_ERROR * jnp.abs(step.slope)))


def remember(state: State, trial: Trial, verdict: Verdict, ratio: Array, escaped: Array) -> State:
    """Count the pass as progress, as a failure, or as neither. Call this before x moves."""
    accepted, starting = verdict.accepted, state.is_in(Phase.START)
    by_newton = state.is_iteration & ~holds_secant_memory(state.workspace)
    old = only_if(by_newton, lambda: note_tail(state, trial, verdict), state.progress)
    x, fun = trial.point.x, trial.point.fun
    gain = (state.best.fun - fun).astype(x.dtype)
    is_best = starting | (trial.finite & ((gain > 0) | (verdict.adopted & (gain == 0))))
    as_predicted = ~verdict.noisy & (jnp.abs(ratio - 1) < 0.5)
    falls = (as_predicted & (trial.by_values > trial.noise)) | (gain > trial.noise)
    grad_norm = jnp.where(verdict.adopted, trial.grad_norm, state.grad_norm)
    advances = starting | escaped | (accepted & falls) | (grad_norm < NEW_LOW * old.least_gradient)
    noisy = state.is_iteration & jnp.where(accepted, verdict.noisy, state.predicted <= trial.noise)
    fails = noisy | (state.is_iteration & ~accepted)
    progress = old._replace(
        widest=jnp.where(verdict.adopted, jnp.maximum(old.widest, largest(x)), old.widest),
        first_value=jnp.where(starting, fun, old.first_value),
        first_gradient=jnp.where(starting, grad_norm, old.first_gradient),
        least_gradient=jnp.where(advances, grad_norm, old.least_gradient),
        failures=jnp.where(advances, 0, old.failures + fails.astype(jnp.int32)),
        noisy=jnp.where(advances, 0, old.noisy + noisy.astype(jnp.int32)),
        left_saddle=escaped | (old.left_saddle & ~(accepted & state.step.interior)),
    )
    return state._replace(
        best=select(is_best, trial.point, state.best),
        progress=progress,
        probe=state.probe._replace(holds_bounds=state.probe.holds_bounds & ~escaped),
    )
