"""One search for a root: Newton's steps, and where they fail, runs of least squares."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._core import run as core
from jmfrtr._core.state import Point, last_that_holds
from jmfrtr._core.watching import Shown, empty_history
from jmfrtr._loops import if_any_lane, while_loop
from jmfrtr._plumbing.vectors import (
    dot,
    epsilon,
    frozen,
    largest,
    nonzero,
    norm,
    pseudo_random,
    select,
)
from jmfrtr._problem.call import Call
from jmfrtr._problem.problem import Problem, make_problem
from jmfrtr._problem.start import with_finite_slope
from jmfrtr._result import RUNNING, Result, Status, blank_info
from jmfrtr._roots.confirmation import confirmation
from jmfrtr._roots.derivatives import with_derivatives
from jmfrtr._roots.newton import Ending, Tally, is_enough, newton_steps, sizes_at, units_at
from jmfrtr._tracing.variables import Layout

# The runs of least squares, in order. The first two weight the equations, so units do not matter.
FROM_START, FROM_LAST, UNWEIGHTED, DONE = range(4)
SHARE = 4  # each but the last gets one in this many of the iterations that are left
NUDGE = 0.01  # of the variables' sizes, by which the later runs start beside their points
MAX_RESTARTS = 20

Show = Callable[[Shown], None]


class Outcome(NamedTuple):
    status: Array
    x: Array
    fun: Array
    tally: Tally


class _Search(NamedTuple):
    outcome: Outcome  # with the point of least ‖F‖
    x: Array  # from which Newton's steps go on
    verdict: Array  # the status of the run of least squares that ended there
    attempt: Array


def solve(call: Call, problem: Problem, x0: Array, show: Show | None = None) -> Outcome:
    """`problem` is the least squares of the call."""
    assert problem.equations is not None
    if (count := problem.equations.output[0].size) != x0.size:
        raise ValueError(
            f"`fun` returns {count} numbers, and `x0` has {x0.size}. A root needs as many "
            "equations as unknowns, and a complex number counts as two. For any other number, use "
            "`least_squares`."
        )
    x0, none = with_finite_slope(problem, problem.feasible(x0), True), jnp.int32(0)
    ctol = None if call.options.ctol is None else jnp.asarray(call.options.ctol).astype(x0.dtype)

    def one_round(old: _Search) -> _Search:
        ending = newton_steps(problem, ctol, old.x, old.outcome.tally, show)
        ending = ending if ctol is not None else _confirmed(problem, ending)
        if problem.method.light:
            outcome = Outcome(ending.status, ending.x, ending.fun, ending.tally)
            return old._replace(outcome=outcome, x=ending.x)
        restarts = ending.status == RUNNING
        searched = old._replace(outcome=_after_newton(old, ending), x=ending.x)
        goes_on = (searched.outcome.status == RUNNING) & ~restarts

        def by_least_squares() -> _Search:
            x = select(old.attempt == FROM_LAST, ending.x, searched.outcome.x)
            x = select(old.attempt == FROM_START, x0, x)
            # Where J is singular, the gradient of ‖F‖ can vanish at a saddle or a maximum too.
            side = jnp.where(old.attempt == FROM_LAST, NUDGE, -NUDGE).astype(x.dtype)
            nudge = side * sizes_at(x, ending.tally.widest) * pseudo_random(x)
            x = select(old.attempt == FROM_START, x, x + nudge)
            weights = jnp.where(old.attempt == UNWEIGHTED, 1, ending.weights)
            left = (problem.maxiter - ending.tally.nit) * goes_on.astype(jnp.int32)
            limit = jnp.where(old.attempt == UNWEIGHTED, left, left // SHARE)
            end, tally = _least_squares(call, x, weights, limit, ending.tally, show)
            outcome = searched.outcome._replace(tally=tally)
            stopped = outcome._replace(status=end.status, x=end.point.x)
            outcome = select(end.status == int(Status.STOPPED), stopped, outcome)
            return select(
                goes_on, _Search(outcome, end.point.x, end.status, old.attempt + 1), searched
            )

        return if_any_lane(goes_on, by_least_squares, searched)

    fun, zero = jnp.zeros((), problem.objective.output[0].dtype), jnp.zeros((), x0.dtype)
    history, widest = empty_history(problem, blank_info(fun, zero)), jnp.abs(x0)
    size, no = largest(sizes_at(x0, widest)), jnp.bool_(False)
    tally = Tally(none, none, none, history, widest, size, zero, no, none)
    start = _Search(Outcome(jnp.int32(RUNNING), x0, zero, tally), x0, none, none)
    if problem.method.light and ctol is not None:  # nothing can ask for a second round
        end = one_round(start).outcome
    else:
        end = while_loop(lambda s: s.outcome.status == RUNNING, one_round, start).outcome
    if show is not None:
        show(Shown(end.tally.nit, blank_info(end.fun, 0 * end.fun), end.status == RUNNING))
    return end


def _confirmed(problem: Problem, ending: Ending) -> Ending:
    """The status is `RUNNING` if Newton's steps are to go on in smaller units."""
    claims, tally = ending.status == int(Status.CONVERGED), ending.tally
    claims &= ~is_enough(problem, ending.evidence.values, tally)
    has_settled, is_small, evaluations = confirmation(problem, ending, claims)
    restarts = claims & ~has_settled & (tally.restarts < MAX_RESTARTS)
    is_refuted = claims & ~(has_settled & is_small)
    was_cut = is_refuted & (problem.room(tally.nfev + evaluations, tally.nhev) <= 0)
    status = last_that_holds(
        ending.status, (is_refuted, Status.STALLED), (restarts, RUNNING), (was_cut, Status.MAXITER)
    )
    tally = tally._replace(
        nfev=tally.nfev + evaluations, restarts=tally.restarts + restarts.astype(jnp.int32)
    )
    return ending._replace(status=status, tally=tally)


def _after_newton(old: _Search, ending: Ending) -> Outcome:
    """If there is no root to be found, the last run of least squares says why."""
    is_first, is_last = old.attempt == FROM_START, old.attempt == DONE
    has_failed = ending.status == int(Status.STALLED)
    has_failed |= ~is_first & (ending.status == int(Status.NONFINITE))
    # So small a residual may be rounding error, at a root where J is singular.
    is_clear = ending.least > epsilon(ending.least) ** 0.75
    failure = last_that_holds(
        old.verdict,
        (old.verdict == int(Status.CONVERGED), Status.STALLED),
        ((old.verdict == int(Status.CONVERGED)) & is_clear, Status.INFEASIBLE),
    )
    status = last_that_holds(ending.status, (has_failed, RUNNING), (has_failed & is_last, failure))
    is_better = is_first | (ending.fun < old.outcome.fun) | (status == int(Status.CONVERGED))
    x, fun = select(is_better, (ending.x, ending.fun), (old.outcome.x, old.outcome.fun))
    x = select(has_failed & is_last & (failure != int(Status.MAXITER)), old.x, x)
    return Outcome(status, x, fun, ending.tally)


def _least_squares(
    call: Call,
    x: Array,
    weights: Array,
    limit: Array,
    tally: Tally,
    show: Show | None,
) -> tuple[core.Outcome, Tally]:
    def weighted(numbers: Any) -> tuple[Array, Any]:
        values = call.f(numbers)[0]
        values = Layout(values).flatten(values)
        return weights.astype(values.dtype) * values, None

    # Newton's steps judge where this run ends, so it needs no check of its own. Without one, the
    # variables take their units on the way.
    method, has_units = call.options.method, call.options.sparsity is not None
    method = method.replace(
        saddle_probe=0, secant=False, light=True, relative_scale=method.rescale and not has_units
    )
    settings = call.options._replace(method=method, maxiter=limit, gtol=None, radius=None)
    inner = make_problem(
        call._replace(f=weighted, options=settings, may_move_start=False), call.layout.unflatten(x)
    )
    # A gradient's size says nothing of a root, so the run goes on to its rounding error.
    inner = inner.after(tally.nfev, tally.nhev)._replace(gtol_share=float(jnp.finfo(x.dtype).tiny))

    def show_step(state: Any) -> None:
        assert show is not None
        show(Shown(tally.nit + state.nit, state.info, jnp.bool_(True)))

    end = core.solve(inner, x, None if show is None else show_step)
    size = largest(sizes_at(end.point.x, tally.widest))
    is_minimizer = (end.status == int(Status.STALLED)) & _is_level(inner, end.point, size)
    end = end._replace(status=last_that_holds(end.status, (is_minimizer, Status.CONVERGED)))

    def appended(rows: Array, more: Array) -> Array:
        is_new = jnp.arange(len(rows), dtype=jnp.int32) >= tally.nit
        return jnp.where(is_new, jnp.roll(more, tally.nit), rows)

    return end, tally._replace(
        nit=tally.nit + end.nit,
        nfev=tally.nfev + end.nfev,
        nhev=tally.nhev + end.nhev,
        history=jax.tree.map(appended, tally.history, end.history),
        tried_least_squares=jnp.ones_like(tally.tried_least_squares),
    )


def _is_level(problem: Problem, point: Point, size: Array) -> Array:
    """Whether ‖F‖ stops falling within a tiny share of itself, along the gradient.

    At a minimizer that is no root J is singular, so Gauss and Newton's model cannot confirm it.
    """
    x, fun, gradient = (
        point.x,
        point.fun.astype(point.x.dtype),
        problem.projected(point.x, point.jac),
    )
    slope = nonzero(norm(gradient))
    length = jnp.minimum(epsilon(x) ** 0.5 * fun / slope, epsilon(x) ** 0.25 * size)
    there = problem.feasible(x - length * (gradient / slope))
    return dot(problem.model(size, there).gradient, gradient / slope) <= 0.5 * slope


def as_result(problem: Problem, end: Outcome) -> Result:
    point, values = with_derivatives(
        problem, end.x, units_at(end.x, end.tally), problem.has_derivative(end.status)
    )
    widest = jnp.argmax(jnp.abs(end.x)).astype(jnp.int32)
    runaway = jnp.where(end.status == int(Status.UNBOUNDED), widest, -1)
    outcome = core.Outcome(point, end.status, *end.tally[:4], runaway)
    result = core.as_result(outcome, problem.layout, problem.mode_index)
    return dataclasses.replace(result, violation=frozen(largest(values)))
