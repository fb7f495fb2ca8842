"""Algorithm 2.3, as the one pass that every entry point repeats.

The paper's cycle is cut at the trial point, so a pass runs Steps 4 and 5 of one iteration, then
Steps 1 to 3 of the next. One evaluation of f thus serves both to judge a point and to build the
model there. Outside an iteration (see `Phase`), Steps 4, 5 and 2 change nothing.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase, next_phase
from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, evaluate
from jmfrtr._iteration import acceptance, radius
from jmfrtr._iteration.proposal import solve_subproblem
from jmfrtr._iteration.report import report
from jmfrtr._plumbing.hints import computed_once
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import Survey
from jmfrtr._result import RUNNING
from jmfrtr._steps.choice import step_method
from jmfrtr._steps.interface import Solution, Step, no_step
from jmfrtr._stopping import criteria, evidence, probe
from jmfrtr._stopping.at_rest import survey_variables
from jmfrtr._tuned import extrapolation, inexactness, linear_credit, rounding, units


def advance(problem: Problem, state: State) -> State:
    """One pass. A finished state enters no inner loop, but is not returned unchanged."""
    method = problem.method

    # Step 4: evaluate f at the trial point, and the ratio (2.9).
    trial = evaluate(problem, state)
    decrease, slack = rounding.see_through_rounding(method, trial)
    ratio = radius.ratio_of(jnp.where(trial.finite, decrease, -jnp.inf), state.predicted)
    allowed = acceptance.is_under_ceiling(state, trial, slack)

    # Step 5: accept it by the filter or by the ratio, or reject it.
    found_lower = probe.finds_lower_point(problem, state, trial)
    escapes = found_lower & state.is_iteration
    state, verdict = acceptance.accept_or_reject(problem, state, trial, ratio, allowed, escapes)
    state = evidence.remember(state, trial, verdict, ratio, escapes)
    state = acceptance.move(state, trial, verdict)
    weighted = radius.weighted_ratio(method, trial, verdict, decrease, ratio)
    state = state._replace(status=criteria.status_at_once(problem, state, trial, verdict))
    state = report(problem, state, verdict.accepted, ratio, weighted)

    # Step 1: where the point has a new model, see whether it is stationary.
    new_model = state.is_running & verdict.moved
    checks_units = new_model & units.is_check_due(problem, state)
    state, survey = _surveyed(problem, state, trial, new_model, checks_units)
    restarts = units.calls_for_restart(problem, state, survey, checks_units)
    state, finding = criteria.examine_point(problem, state, survey, new_model, restarts)

    # Step 2: update the radius by the weighted retrospective ratio (2.7, 2.8).
    rating = linear_credit.take_better_ratio(method, state.step, weighted, ratio)
    rating = rounding.distrust_luck(method, state, verdict, rating)
    state = state._replace(
        region=radius.next_region(method, state, verdict.accepted, rating, escapes)
    )
    state = units.change_units(problem, state, survey, checks_units, restarts)
    error = criteria.backward_error(problem, state)
    state = rounding.shorten_at_floor(problem, state, error, new_model)

    # Step 3: solve the subproblem (2.2).
    has_model = new_model | (
        state.is_running & state.is_in(Phase.TRIAL) & step_method(problem).reuses_model
    )
    has_step = has_model & ~finding.stationary & ~finding.stuck
    request = inexactness.step_request(problem, state, error, new_model, has_step)
    solution = solve_subproblem(problem, state, trial.model.product, request, finding.stationary)
    predicted = linear_credit.predict_linearly(method, solution.step)
    step = extrapolation.lengthen(problem, state, trial, verdict, solution.step, ~restarts)

    # Step 6: go on, with that step or with the probe, or end the run.
    futile, by_rounding = criteria.examine_step(problem, state, step, error)
    continues = state.is_running & state.is_probing & ~verdict.moved
    repeats = continues & found_lower
    plan = probe.plan_tries(
        problem,
        state,
        trial,
        solution,
        begins=finding.stationary,
        continues=continues,
        repeats=repeats,
    )
    tries_step = computed_once(has_step & ~futile)
    status = criteria.final_status(problem, state, finding, plan, tries_step | repeats)
    phase = next_phase(
        running=status == RUNNING,
        has_step=has_step,
        is_futile=futile,
        by_rounding=by_rounding,
        probes=plan.probe.tries_left > 0,
        escapes=repeats,
        reprobes=plan.restarts,
    )
    return _ready(state, solution, plan, tries_step, step, predicted)._replace(
        phase=phase, status=status
    )


def _surveyed(
    problem: Problem, state: State, trial: Trial, new_model: Array, checks_units: Array
) -> tuple[State, Survey | None]:
    """One survey of the variables serves both the default stop and the choice of units."""
    if state.units is None and problem.gtol is not None:
        return state, None
    ending = new_model & state.is_in(Phase.SETTLED, Phase.STUCK) & (problem.gtol is None)
    survey = survey_variables(problem, state, trial.model, checks_units | ending)
    return state._replace(nhev=state.nhev + survey.products), survey


def _ready(
    state: State,
    solution: Solution,
    plan: probe.Plan,
    tries_step: Array,
    step: Step,
    predicted: Array,
) -> State:
    """The state with the step that the next pass takes: Step 3's, the probe's, or none."""
    other = select(plan.probe.tries_left > 0, plan.step, no_step(step.vector))
    curvature = jnp.maximum(state.progress.peak_curvature, solution.workspace.matrix_norm)
    return state._replace(
        step=select(tries_step, step, other),
        predicted=jnp.where(tries_step, predicted, plan.noise),
        probe=plan.probe,
        workspace=solution.workspace,
        progress=state.progress._replace(peak_curvature=curvature),
        nhev=state.nhev + solution.products,
    )
