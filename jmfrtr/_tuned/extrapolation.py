"""`extrapolation`: longer steps where Newton's method converges only linearly."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._plumbing.hints import computed_once
from jmfrtr._plumbing.loops import only_if
from jmfrtr._plumbing.vectors import nonzero, norm
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.interface import Step
from jmfrtr._stopping.runaway import needs_evidence


def lengthen(
    problem: Problem, state: State, trial: Trial, verdict: Verdict, newton: Step, where: Array
) -> Step:
    """Lengthen a Newton step along the last step, if that one fell short.

    Near a minimizer like that of tᵖ, Newton covers 1/(p - 1) of the way. The change in the Newton
    step along the last step's line reveals p - 1.
    """
    if problem.box is not None:
        return newton
    where &= verdict.accepted & newton.interior
    return only_if(
        where, lambda: _lengthened(problem, state, trial, verdict, newton, where), newton
    )


def _lengthened(
    problem: Problem, state: State, trial: Trial, verdict: Verdict, newton: Step, where: Array
) -> Step:
    last = state.step
    before = -last.slope / nonzero(last.curvature)
    after = -trial.end_slope / nonzero(verdict.end_curvature)
    multiplicity = 1 / jnp.maximum(before - after, 1 / problem.method.extrapolation)
    extra = (multiplicity - 1) * after
    longest = newton.norm + extra * last.norm
    convex = (last.curvature > 0) & (verdict.end_curvature > 0)
    applies = where & convex & (after > 0) & (multiplicity > 1)
    # The last step may have fallen short only because x cannot hold it.
    applies &= ~(verdict.noisy & (state.progress.at_floor | (not problem.layout.is_uniform())))
    if problem.gtol is None:
        applies &= ~needs_evidence(state.progress)
    extra = computed_once(jnp.where(applies & (longest <= state.region.convex_radius), extra, 0))
    vector = computed_once(newton.vector + extra * last.vector)
    bend = jnp.where(extra > 0, extra * verdict.end_curvature - 2 * trial.end_slope, 0)
    length = longest if problem.precondition else norm(vector / state.scale, size=newton.norm)
    return newton._replace(
        vector=vector,
        norm=jnp.where(extra > 0, length, newton.norm),
        slope=newton.slope + jnp.where(extra > 0, extra * trial.end_slope, 0),
        curvature=newton.curvature + extra * bend,
    )
