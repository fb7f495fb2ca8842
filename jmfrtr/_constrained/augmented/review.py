"""A look at the KKT conditions: end the run, try Newton's step, or set up the next round.

The rules for the penalty follow Birgin and Martínez (2014). Newton's points count only while the
error falls, so the rounds alone decide whether a run converges.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.local import Local
from jmfrtr._constrained.augmented.newton import Residuals, kkt_residuals, newton_step
from jmfrtr._constrained.augmented.scales import (
    distance,
    is_met,
    is_nearly_feasible,
    is_within_noise,
    measure,
)
from jmfrtr._constrained.augmented.state import AugmentedState, Ending, Stage
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.task import Task
from jmfrtr._core.iteration.runaway import is_out_of_range
from jmfrtr._plumbing.vectors import epsilon, largest, norm, pseudo_random, select
from jmfrtr._result import RUNNING, Status

FIRST_STRENGTH = 10.0
LEAST_STRENGTH = 1e-3
GROWTH = 10.0
PROGRESS = 0.25  # unless a round cuts the residuals to this share, the penalty grows
NEAR = 1e-3  # a slow round this close to the constraints is crawling along them
MAX_STALLS = 5
SAMPLES = 8  # random products, for the units
NEWTON_FALL = 0.7  # enough for the linear convergence to a degenerate solution
MAX_MISSES = 2  # the error may rise while the active set changes


def review(
    task: Task, state: AugmentedState, local: Local, where: Array
) -> tuple[AugmentedState, Array]:
    """The new state, and where to evaluate next. `local` is of the Lagrangian."""
    at, after_newton = local.iterate, state.is_in(Stage.NEWTON)
    strayed = state.has_ended(Ending.STRAYED) | state.has_ended(Ending.LOST)
    samples = jnp.where(where & ~after_newton, jnp.int32(SAMPLES), 0)
    scales = measure(task, local, state.widest, state.scales, samples)
    strayed |= state.has_ended(Ending.UNBOUNDED) & ~is_within_noise(task, scales, at)
    strayed &= state.is_in(Stage.REVIEW)
    state = state._replace(scales=select(after_newton | strayed, state.scales, scales))
    residuals = kkt_residuals(task, state.scales, at)
    state = _adapt_penalty(task, state, at, residuals, strayed)
    state = state._replace(status=_status(task, state, at, residuals, strayed))
    # Far from the start, rounding in c alone can keep a solution from counting as feasible.
    is_rounded = (state.status == int(Status.STALLED)) & is_within_noise(task, state.scales, at)
    state = state._replace(best=select(is_rounded & _gains(state, at), at, state.best))

    old_error, eps = kkt_residuals(task, state.scales, state.anchor).error, epsilon(at.x)
    improves = _is_finite(at, residuals) & (residuals.error < NEWTON_FALL * old_error)
    adopts = jnp.where(after_newton, improves, ~strayed)
    misses = jnp.where(residuals.error < NEWTON_FALL * state.error, state.misses, state.misses + 1)
    state = state._replace(
        anchor=select(adopts, at, state.anchor),
        error=residuals.error,
        misses=jnp.where(adopts, 0, misses),
    )
    tries = where & state.is_running & (after_newton | state.is_in(Stage.REVIEW)) & ~strayed
    tries &= adopts | ((state.misses <= MAX_MISSES) & (old_error > eps**0.75))
    tries &= _is_finite(at, residuals) & (residuals.error > 4 * eps)
    if task.problem.gtol is not None:
        tries &= ~_is_kkt_point(task, state, at, residuals)
    room = task.problem.room(state.nfev + 1, state.nhev + 1)
    step = newton_step(task, local, state.scales, residuals, tries & (room > 0), room)
    state = state._replace(current=state.anchor, nhev=state.nhev + step.products)
    newton = state._replace(stage=jnp.int32(Stage.NEWTON), multipliers=step.multipliers)
    state = select(step.is_promising, newton, _next_round(task, state))
    # A constraint may lack a gradient at a single point, as ‖x‖ does at 0.
    nudge = eps**0.25 * state.scales.variables * pseudo_random(at.x)
    start = state.anchor.x + jnp.where(state.has_ended(Ending.NONFINITE), nudge, 0)
    return state, jnp.where(step.is_promising, step.x, start)


def _gains(state: AugmentedState, at: Iterate) -> Array:
    fall = (state.best.fun - at.fun).astype(at.x.dtype)
    return fall > epsilon(at.x) ** 0.25 * state.scales.objective


def _is_finite(at: Iterate, residuals: Residuals) -> Array:
    return jnp.isfinite(residuals.error) & jnp.isfinite(at.fun) & jnp.all(jnp.isfinite(at.values))


def _is_kkt_point(task: Task, state: AugmentedState, at: Iterate, residuals: Residuals) -> Array:
    """Without `gtol`, the bounded solver's own test is the strict one."""
    is_feasible = is_met(task, state.scales, residuals.primal * state.scales.constraints)
    if task.problem.gtol is None:
        return is_feasible & (largest(residuals.dual) <= epsilon(at.x) ** (1 / 3))
    return is_feasible & (norm(task.problem.projected(at.x, at.gradient)) <= task.problem.gtol)


def _adapt_penalty(
    task: Task, state: AugmentedState, at: Iterate, residuals: Residuals, strayed: Array
) -> AugmentedState:
    """Raise it while the constraints are met too slowly. Lower it where it hinders the solver."""
    sizes, is_cut = state.scales.constraints, state.has_ended(Ending.CUT)
    now, before = largest(residuals.primal), largest(state.shortfall / sizes)
    is_feasible = is_met(task, state.scales, residuals.primal * sizes)
    counts = state.is_in(Stage.REVIEW) & ~strayed
    is_lost = strayed & state.has_ended(Ending.LOST)
    grows = (strayed & ~is_lost) | (counts & ~is_cut & ~is_feasible & (now > PROGRESS * before))
    crawls = is_cut & (distance(task, state.scales, at) < NEAR)
    eases = counts & (crawls | (is_feasible & state.has_ended(Ending.STALLED)))
    strength = jnp.where(grows, GROWTH * state.strength, state.strength)
    strength = jnp.where(eases, strength / GROWTH, strength)
    stalls = jnp.where(is_feasible | (now > 0.5 * before), state.stalls + 1, 0)
    stalls = jnp.where(counts & ~is_cut, stalls, state.stalls)
    return state._replace(
        strength=jnp.clip(strength, LEAST_STRENGTH, _most_strength(at)),
        stalls=jnp.where(is_lost, MAX_STALLS, stalls),
        shortfall=jnp.where(counts, residuals.primal * sizes, state.shortfall),
    )


def _most_strength(at: Iterate) -> float:
    """Beyond this, rounding in the penalty would hide f."""
    return epsilon(at.x) ** -0.75


def _status(
    task: Task, state: AugmentedState, at: Iterate, residuals: Residuals, strayed: Array
) -> Array:
    reviews, converged = state.is_in(Stage.REVIEW) & ~strayed, state.has_ended(Ending.CONVERGED)
    is_near = is_within_noise(task, state.scales, at)
    cannot_restore = state.is_in(Stage.RESTORED) & _failed_to_restore(state) & ~is_near
    cannot_restore &= ~is_nearly_feasible(task, state.scales, state.best)
    is_far = is_near & is_out_of_range(largest(at.x), state.scales.start_size)
    is_valid = _is_finite(at, residuals) & task.is_valid()
    status = jnp.int32(RUNNING)
    for condition, code in (  # a later line overrules an earlier one
        (reviews & (state.stalls >= MAX_STALLS) & is_near, Status.STALLED),
        (cannot_restore | (strayed & (state.strength >= _most_strength(at))), Status.STALLED),
        (cannot_restore & converged, Status.INFEASIBLE),
        (reviews & (state.has_ended(Ending.UNBOUNDED) | is_far), Status.UNBOUNDED),
        (reviews & converged & _is_kkt_point(task, state, at, residuals), Status.CONVERGED),
        (state.is_in(Stage.FIRST) & ~is_valid, Status.NONFINITE),
    ):
        status = jnp.where(condition, int(code), status)
    return status


def _failed_to_restore(state: AugmentedState) -> Array:
    return ~(state.has_ended(Ending.ENOUGH) | state.has_ended(Ending.CUT))


def _next_round(task: Task, state: AugmentedState) -> AugmentedState:
    """If the violation will not fall, go back to a feasible point, or else minimize it alone."""
    restored = state.is_in(Stage.RESTORED)
    is_stuck = jnp.where(restored, ~state.has_ended(Ending.ENOUGH), state.stalls >= MAX_STALLS)
    is_stuck &= state.is_running & ~is_within_noise(task, state.scales, state.anchor)
    goes_back = is_stuck & is_nearly_feasible(task, state.scales, state.best)
    anchor = select(goes_back, state.best, state.anchor)
    stage = jnp.where(is_stuck & ~goes_back, int(Stage.RESTORE), int(Stage.ROUND))
    return state._replace(
        stage=stage.astype(jnp.int32),
        multipliers=jnp.where(is_stuck, 0, anchor.multipliers),
        current=anchor,
        anchor=anchor,
        stalls=jnp.where(is_stuck, 0, state.stalls),
    )
