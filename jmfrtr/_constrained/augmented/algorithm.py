"""The one pass of a constrained run.

It evaluates f and c once. That serves either a pass of the bounded solver (`rounds.py`) or a look
at the KKT conditions (`review.py`), so the run is one flat loop, like any other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.local import evaluate
from jmfrtr._constrained.augmented.penalty import lagrangian_term
from jmfrtr._constrained.augmented.review import FIRST_STRENGTH, review
from jmfrtr._constrained.augmented.rounds import new_round, penalty_of, take_pass
from jmfrtr._constrained.augmented.scales import infeasibility, unmeasured
from jmfrtr._constrained.augmented.state import AugmentedState, Stage
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.solution import Candidate, Outcome, outcome
from jmfrtr._constrained.task import Task
from jmfrtr._core.iteration.algorithm import trial_point
from jmfrtr._core.watching import empty_history, publish
from jmfrtr._loops import either, while_loop
from jmfrtr._plumbing.vectors import largest, norm, select, typical_size
from jmfrtr._result import RUNNING, ConstrainedInfo, Status, blank_info


def solve(task: Task, x0: Array, show: Callable[[AugmentedState], None] | None = None) -> Outcome:
    """A whole run. `show` is called after each pass."""

    def one_pass(state: AugmentedState) -> AugmentedState:
        state = advance(task, state)
        if show is not None:
            show(state)
        return state

    # The count is never negative. Given a test of one scalar alone, XLA would spend a fifth of its
    # compile time looking for a trip count.
    end = while_loop(lambda s: s.is_running & (s.nfev >= 0), one_pass, first_state(task, x0))
    is_final = task.problem.has_derivative(end.status) | (end.status == int(Status.INFEASIBLE))
    units = jnp.concatenate([end.scales.variables, end.scales.constraints])
    point = Candidate(select(is_final, end.current, end.best), units, end.scales.lagrangian)
    return outcome(point, end.status, end.nit, end.nfev, end.nhev, end.history)


def first_state(task: Task, x0: Array) -> AugmentedState:
    problem, zeros, none = task.problem, jnp.zeros_like(task.limits.lower), jnp.int32(0)
    scales = unmeasured(x0, zeros)
    inner = new_round(task, x0, scales)
    x, zero = inner.point.x, jnp.zeros((), x0.dtype)
    fun, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.output)
    at = Iterate(x, fun, jnp.zeros_like(x), aux, zeros, zeros, jnp.zeros_like(x))
    info = ConstrainedInfo(*blank_info(fun, zero), violation=zero)
    return AugmentedState(
        stage=jnp.int32(Stage.FIRST),
        inner=inner,
        multipliers=zeros,
        strength=zero + FIRST_STRENGTH,
        scales=scales,
        widest=largest(x),
        current=at,
        anchor=at,
        best=at,
        ending=jnp.int32(RUNNING),
        shortfall=jnp.full_like(zeros, jnp.inf),
        stalls=none,
        error=zero,
        misses=none,
        status=jnp.int32(RUNNING),
        nit=none,
        nfev=none,
        nhev=none,
        info=info,
        history=empty_history(problem, info),
    )


def advance(task: Task, old: AugmentedState) -> AugmentedState:
    """One pass. A finished state enters no inner loop, but is not returned unchanged."""
    problem, in_round = task.problem, old.is_in(Stage.ROUND, Stage.RESTORE)
    x = trial_point(problem, old.inner)
    penalty = select(in_round, penalty_of(task, old), lagrangian_term(old.multipliers))
    local = evaluate(task, x, penalty, ~old.is_in(Stage.RESTORE), typical_size(old.widest))

    def step() -> tuple[AugmentedState, Array]:
        state = take_pass(task, old, local, old.is_running & in_round)
        return state, state.current.x

    def look() -> tuple[AugmentedState, Array]:
        return review(task, old, local, old.is_running & ~in_round)

    state, target = either(in_round, step, look, (old, x))
    fresh = new_round(task, target, state.scales)
    # The large buffers are masked or overwritten before use.
    fresh = fresh._replace(
        krylov=fresh.krylov._replace(basis=state.inner.krylov.basis),
        filter=fresh.filter._replace(entries=state.inner.filter.entries),
    )
    inner = select(in_round & state.inner.is_running, state.inner, fresh)

    # A look counts as an iteration, unless it is the first or the last.
    looks_on = ~in_round & ~old.is_in(Stage.FIRST) & state.is_running
    at_limit = old.nit >= problem.maxiter
    iterated = old.is_running & ((in_round & old.inner.has_trial) | (looks_on & ~at_limit))
    products = state.inner.nhev - old.inner.nhev + 1
    is_best = old.is_in(Stage.FIRST) | _is_better(task, state, local.iterate)
    info = _info(task, old, state, in_round)
    state = state._replace(
        inner=inner,
        widest=jnp.maximum(state.widest, largest(state.current.x)),
        best=select(is_best, local.iterate, state.best),
        nit=state.nit + iterated.astype(jnp.int32),
        nfev=state.nfev + jnp.maximum(state.inner.nfev - old.inner.nfev, 1),
        nhev=state.nhev + products,
    )
    history, stops = publish(problem, state.history, state.nit, state.current.x, info, iterated)
    state = state._replace(
        info=select(iterated, info, state.info),
        history=history,
        status=jnp.where(stops & state.is_running, int(Status.STOPPED), state.status),
    )
    must_iterate = inner.has_trial | state.is_in(Stage.NEWTON) | (looks_on & at_limit)
    is_spent = must_iterate & (state.nit >= problem.maxiter)
    is_spent = state.is_running & (is_spent | (problem.room(state.nfev, state.nhev) <= 0))
    return state._replace(status=jnp.where(is_spent, int(Status.MAXITER), state.status))


def _is_better(task: Task, state: AugmentedState, at: Iterate) -> Array:
    """Whether it beats the best point: by its violation, or if both are feasible, by its value."""
    new, old = (infeasibility(task, state.scales, point) for point in (at, state.best))
    return jnp.isfinite(at.fun) & ((new < old) | ((new == old) & (at.fun < state.best.fun)))


def _info(task: Task, old: AugmentedState, new: AugmentedState, in_round: Array) -> ConstrainedInfo:
    """A look has no radius and no ratio. It reports its step's length, and 1 if it was kept."""
    assert new.inner.info is not None
    at, kept = new.current, jnp.all(new.current.x == old.inner.point.x)
    length = norm(old.inner.point.x - old.current.x)
    ratio = kept.astype(length.dtype)
    look = blank_info(new.inner.info.fun, length)._replace(
        ratio=ratio, weighted_ratio=ratio, accepted=kept
    )
    info = select(in_round, new.inner.info, look)._replace(
        fun=at.fun, grad_norm=norm(task.problem.projected(at.x, at.gradient))
    )
    return ConstrainedInfo(*info, violation=largest(task.violations(at.values)))
