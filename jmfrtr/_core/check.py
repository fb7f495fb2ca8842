"""The third stage: is the point at which the iteration ended a minimizer?

Only this stage reports success. It may instead send the run back, in better units or to a lower
point. docs/stopping.md gives the reasons for each test.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core import runaway, units
from jmfrtr._core.probe import Evaluate, probe
from jmfrtr._core.state import Region, Stage, State, last_that_holds
from jmfrtr._core.stopping import MAX_FAILURES, MAX_NOISY
from jmfrtr._plumbing.vectors import epsilon, norm, resolution, select, typical_size
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import Survey
from jmfrtr._result import Status

LOOSEST_ERROR = 1e-5  # in x; float32's √ε would let a kink pass for rounding
ZERO = 64  # in units of ε: how far from a minimizer at zero noise may leave a variable
AFTER_ESCAPE = 10  # the radius in lengths of the escape, since the old one fitted the saddle


def check(problem: Problem, state: State, model: Model, evaluate: Evaluate) -> State:
    """`model` is that of the current point, and `evaluate` gives f and its gradient elsewhere."""
    (x, _, jac, _), progress, wanted = state.point, state.progress, state.awaits_check
    by_default, steepness = problem.gtol is None, norm(state.scale * problem.projected(x, jac))
    passes = (steepness == 0 if by_default else state.is_in(Stage.SETTLED)) | state.is_in(
        Stage.BLOCKED
    )
    has_ended = wanted & ~state.is_in(Stage.STIFF)
    is_falling = runaway.is_still_falling(problem, state)

    # Each variable on its own: does it need another unit, and is it at rest?
    errors = _allowed_errors(problem, state)
    may_rescale = wanted & units.may_change(problem, state) & ~(passes & (steepness > 0))
    at_rest = rescales = jnp.bool_(False)
    new = state
    if by_default or state.units is not None:
        surveys = may_rescale | (has_ended & ~passes & by_default)
        survey = units.survey(problem, state, model, errors if by_default else None, surveys)
        at_rest = _is_at_rest(problem, state, survey) if by_default else at_rest
        errors = jnp.where(jnp.abs(jac) <= survey.noise, errors, 0)
        rescales = may_rescale & survey.uneven
        new = units.equilibrate(problem, state, survey, rescales)
        new = new._replace(nhev=state.nhev + survey.products)
    can_tell = (problem.method.saddle_probe > 0) | ~state.step.nonconvex
    stationary = has_ended & ~rescales & (passes | (at_rest & ~is_falling & can_tell))

    # All together: is there a lower point nearby?
    found = probe(problem, state, model, evaluate, errors, stationary, has_ended & ~rescales)

    # Noise in some variables is no reason to give up on another.
    retries = ~at_rest & (progress.noisy >= MAX_NOISY) & (progress.failures < MAX_FAILURES)
    goes_back = ~stationary & (rescales | ~has_ended | (retries & by_default))
    on_a_tail = runaway.is_on_a_tail(progress)
    # A tail is level. If f rises on both sides, as under a weak penalty, it was left behind.
    refuted = found.refuted | (on_a_tail & found.is_level)
    refuted |= runaway.has_faded(state) & by_default
    status = last_that_holds(
        Status.STALLED,
        (on_a_tail | is_falling, runaway.failure(problem)),
        (stationary & ~refuted, Status.CONVERGED),
        (goes_back, Stage.MODEL),
        (found.is_blocked, Stage.BLOCKED),
        (found.fall > 0, Stage.ESCAPE),
    )
    region = Region(AFTER_ESCAPE * found.step.norm, jnp.ones_like(steepness))
    return new._replace(
        status=status,
        step=found.step,
        predicted=found.fall,
        region=select(found.fall > 0, region, new.region),
        progress=new.progress._replace(noisy=jnp.int32(0)),
        nfev=state.nfev + 1 + found.evaluations,
        nhev=new.nhev + found.products,
    )


def _allowed_errors(problem: Problem, state: State) -> Array:
    x = state.point.x
    share = jnp.maximum(min(epsilon(x) ** 0.5, LOOSEST_ERROR), 2 * problem.layout.precision())
    return jnp.where(problem.held(x, state.point.jac), 0, jnp.abs(x) * share)


def _is_at_rest(problem: Problem, state: State, survey: Survey) -> Array:
    """Whether no variable, moved alone, could lower f by more than rounding explains."""
    (x, fun, jac, _), progress = state.point, state.progress
    typical = state.scale / state.widest_unit * typical_size(progress.widest)
    near_zero = jnp.where(state.is_in(Stage.SETTLED), ZERO * epsilon(x) * typical, 0)
    is_leader = jnp.arange(x.size, dtype=jnp.int32) == progress.leader
    unseen = jnp.where(runaway.is_on_a_tail(progress) & is_leader, 0, jnp.sqrt(resolution(fun, x)))
    allowed = jnp.maximum(survey.noise, survey.stiffness * (unseen + survey.stiffness * near_zero))
    return jnp.all(jnp.abs(problem.projected(x, jac)) <= allowed)
