"""Step 6: from what a pass has found to the state that the next one begins with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import next_phase
from jmfrtr._carry.state import State
from jmfrtr._plumbing.hints import computed_once
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.problem import Problem
from jmfrtr._result import RUNNING
from jmfrtr._steps.interface import Solution, Step, no_step
from jmfrtr._stopping.criteria import Finding, final_status
from jmfrtr._stopping.probe import Plan


class Proposal(NamedTuple):
    """Step 3's step, and what `examine_step` makes of it."""

    exists: Array
    step: Step
    predicted: Array
    is_futile: Array
    by_rounding: Array


def go_on(
    problem: Problem,
    state: State,
    finding: Finding,
    solution: Solution,
    proposal: Proposal,
    plan: Plan,
) -> State:
    """The next pass takes Step 3's step, the probe's, or none."""
    tries_step, probes = (
        computed_once(proposal.exists & ~proposal.is_futile),
        plan.probe.tries_left > 0,
    )
    status = final_status(problem, state, finding, plan, tries_step | plan.escapes)
    phase = next_phase(
        running=status == RUNNING,
        has_step=proposal.exists,
        is_futile=proposal.is_futile,
        by_rounding=proposal.by_rounding,
        probes=probes,
        will_escape=plan.escapes,
        reprobes=plan.reprobes,
    )
    curvature = jnp.maximum(state.progress.peak_curvature, solution.workspace.matrix_norm)
    return state._replace(
        phase=phase,
        status=status,
        step=select(
            tries_step, proposal.step, select(probes, plan.step, no_step(plan.step.vector))
        ),
        predicted=jnp.where(tries_step, proposal.predicted, plan.noise),
        probe=plan.probe,
        workspace=solution.workspace,
        progress=state.progress._replace(peak_curvature=curvature),
        nfev=state.nfev + solution.evaluations,
        nhev=state.nhev + solution.products,
    )
