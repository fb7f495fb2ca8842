"""Step 5, and the test against f_sup that ends Step 4."""

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._carry import filter as filters
from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._carry.trial import Trial, Verdict
from jmfrtr._method import Method
from jmfrtr._plumbing.hints import computed_once, in_few_kernels
from jmfrtr._plumbing.loops import in_lane, only_if, over_lanes, vary
from jmfrtr._plumbing.vectors import dot, select
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.secant_step import holds_secant_memory
from jmfrtr._stopping.evidence import is_noisy


def is_under_ceiling(state: State, trial: Trial, slack: Array) -> Array:
    excess = (trial.point.fun - state.ceiling).astype(slack.dtype) - slack
    return state.is_iteration & trial.finite & (excess <= 0)


def accept_or_reject(
    problem: Problem, state: State, trial: Trial, ratio: Array, allowed: Array, escaped: Array
) -> tuple[State, Verdict]:
    """Decide, and update the filter and f_sup. An escape from a saddle counts as nonconvex."""
    method, nonconvex, fun = problem.method, state.step.nonconvex, trial.point.fun
    gradient = problem.projected(trial.point.x, trial.point.jac)
    by_filter = allowed & ~nonconvex & filters.accepts(state.filter, gradient, method)
    accepted = computed_once(by_filter | (allowed & (ratio >= method.eta)) | escaped)
    adds = computed_once(by_filter & (method.always_add | (ratio < method.eta1)))
    resets = (accepted & nonconvex) | escaped
    filter_ = only_if(
        adds,
        lambda: filters.add(state.filter, gradient, trial.grad_norm, method, adds),
        state.filter,
    )
    ceiling = jnp.where(state.is_in(Phase.START), _first_ceiling(method, fun), state.ceiling)
    state = state._replace(
        filter=filters.clear(filter_, resets), ceiling=jnp.where(resets, fun, ceiling)
    )
    return state, _verdict(problem, state, trial, accepted)


def _first_ceiling(method: Method, fun: Array) -> Array:
    """f_sup, by Step 0 or by section 4."""
    section_four = jnp.minimum(jnp.abs(fun) * 1e3 * 1e3, fun + 1000)  # float16 cannot hold 10⁶
    return jnp.where(method.ceiling_at_start, fun, section_four)


def _verdict(problem: Problem, state: State, trial: Trial, accepted: Array) -> Verdict:
    def curvature_along(s: Array) -> Array:
        return dot(s, trial.model.product(s))

    measures = accepted & ~holds_secant_memory(state.workspace)
    end_curvature = lax.cond(
        over_lanes(measures),
        lambda: in_few_kernels(curvature_along, state.step.vector, is_body=True),
        lambda: vary(jnp.full_like(trial.end_slope, jnp.inf), problem.axes),
    )
    end_curvature = jnp.where(in_lane(measures), end_curvature, jnp.inf)
    adopted = accepted | ~(state.is_iteration | state.is_probing)
    return Verdict(
        accepted, adopted, end_curvature, is_noisy(state.step, trial.end_slope, end_curvature)
    )


def move(state: State, trial: Trial, verdict: Verdict) -> State:
    """Go to x_{k+1}, and count the work."""
    return state._replace(
        point=select(verdict.adopted, trial.point, state.point),
        grad_norm=jnp.where(verdict.adopted, trial.grad_norm, state.grad_norm),
        nit=state.nit + state.is_iteration.astype(jnp.int32),
        nfev=state.nfev + 1,
        nhev=state.nhev
        + (verdict.accepted & ~holds_secant_memory(state.workspace)).astype(jnp.int32),
    )
