"""The third stage: is the point at which the iteration ended a minimizer?

Only this stage reports success. It may instead send the run back, in better units or to a lower
point. docs/stopping.md gives the reasons for each test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.check import units
from jmfrtr._core.check.probe import Evaluate, Finding, probe
from jmfrtr._core.iteration import runaway
from jmfrtr._core.iteration.stopping import FEW_ULPS, MAX_FAILURES, MAX_NOISY, allowed_error
from jmfrtr._core.state import Region, RunState, Stage, last_that_holds
from jmfrtr._plumbing.vectors import epsilon, norm, resolution, select
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import Survey
from jmfrtr._result import Status

ZERO = 64  # in units of ε: how far from a minimizer at zero noise may leave a variable
AFTER_ESCAPE = 10  # the radius in lengths of the escape, since the old one fitted the saddle


class _Variables(NamedTuple):
    """What shows when each variable is judged on its own."""

    are_at_rest: Array
    are_rescaled: Array  # they proved badly scaled, and the run goes on in better units
    errors: Array  # the changes in x that explain its gradient


def is_needed(problem: Problem, state: RunState) -> bool:
    """Whether a check could change anything. If not, it stays out of the program."""
    may_rescale = state.units is not None and not problem.method.relative_scale
    return problem.gtol is None or problem.method.saddle_probe > 0 or may_rescale


def unchecked(problem: Problem, state: RunState) -> RunState:
    """The paper's stop: a small gradient is success."""
    status = last_that_holds(
        _failure(problem, state, runaway.is_still_falling(problem, state)),
        (state.is_in(Stage.SETTLED), Status.CONVERGED),
        (~state.awaits_check, state.status),
    )
    return state._replace(status=status)


def check(problem: Problem, state: RunState, model: Model, evaluate: Evaluate) -> RunState:
    """`model` is that of the current point, and `evaluate` gives f and its gradient elsewhere."""
    has_ended = state.awaits_check & ~state.is_in(Stage.STIFF)
    state = state._replace(nfev=state.nfev + 1)
    steepness = norm(state.scale * problem.projected(state.point.x, state.point.jac))
    passes = _gradient_passes(problem, state, steepness)
    is_falling = runaway.is_still_falling(problem, state)

    # Each variable on its own: does it need another unit, and is it at rest?
    may_rescale = state.awaits_check & units.may_change(problem, state)
    may_rescale &= ~(passes & (steepness > 0)) & ~state.is_in(Stage.EARLY)
    new, variables = _judge_each_variable(problem, state, model, may_rescale, has_ended & ~passes)
    has_ended &= ~variables.are_rescaled
    rests = variables.are_at_rest & ~is_falling & _would_notice_a_saddle(problem, state)
    is_stationary = has_ended & (passes | rests)

    # All together: is there a lower point nearby?
    state = state._replace(nhev=new.nhev)
    found = probe(problem, state, model, evaluate, variables.errors, is_stationary, has_ended)
    nfev, nhev = state.nfev + found.evaluations, state.nhev + found.products

    goes_on = ~has_ended | _was_stopped_by_noise(problem, state, variables)
    succeeds = is_stationary & ~_is_refuted(problem, state, found)
    status = last_that_holds(
        _failure(problem, state, is_falling),
        (succeeds, Status.CONVERGED),
        (~is_stationary & goes_on, Stage.MODEL),
        (found.is_blocked, Stage.BLOCKED),
        (state.is_in(Stage.EARLY) & ~(succeeds & found.is_regular), Stage.MODEL),
        (found.fall > 0, Stage.ESCAPE),
        (problem.room(nfev, nhev) <= 0, state.status),  # a check that was cut short shows nothing
    )
    region = Region(AFTER_ESCAPE * found.step.norm, jnp.ones_like(steepness))
    return new._replace(
        status=status,
        step=found.step,
        predicted=found.fall,
        region=select(found.fall > 0, region, new.region),
        progress=new.progress._replace(
            noisy=jnp.where(state.is_in(Stage.EARLY), new.progress.noisy, 0)
        ),
        nfev=nfev,
        nhev=nhev,
    )


def _failure(problem: Problem, state: RunState, is_falling: Array) -> Array:
    """The status of a run that ends here without success."""
    runs_away = runaway.is_on_a_tail(state.progress) | is_falling
    return last_that_holds(Status.STALLED, (runs_away, runaway.failure(problem)))


def _gradient_passes(problem: Problem, state: RunState, steepness: Array) -> Array:
    """Whether it is within `gtol`, or by default exactly zero, or passed at the last check."""
    is_small = steepness == 0 if problem.gtol is None else state.is_in(Stage.SETTLED)
    return is_small | state.is_in(Stage.BLOCKED)


def _judge_each_variable(
    problem: Problem, state: RunState, model: Model, may_rescale: Array, is_in_doubt: Array
) -> tuple[RunState, _Variables]:
    """The state in its new units. With `gtol`, being at rest does not count."""
    by_default, errors, no = problem.gtol is None, _allowed_errors(problem, state), jnp.bool_(False)
    if not by_default and state.units is None:
        return state, _Variables(no, no, errors)
    wanted = may_rescale | (is_in_doubt & by_default)
    survey = units.survey(problem, state, model, errors if by_default else None, wanted)
    variables = _Variables(
        are_at_rest=_are_at_rest(problem, state, survey) if by_default else no,
        are_rescaled=may_rescale & survey.uneven,
        errors=jnp.where(jnp.abs(state.point.jac) <= survey.noise, errors, 0),
    )
    new = units.equilibrate(problem, state, survey, variables.are_rescaled)
    return new._replace(nhev=state.nhev + survey.products), variables


def _would_notice_a_saddle(problem: Problem, state: RunState) -> Array:
    """Without the probe, a last step along negative curvature leaves that open."""
    return (problem.method.saddle_probe > 0) | ~state.step.nonconvex


def _was_stopped_by_noise(problem: Problem, state: RunState, variables: _Variables) -> Array:
    """Noise in some variables is no reason to give up on another that is not at rest."""
    progress = state.progress
    has_tries_left = (progress.noisy >= MAX_NOISY) & (progress.failures < MAX_FAILURES)
    return ~variables.are_at_rest & has_tries_left & (problem.gtol is None)


def _is_refuted(problem: Problem, state: RunState, found: Finding) -> Array:
    """Whether a stationary point is no minimizer, although no lower point was found."""
    # A tail is level. If f rises on both sides, as under a weak penalty, the run has left the tail.
    ends_on_a_tail = runaway.is_on_a_tail(state.progress) & found.is_level
    return found.refuted | ends_on_a_tail | (runaway.has_faded(state) & (problem.gtol is None))


def _allowed_errors(problem: Problem, state: RunState) -> Array:
    x = state.point.x
    share = jnp.maximum(allowed_error(x), 2 * problem.layout.precision())
    return jnp.where(problem.held(x, state.point.jac), 0, jnp.abs(x) * share)


def _are_at_rest(problem: Problem, state: RunState, survey: Survey) -> Array:
    """Whether no variable, moved alone, could lower f by more than rounding explains."""
    (x, fun, jac, _), progress = state.point, state.progress
    typical = state.typical_sizes
    near_zero = jnp.where(state.is_in(Stage.SETTLED), ZERO * epsilon(x) * typical, 0)
    is_leader = jnp.arange(x.size, dtype=jnp.int32) == progress.leader
    unseen = jnp.where(runaway.is_on_a_tail(progress) & is_leader, 0, jnp.sqrt(resolution(fun, x)))
    allowed = jnp.maximum(survey.noise, survey.stiffness * (unseen + survey.stiffness * near_zero))
    # An early check stands in for the last steps, so it allows far less. Only noise that a step has
    # met, or that the start had, excuses more than the rounding of x.
    gradient = problem.projected(x, jac)
    is_noise = (progress.noisy > 0) | (progress.least_gradient == progress.first_gradient)
    share = jnp.where(is_noise, epsilon(x) ** 0.75, FEW_ULPS * epsilon(x)).astype(x.dtype)
    allowed = jnp.where(
        state.is_in(Stage.EARLY), survey.noise * (share / allowed_error(x)), allowed
    )
    return jnp.all(jnp.abs(gradient) <= allowed)
