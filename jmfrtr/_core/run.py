"""One run: Step 0, the three stages in sequence, and what is kept of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._core.check.units import are_overdue, first_units
from jmfrtr._core.check.verdict import check, is_needed, unchecked
from jmfrtr._core.iteration.algorithm import iterate, trial_point
from jmfrtr._core.iteration.filter import empty_filter
from jmfrtr._core.iteration.runaway import is_on_a_tail
from jmfrtr._core.secant.steps import first_memory, secant_steps
from jmfrtr._core.secant.training import in_its_metric, is_training, restarted
from jmfrtr._core.state import Point, Progress, Region, RunState, Stage, last_that_holds
from jmfrtr._core.step.factored import first_factoring
from jmfrtr._core.step.gltr import no_step
from jmfrtr._core.step.lanczos import basis_rows, empty_krylov
from jmfrtr._core.watching import empty_history, publish
from jmfrtr._loops import if_any_lane, in_lane, while_loop
from jmfrtr._method import Method
from jmfrtr._plumbing.vectors import largest, select, typical_size
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import NO_LIMIT, Problem
from jmfrtr._problem.start import with_finite_slope
from jmfrtr._result import MODES, Result, Status, blank_info
from jmfrtr._tracing.variables import Layout

FIRST_SHARE = 0.3  # of ‖x₀‖∞; a first step as long as x itself can pass over the nearest minimizer
FIRST_IN_UNITS = 0.1  # the first radius, if each variable is given the distance that it may move


def first_state(problem: Problem, x0: Array, *, watched: bool = False) -> RunState:
    """Step 0, but for the value at x₀, which the first stage finds."""
    method, x = problem.method, problem.feasible(x0)
    fun, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.output)
    point, memory = Point(x, fun, jnp.zeros_like(x), aux), first_memory(problem, x)
    size, zero, none = largest(x), jnp.zeros((), x.dtype), jnp.int32(0)
    reach = method.long_steps if problem.radius is None else 1
    units, stage = first_units(problem, x), Stage.MODEL if memory is None else Stage.SECANT
    trains = is_training(memory)
    return RunState(
        status=last_that_holds(stage, (are_overdue(units) & (not trains), Stage.MODEL)),
        point=point,
        best=point,
        step=no_step(x),
        predicted=zero,
        krylov=empty_krylov(basis_rows(x.size, method.max_lanczos), x),
        region=Region(_first_radius(problem, size), zero + reach),
        filter=empty_filter(method.filter_capacity, x),
        ceiling=fun,
        units=units,
        progress=Progress(
            start_size=size,
            first_value=fun,
            first_gradient=zero,
            widest=size,
            least_gradient=zero,
            failures=none,
            noisy=none,
            within_rounding=jnp.bool_(False),
            tail_steps=none,
            leader=none - 1,
            free_iterations=none,
            restarts=none,
        ),
        memory=memory,
        nit=none,
        nfev=none,
        nhev=none,
        info=blank_info(fun, zero) if watched else None,
        factoring=None if trains else first_factoring(problem, x),
    )


def _first_radius(problem: Problem, start_size: Array) -> Array:
    if problem.radius is not None:
        return problem.radius
    if problem.unit is not None:
        return jnp.full_like(start_size, FIRST_IN_UNITS)
    if problem.method.initial_radius is not None:
        return jnp.full_like(start_size, problem.method.initial_radius)
    return jnp.fmax(FIRST_SHARE * start_size, 1)


def run(
    problem: Problem, state: RunState, pause: Array | None = None, *, once: bool = False
) -> RunState:
    """Go on until the run ends, reaches a limit, or would begin an iteration beyond `pause`.

    With `once`, it also ends at the first step that the paper's iteration accepts.
    """
    radius = _first_radius(problem, state.progress.start_size)
    if state.memory is None:
        return _newton_stages(problem, state, pause, once)
    if not is_training(state.memory):
        return _newton_stages(problem, secant_steps(problem, state, radius, pause), pause, once)

    def cycle(carry: tuple[RunState, Array]) -> tuple[RunState, Array]:
        state = secant_steps(problem, carry[0], radius, pause)
        inner = in_its_metric(problem, state.memory)
        end = _newton_stages(inner, state._replace(units=None), pause, once)
        new = restarted(end._replace(units=state.units), FIRST_SHARE * radius)
        return new, new.status != end.status

    return while_loop(lambda carry: carry[1], cycle, (state, jnp.bool_(True)))[0]


def _newton_stages(problem: Problem, state: RunState, pause: Array | None, once: bool) -> RunState:
    """The paper's iteration and the check."""
    limit = _iteration_limit(problem, state)
    limit = limit if pause is None else jnp.minimum(pause, limit)

    def model_for(state: RunState) -> Model:
        return problem.fast_model(typical_size(state.progress.widest), trial_point(problem, state))

    def iterates(state: RunState) -> Array:
        is_due = state.is_in(Stage.MODEL) | (state.has_trial & (state.nit < limit))
        return is_due & _has_room(problem, state)

    def checks(state: RunState) -> Array:
        return state.awaits_check & _has_room(problem, state)

    def checked(state: RunState) -> RunState:
        new = check(problem, state, model_for(state), problem.fast_gradient(state.point.x))
        return select(in_lane(checks(state)), new, state)

    def iterated(state: RunState) -> RunState:
        return while_loop(iterates, lambda s: iterate(problem, s, model_for(s), once=once), state)

    def iterate_and_check(state: RunState) -> RunState:
        state = iterated(state)
        return if_any_lane(checks(state), lambda: checked(state), state)

    memory, state = state.memory, state._replace(memory=None)
    if is_needed(problem, state):
        state = while_loop(lambda s: iterates(s) | checks(s), iterate_and_check, state)
    else:
        state = unchecked(problem, iterated(state))
    return state._replace(memory=memory)


def _iteration_limit(problem: Problem, state: RunState) -> Array:
    return jnp.minimum(problem.maxiter, NO_LIMIT - (free := state.progress.free_iterations)) + free


def _has_room(problem: Problem, state: RunState) -> Any:
    """x₀ is evaluated whatever the budget."""
    return problem.maxfev is None or (problem.room(state.nfev, state.nhev) > 0) | (state.nfev == 0)


def advance(
    problem: Problem, state: RunState, history: Any, *, once: bool = False
) -> tuple[RunState, Any]:
    """One iteration, shown to the history and the callback. The first call only evaluates x₀."""
    new = run(problem, state, state.nit + jnp.minimum(state.nfev, 1), once=once)
    history, stops = publish(problem, history, new.nit, new.point.x, new.info, new.nit > state.nit)
    goes_on = (new.nit < _iteration_limit(problem, new)) & _has_room(problem, new)
    status = jnp.where(new.is_running & ~goes_on, int(Status.MAXITER), new.status)
    return new._replace(status=jnp.where(stops, int(Status.STOPPED), status)), history


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    point: Point
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: Any
    runaway: Array  # the variable that runs away, or -1

    @property
    def fun(self) -> Array:
        return self.point.fun


def solve(problem: Problem, x0: Array, show: Callable[[RunState], None] | None = None) -> Outcome:
    """A whole run. `show` is called at the start, and after each iteration."""
    x0 = with_finite_slope(problem, x0)
    is_watched = bool(problem.history or problem.callback or show)
    start = first_state(problem, x0, watched=is_watched)
    if not is_watched:
        return outcome(problem.method, run(problem, start), None)

    def watch(carry: tuple[RunState, Any]) -> tuple[RunState, Any]:
        state, history = advance(problem, *carry)
        if show is not None:
            show(state)
        return state, history

    end = while_loop(lambda c: c[0].is_running, watch, (start, empty_history(problem, start.info)))
    return outcome(problem.method, *end)


def outcome(method: Method, state: RunState, history: Any) -> Outcome:
    """A run that is cut short counts as having reached its iteration limit."""
    status = jnp.where(state.is_running, int(Status.MAXITER), state.status)
    keeps_last = (status == int(Status.CONVERGED)) | (
        method.light & (status == int(Status.MAXITER))
    )
    point = select(keeps_last, state.point, state.best)
    widest = jnp.argmax(jnp.abs(point.x)).astype(jnp.int32)
    leader = state.progress.leader
    runaway = jnp.where(is_on_a_tail(state.progress) & (leader >= 0), leader, widest)
    runaway = jnp.where(status == int(Status.UNBOUNDED), runaway, -1)
    return Outcome(point, status, state.nit, state.nfev, state.nhev, history, runaway)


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
