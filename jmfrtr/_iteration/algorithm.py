"""Algorithm 2.3, as the one pass that every entry point repeats.

The paper's cycle is cut at the trial point, so a pass runs Steps 4 and 5 of one iteration, then
Steps 1 to 3 of the next. One evaluation of f thus serves both to judge a point and to build the
model there. A pass that is no iteration (see `Phase`) has no step to accept.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, evaluate
from jmfrtr._iteration import acceptance, radius
from jmfrtr._iteration.proposal import can_retry, solve_subproblem
from jmfrtr._iteration.report import report
from jmfrtr._iteration.transition import Proposal, go_on
from jmfrtr._plumbing.loops import only_if
from jmfrtr._problem.problem import Problem
from jmfrtr._stopping import criteria, evidence, probe
from jmfrtr._stopping.at_rest import is_at_rest, survey_variables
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
    escaped = found_lower & state.is_iteration
    state, verdict = acceptance.accept_or_reject(problem, state, trial, ratio, allowed, escaped)
    state = evidence.remember(state, trial, verdict, ratio, escaped)
    state = acceptance.move(state, trial, verdict)
    weighted = radius.weighted_ratio(method, trial, verdict, decrease, ratio)
    state = state._replace(status=criteria.status_at_once(problem, state, trial, verdict))
    state = report(problem, state, verdict.accepted, ratio, weighted)

    # Step 2, which Step 1 does not affect: update the radius by the ratio (2.7, 2.8).
    rating = linear_credit.take_better_ratio(method, state.step, weighted, ratio)
    rating = rounding.distrust_luck(method, state, verdict, rating)
    state = state._replace(
        region=radius.next_region(method, state, verdict.accepted, rating, escaped)
    )

    # Step 1: where the point has a new model, see whether it is stationary.
    new_model = state.is_running & verdict.adopted
    state, at_rest, rescales = _surveyed(problem, state, trial, new_model)
    state, finding = criteria.examine_point(problem, state, at_rest, new_model, rescales)
    error = criteria.backward_error(problem, state)
    state = rounding.shorten_at_floor(problem, state, error, new_model)

    # Step 3: solve the subproblem (2.2).
    has_step = (new_model | can_retry(problem, state)) & ~finding.stationary & ~finding.gives_up
    request = inexactness.step_request(problem, state, error, new_model, has_step)
    solution = solve_subproblem(problem, state, trial.model.product, request, finding.stationary)
    predicted = linear_credit.predict_linearly(method, solution.step)
    # The model would call a lengthened step a bad one, so it is judged against Newton's.
    step = extrapolation.lengthen(
        problem, state, trial, verdict, solution.step, has_step & ~rescales
    )

    # Step 6: go on, with that step or with the probe, or end the run.
    proposal = Proposal(
        has_step, step, predicted, *criteria.examine_step(problem, state, step, error)
    )
    continues = state.is_running & state.is_probing & ~verdict.adopted
    begins = finding.stationary
    plan = only_if(
        begins | continues,
        lambda: probe.plan_tries(problem, state, trial, solution, begins, continues, found_lower),
        probe.no_tries(state),
    )
    return go_on(problem, state, finding, solution, proposal, plan)


def _surveyed(
    problem: Problem, state: State, trial: Trial, new_model: Array
) -> tuple[State, Array, Array]:
    """Whether every variable is at rest, and whether the run begins anew in other units.

    One survey of the variables serves both questions.
    """
    no = jnp.bool_(False)
    if state.units is None and problem.gtol is not None:
        return state, no, no
    checks_units = new_model & units.is_check_due(problem, state)
    ending = new_model & state.is_in(Phase.SETTLED, Phase.STUCK) & (problem.gtol is None)

    def look() -> tuple[State, Array, Array]:
        survey = survey_variables(problem, state, trial.model, checks_units | ending)
        at_rest = is_at_rest(problem, state, survey) if problem.gtol is None else no
        rescales = units.calls_for_restart(problem, state, survey, checks_units)
        changed = units.change_units(problem, state, survey, checks_units, rescales)
        return changed._replace(nhev=state.nhev + survey.products), at_rest, rescales

    return only_if(checks_units | ending, look, (state, no, no))
