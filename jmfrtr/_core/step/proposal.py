"""Step 3: put the subproblem to GLTR, and improve its step where the method allows that."""

import functools

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.check import units
from jmfrtr._core.iteration import runaway, stopping
from jmfrtr._core.iteration.trial import Trial, Verdict
from jmfrtr._core.state import Region, RunState, Stage, last_that_holds
from jmfrtr._core.step import fits as fit_steps
from jmfrtr._core.step.box import box_step
from jmfrtr._core.step.factored import (
    after_factored,
    cheaper_step,
    has_factors,
    with_entries,
    within_budget,
)
from jmfrtr._core.step.gltr import Request, Solution, Step
from jmfrtr._core.step.lanczos import Operator
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero, norm, select
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status

ROUNDING_ERROR = 64  # in units of ε: the backward error that rounding x and a short sum leave
SMALL_SPACE = 48  # variables; chosen on the paper's problems


def scaled_operator(problem: Problem, state: RunState, model: Model) -> Operator:
    """The model's Hessian in the units of the trust region."""
    return Operator(
        lambda v: state.scale * model.product(state.scale * v),
        problem.precondition and functools.partial(problem.precondition, state.point.x),
        problem.objective.work,
    )


def propose(
    problem: Problem, state: RunState, model: Model, trial: Trial, verdict: Verdict
) -> RunState:
    """`state.step` is still the last one. Where no step is due, the stage stays as it is."""
    method, wanted = problem.method, state.is_in(Stage.TRIAL)
    if method.relative_scale:
        state = units.follow_the_fit(problem, state, model, wanted & verdict.new_model)
    if problem.factorizer is not None:
        state = with_entries(problem, within_budget(problem, state), model, wanted)
    room = problem.room(state.nfev, state.nhev)
    wanted &= room > 0
    error = stopping.backward_error(problem, state)
    is_early = wanted & stopping.is_worth_an_early_check(problem, state, verdict, error)
    state, wanted = _shorten_within_rounding(problem, state, error), wanted & ~is_early
    request = Request(
        radius=state.region.radius,
        reach=jnp.maximum(state.region.reach, 1),
        tolerance=_tolerance(problem, state, trial, verdict, error),
        slack=method.truncation / 3 or 0.1 * epsilon(error) ** 0.5,
        max_products=method.max_lanczos,
        is_exact=method.truncation == 0,
        wanted=wanted,
        new_model=verdict.new_model,
        budget=None if problem.maxfev is None else jnp.minimum(room, method.max_lanczos),
    )
    (x, _, jac, _), operator = state.point, scaled_operator(problem, state, model)
    gradient, evaluations = state.scale * problem.projected(x, jac), jnp.int32(0)
    solve = functools.partial(cheaper_step, problem, state, model, operator)
    last = Solution(state.step, state.krylov, jnp.zeros_like(error), evaluations, state.factoring)
    if problem.box is None:
        solution = solve(None, gradient, request, last)
        by_lanczos = request._replace(wanted=wanted & ~has_factors(state))
        step, evaluations = fit_steps.improve(problem, state, by_lanczos, solution)
    else:
        held = problem.held(x, jac)
        box = Box(*(jnp.where(held, 0, (bound - x) / state.scale) for bound in problem.box))
        solution = box_step(operator, gradient, box, request, last, solve)
        step = solution.step
    step = step._replace(vector=state.scale * step.vector)

    # Negative curvature is usually local, so the quadratic model predicts too large a decrease.
    credited = method.linear_credit & (step.curvature < 0) & (step.slope < 0)
    predicted = jnp.where(credited, -step.slope, step.decrease)
    if problem.box is None and _extrapolates(method):
        step = _extrapolate(problem, state, trial, verdict, step)
    if problem.factorizer is not None:
        region = after_factored(problem, state, step)
        state = state._replace(region=select(wanted & has_factors(state), region, state.region))
    stage = stopping.test_step(problem, state, step, error, ~verdict.new_model)
    if problem.rough is not None:
        is_known = step.interior & problem.rough.knows(state.point.fun, predicted)
        stage = last_that_holds(stage, (is_known, Status.CONVERGED))
    is_stiff = (stage == int(Stage.TRIAL)) & units.is_check_due(problem, state, step)
    return state._replace(
        status=last_that_holds(
            state.status, (wanted, stage), (wanted & is_stiff, Stage.STIFF), (is_early, Stage.EARLY)
        ),
        step=step,
        predicted=predicted,
        krylov=solution.krylov,
        nfev=state.nfev + evaluations,
        nhev=state.nhev + solution.products,
        factoring=solution.factoring,
    )


def _tolerance(
    problem: Problem, state: RunState, trial: Trial, verdict: Verdict, backward_error: Array
) -> Array:
    """The residual to ask of GLTR, relative to the gradient."""
    eps, loosest = epsilon(backward_error), problem.method.inner_tolerance
    tolerance = jnp.sqrt(trial.grad_norm / nonzero(state.progress.first_gradient))
    if state.krylov.is_complete:
        # In a small space, stopping early saves few products. So solve as well as the model fits.
        loosest *= min(1, state.point.x.size / SMALL_SPACE) ** 2
        misfit = jnp.where(verdict.accepted, jnp.abs(verdict.ratio - 1), 0)
        tolerance = jnp.minimum(tolerance, 0.1 * misfit)
    tolerance = jnp.minimum(tolerance, loosest)

    def rounding_floor(is_exact: Array) -> Array:
        return jnp.where(is_exact, 0, 2 * eps / nonzero(backward_error))

    # Never solve more exactly than the stop needs, or than rounding allows.
    if problem.gtol is not None:
        enough = 0.5 * problem.tolerance(state.progress.first_gradient) / nonzero(trial.grad_norm)
        if problem.gtol_share:  # with no check to follow, a step within rounding must be thorough
            enough = jnp.maximum(enough, rounding_floor(state.progress.within_rounding))
    else:
        # Within rounding error the radius is short, so a small problem is solved exactly.
        # With mixed precisions, the coarse leaves' rounding hides the fine ones' gradient.
        is_exact = state.progress.within_rounding & state.krylov.is_complete
        is_exact |= not problem.layout.is_uniform()
        tolerance = jnp.where(is_exact, 0, tolerance)
        enough = rounding_floor(is_exact)
    return jnp.maximum(tolerance, jnp.clip(jnp.where(loosest > 0, enough, 0), eps**0.5, 0.5))


def _shorten_within_rounding(problem: Problem, state: RunState, backward_error: Array) -> RunState:
    """Cut the radius once, or noise in the gradient would drive x far along any flat direction."""
    if not problem.may_end_at_rounding:
        return state
    arrives = (
        backward_error <= ROUNDING_ERROR * epsilon(backward_error)
    ) & ~state.progress.within_rounding
    coarsest = jnp.max(jnp.asarray(problem.layout.precision(), backward_error.dtype))
    short = coarsest**0.5 * state.extent
    if problem.precondition is not None:  # into its norm
        short *= nonzero(state.step.norm) / nonzero(largest(state.step.vector))
    region = Region(jnp.minimum(state.region.radius, short), jnp.ones_like(short))
    return state._replace(
        region=select(arrives, region, state.region),
        progress=state.progress._replace(within_rounding=state.progress.within_rounding | arrives),
    )


def _extrapolates(method: Method) -> bool:
    return not isinstance(method.extrapolation, float) or method.extrapolation > 1  # or is traced


def _extrapolate(
    problem: Problem, state: RunState, trial: Trial, verdict: Verdict, newton: Step
) -> Step:
    """Lengthen Newton's step along the last step, if that one fell short.

    Near a minimizer like that of tᵖ, Newton's step covers only 1/(p - 1) of the way.
    """
    last, (before, after) = state.step, runaway.newton_lengths(state, trial, verdict)
    multiplicity = 1 / jnp.maximum(before - after, 1 / problem.method.extrapolation)
    extra = (multiplicity - 1) * after
    longest = newton.norm + extra * last.norm
    applies = verdict.accepted & newton.interior & (after > 0) & (multiplicity > 1)
    applies &= (last.curvature > 0) & (verdict.end_curvature > 0)
    applies &= longest <= state.region.radius * jnp.maximum(state.region.reach, 1)
    # The last step may have fallen short only because x cannot hold it.
    applies &= ~(
        verdict.noisy & (state.progress.within_rounding | (not problem.layout.is_uniform()))
    )
    if problem.gtol is None:
        applies &= ~runaway.needs_evidence(state.progress)
    extra = jnp.where(applies, extra, 0)
    vector = newton.vector + extra * last.vector
    length = longest if problem.precondition else norm(vector / state.scale, size=newton.norm)
    longer = newton._replace(
        norm=length,
        slope=newton.slope + extra * trial.end_slope,
        curvature=newton.curvature + extra * (extra * verdict.end_curvature - 2 * trial.end_slope),
    )
    return select(extra > 0, longer, newton)._replace(vector=vector)
