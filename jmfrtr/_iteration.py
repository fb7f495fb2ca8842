"""The one iteration that every entry point runs.

The loop is cut at the trial point. A pass evaluates f there once, with its gradient and the means
for Hessian products, judges the point, and proposes the next. So f appears once in the compiled
program, and a run's start is a pass like any other.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._acceptance import judge
from jmfrtr._cpu.layout import laid_out
from jmfrtr._loops import vary, while_loop
from jmfrtr._problem import Problem
from jmfrtr._proposal import propose
from jmfrtr._result import Status
from jmfrtr._singularities import without_singular_terms
from jmfrtr._state import State, is_running
from jmfrtr._vectors import with_row
from jmfrtr._watch import typical_size

LINEARIZED_MODES = ("forward-over-reverse", "reverse-over-reverse", "gauss-newton")


def advance(problem: Problem, state: State) -> State:
    """One pass. A finished state enters no inner loop, but is not returned unchanged."""
    x = problem.feasible(state.point.x + state.step.vector)
    model = problem.model(typical_size(state.watch.widest), x)
    if problem.mode in LINEARIZED_MODES:
        regular = functools.partial(
            without_singular_terms, like=x, data=problem.objective.constants
        )
        model = model._replace(
            product=regular(model.product), hessian=model.hessian and regular(model.hessian)
        )
    model = model._replace(product=laid_out(model.product, x))
    state, verdict = judge(problem, state, x, model)
    return propose(problem, _report(problem, state), model, verdict)


def run(
    problem: Problem,
    state: State,
    *,
    until: Callable[[State], Array] | None = None,
    after_pass: Callable[[Problem, State], State] | None = None,
) -> State:
    """Advance until the run ends, or `until` holds."""

    def goes_on(state: State) -> Array:
        # The count is never negative. Given a test of one scalar alone, XLA would spend a fifth
        # of its compile time looking for a trip count.
        running = is_running(state) & (state.nfev >= 0)
        return running if until is None else running & ~until(state)

    def one_pass(state: State) -> State:
        state = advance(problem, state)
        return state if after_pass is None else after_pass(problem, state)

    return while_loop(goes_on, one_pass, state)


def _report(problem: Problem, state: State) -> State:
    """Hand a finished iteration to the history and the callback."""
    if state.history is not None:
        index, keeps = state.nit - 1, state.trying & (state.nit <= problem.history)
        history = jax.tree.map(
            lambda rows, entry: with_row(rows, index, entry, keeps), state.history, state.info
        )
        state = state._replace(history=history)
    if (callback := problem.callback) is not None:
        stop = lax.cond(
            state.trying,
            lambda: vary(callback(state.point.x, state.info), problem.axes),
            lambda: vary(jnp.bool_(False), problem.axes),
        )
        status = jnp.where(stop & is_running(state), int(Status.STOPPED), state.status)
        state = state._replace(status=status)
    return state
