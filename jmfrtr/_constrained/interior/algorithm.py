"""The one pass of a run: evaluate, factorize, and take the step of the present stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.interior import active_set, barrier, beginning, path
from jmfrtr._constrained.interior.finish import finish
from jmfrtr._constrained.interior.kkt import factorize
from jmfrtr._constrained.interior.model import (
    Model,
    candidate,
    first_sizes,
    scaled_model,
    violation,
)
from jmfrtr._constrained.interior.problem import Problem, make_interior_problem, products_in_a_pass
from jmfrtr._constrained.interior.state import Finish, InteriorState, Path, Stage
from jmfrtr._constrained.solution import Candidate, Outcome, outcome
from jmfrtr._constrained.task import Task
from jmfrtr._core.iteration.runaway import is_out_of_range
from jmfrtr._core.state import last_that_holds
from jmfrtr._core.watching import empty_history, publish
from jmfrtr._loops import either, while_loop
from jmfrtr._plumbing.vectors import largest, nonzero, norm, select
from jmfrtr._result import RUNNING, ConstrainedInfo, Status, blank_info

FILTER_CAPACITY = 16  # it is emptied whenever μ falls
FIRST_SHIFT = 3e-3  # with less, the first step on a nonconvex problem can leap to a far basin
FLOOR = 0.01  # of f's first height; the units do not vanish with a solution at zero
GAIN = 1e-4  # a fall in f, relative to its change over a unit, that makes up for setbacks
UNFAITHFUL = RUNNING - 1  # the status of a run whose pattern misses entries


class Watched(NamedTuple):
    """A state, with what a history, a callback or a bar is shown of it."""

    state: InteriorState
    x: Array  # the last point evaluated
    info: ConstrainedInfo
    history: ConstrainedInfo | None

    @property
    def nit(self) -> Array:
        return self.state.nit

    @property
    def is_running(self) -> Array:
        return self.state.is_running


def solve(task: Task, x0: Array, show: Callable[[Watched], None] | None = None) -> Outcome:
    """A whole run. `show` is called after each pass."""
    problem, given, start_size = make_interior_problem(task), task.problem, largest(x0)
    fun, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), given.objective.output)

    def one_pass(old: Watched) -> Watched:
        state, model = advance(problem, old.state)
        new = old._replace(state=state)
        if given.history or given.callback or show:
            new = _watch(task, old, state, model)
        is_far = is_out_of_range(largest(model.at.x), start_size) & (state.best_violation == 0)
        is_spent = (state.nit >= given.maxiter) | (problem.room(state.nfev, state.nit + 1) <= 0)
        # A search that was cut short says nothing of the problem.
        was_cut = problem.room(state.nfev, state.nit) <= 0
        is_given = given.sparsity is not None and not given.sparsity.is_proved
        status = last_that_holds(
            new.state.status,
            (
                (new.is_running & is_spent) | (was_cut & (state.status == int(Status.STALLED))),
                Status.MAXITER,
            ),
            (is_given and ~model.is_faithful, UNFAITHFUL),
            (is_far, Status.UNBOUNDED),
            (~task.is_valid(), Status.NONFINITE),
        )
        new = new._replace(state=new.state._replace(status=status))
        if given.method.light:
            keeps_last = (status == int(Status.MAXITER)) & model.is_defined
            best = select(keeps_last, candidate(model, state.path.mu), state.best)
            new = new._replace(state=new.state._replace(best=best))
        if show is not None:
            show(new)
        return new

    state = first_state(problem, x0, fun, aux)
    info = ConstrainedInfo(*blank_info(fun, state.height), violation=state.height)
    start = Watched(state, state.finish.x, info, empty_history(given, info))
    end, *_, history = while_loop(lambda now: now.is_running, one_pass, start)
    products = (end.nit + 1) * products_in_a_pass(task)
    return outcome(end.best, end.status, end.nit, end.nfev, products, history)


def first_state(problem: Problem, x0: Array, fun: Array, aux: Any) -> InteriorState:
    """`fun` and `aux` give only their types."""
    x, zeros = problem.limits.split(x0.size)[0].project(x0), jnp.zeros_like(problem.limits.lower)
    y, zero, none, no = zeros[x.size :], jnp.zeros_like(x[0]), jnp.int32(0), jnp.bool_(False)
    return InteriorState(
        stage=jnp.int32(Stage.ESTIMATE),
        path=Path(
            v=jnp.concatenate([x, y]),
            y=y,
            z=jnp.stack([zeros, zeros]),
            mu=zero,
            penalty=zero,
            goal=zero,
            units=zeros + 1,
            relief=y,
            filter=jnp.zeros((2, FILTER_CAPACITY), x.dtype),
            entries=none,
            short_steps=none,
            steps=none,
        ),
        finish=Finish(
            x, y, error=zero + jnp.inf, step=x, change=y, misses=none, least=fun + jnp.inf
        ),
        has_path=no,
        shift=zero + FIRST_SHIFT,
        height=zero,
        widest=jnp.abs(x),
        avoids_bounds=jnp.zeros(x.shape, bool),
        tries=none,
        setbacks=none,
        best=Candidate(Iterate(x, fun, x, aux, y, y, x), zeros + 1, zero + 1),
        best_violation=zero + jnp.inf,
        length=zero,
        status=jnp.int32(RUNNING),
        nit=none - 1,  # the first pass only evaluates x₀
        nfev=none,
    )


def advance(problem: Problem, state: InteriorState) -> tuple[InteriorState, Model]:
    """One pass, and the model of the point that it evaluated."""
    state, model = _evaluate(problem, state)
    begins, on_path = state.is_in(Stage.BEGIN), state.is_on_path
    state = state._replace(
        path=select(begins, beginning.begin(problem.limits, state, model), state.path)
    )

    within = barrier.barrier_at(state.path, problem.limits, model)
    active = active_set.active_set(problem, state, model)
    systems = barrier.system(within, state.shift), active_set.system(problem, state, model, active)
    factors = factorize(select(on_path, *systems))
    new = either(
        on_path,
        lambda: path.follow(problem, state, within, factors),
        lambda: finish(problem, state, model, active, factors),
        state,
    )
    # x₀ itself may lie on a bound where f is not finite, so it is the point within that counts.
    is_finite = model.is_defined & jnp.all(jnp.isfinite(model.at.jac) | within.is_fixed[: model.n])
    failure = last_that_holds(Status.STALLED, (state.setbacks == 0, Status.NONFINITE))
    return new._replace(status=jnp.where(begins & ~is_finite, failure, new.status)), model


def _evaluate(problem: Problem, state: InteriorState) -> tuple[InteriorState, Model]:
    on_path, is_first, n = state.is_on_path, state.is_in(Stage.ESTIMATE), state.widest.size
    x, y = select(on_path, (state.path.v[:n], state.path.y), state.finish[:2])
    derivatives = problem.derivatives(x, y, ~(on_path & state.path.restores), state.widest)
    widest = jnp.maximum(state.widest, jnp.abs(x))
    widest = jnp.where(is_first, first_sizes(problem, derivatives), widest)
    floor = jnp.where(state.is_in(Stage.BEGIN), state.restart_share, FLOOR) * state.height
    model = scaled_model(problem, derivatives, widest, floor)
    height = jnp.where(is_first, nonzero(jnp.mean(model.weights)), state.height)
    state = state._replace(
        path=state.path._replace(mu=jnp.where(is_first, FLOOR * height, state.path.mu)),
        height=height,
        widest=widest,
        nit=state.nit + 1,
        nfev=state.nfev + 1,
    )
    return _with_best(problem, state, model), model


def _with_best(problem: Problem, state: InteriorState, model: Model) -> InteriorState:
    """Points are ranked by their violation, and feasible ones by their value."""
    new, old = jnp.where(model.is_defined, violation(problem, model), jnp.inf), state.best_violation
    fall = (state.best.at.fun - model.at.fun).astype(new.dtype)
    is_better = (new < old) | ((new == old) & (fall > 0)) | state.is_in(Stage.ESTIMATE)
    slopes = jnp.abs(model.at.jac) * model.units[: model.n]
    gains = (new < 0.5 * old) | (fall > GAIN * jnp.mean(slopes))
    improved = state._replace(
        best=candidate(model, state.path.mu),
        best_violation=new,
        setbacks=jnp.where(gains, jnp.minimum(state.setbacks, 1), state.setbacks),
    )
    return select(is_better, improved, state)


def _watch(task: Task, old: Watched, state: InteriorState, model: Model) -> Watched:
    """Publish the iteration that led to the model's point. Its radius is its own length."""
    at, before, length = model.at, old.state, norm(model.at.x - old.x)
    info = ConstrainedInfo(
        fun=at.fun,
        grad_norm=norm(task.problem.projected(at.x, at.gradient)),
        radius=length,
        step_norm=length,
        ratio=before.length,
        weighted_ratio=before.length,
        accepted=length > 0,
        nonconvex=state.shift != before.shift,
        filter_size=jnp.minimum(before.path.entries, FILTER_CAPACITY),
        violation=largest(task.violations(at.values)),
    )
    iterated = old.is_running & (state.nit > 0)
    history, stops = publish(task.problem, old.history, state.nit, at.x, info, iterated)
    status = last_that_holds(state.status, (stops & state.is_running, Status.STOPPED))
    return Watched(state._replace(status=status), at.x, info, history)
