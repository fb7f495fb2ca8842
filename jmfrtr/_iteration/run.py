"""One run: Step 0, the loop, and what is kept of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.filter import empty_filter
from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import no_progress
from jmfrtr._carry.state import Point, Probe, State
from jmfrtr._iteration.algorithm import advance
from jmfrtr._iteration.report import empty_history
from jmfrtr._plumbing.loops import vary, while_loop
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.problem import Problem
from jmfrtr._result import MODES, RUNNING, Result, Status, blank_info
from jmfrtr._steps.interface import no_step
from jmfrtr._steps.lanczos import basis_rows, empty_krylov
from jmfrtr._stopping.runaway import is_on_a_tail
from jmfrtr._tracing.variables import Layout
from jmfrtr._tuned.lengths import first_region
from jmfrtr._tuned.units import first_units


class Loop(NamedTuple):
    """A kind of run, as the schedules need to know it."""

    first_state: Callable[[Array], Any]
    advance: Callable[[Any], Any]
    outcome: Callable[[Any], Any]  # reads no array but those of the state
    constraints: int = 0


def first_state(problem: Problem, x0: Array) -> State:
    """Step 0. The first pass evaluates f, like any other."""
    method, x = problem.method, problem.feasible(x0)
    fun, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.output)
    point = Point(x, fun, jnp.zeros_like(x), aux)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    info = blank_info(fun, zero)

    state = State(
        phase=jnp.int32(Phase.START),
        point=point,
        grad_norm=zero,
        best=point,
        step=no_step(x),
        predicted=zero,
        workspace=empty_krylov(basis_rows(x.size, method.max_lanczos), x),
        filter=empty_filter(method.filter_capacity, x),
        ceiling=fun,
        region=first_region(problem, x),
        units=first_units(problem, x),
        progress=no_progress(x, fun),
        probe=Probe(none, no, no, no),
        status=jnp.int32(RUNNING),
        nit=none,
        nfev=none,
        nhev=none,
        info=info,
        history=empty_history(problem, info),
    )
    return vary(state, problem.axes)


def run(
    problem: Problem,
    state: State,
    *,
    until: Callable[[State], Array] | None = None,
    after_pass: Callable[[Problem, State], State] | None = None,
) -> State:
    """Advance until the run ends, or `until` holds."""

    def one_pass(state: State) -> State:
        state = advance(problem, state)
        return state if after_pass is None else after_pass(problem, state)

    return repeat(one_pass, state, until)


def repeat(
    one_pass: Callable[[State], State], state: State, until: Callable[[State], Array] | None = None
) -> State:
    def goes_on(state: State) -> Array:
        # The count is never negative. Given a test of one scalar alone, XLA would spend a fifth
        # of its compile time looking for a trip count.
        running = state.is_running & (state.nfev >= 0)
        return running if until is None else running & ~until(state)

    return while_loop(goes_on, one_pass, state)


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    point: Point
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: Any
    runaway: Array  # the variable that runs away, or -1


def outcome(state: State) -> Outcome:
    """A run that is cut short counts as having reached its iteration limit."""
    point = select(state.status == int(Status.CONVERGED), state.point, state.best)
    status = jnp.where(state.is_running, int(Status.MAXITER), state.status)
    widest = jnp.argmax(jnp.abs(point.x)).astype(jnp.int32)
    runaway = jnp.where(is_on_a_tail(state.progress), state.progress.leader, widest)
    runaway = jnp.where(status == int(Status.UNBOUNDED), runaway, -1)
    return Outcome(point, status, state.nit, state.nfev, state.nhev, state.history, runaway)


def as_result(end: Outcome, layout: Layout, mode: Array) -> Result:
    """The result, whose x and jac hold only the numbers of x0. `mode` is an index into MODES."""
    evaluations = end.nfev + jnp.where(mode == MODES.index("differences"), 2 * end.nhev, 0)
    return Result(
        x=layout.unflatten(end.point.x),
        fun=end.point.fun,
        jac=layout.unflatten_gradient(end.point.jac),
        aux=end.point.aux,
        status=end.status,
        nit=end.nit,
        nfev=evaluations,
        njev=evaluations,
        nhev=end.nhev,
        history=end.history,
        _mode=mode,
        _runaway=end.runaway,
    )
