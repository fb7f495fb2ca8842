"""Hand a finished iteration to the history and the callback."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.state import State
from jmfrtr._plumbing.loops import either, vary
from jmfrtr._plumbing.vectors import Tree, select, with_row
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Info, Status


def report(problem: Problem, state: State, accepted: Array, ratio: Array, weighted: Array) -> State:
    """Call this before Step 2. The callback may end the run, and later rules read `info`."""
    is_long = ~state.workspace.nonconvex & (problem.box is None)
    radius = jnp.where(is_long, state.region.convex_radius, state.region.radius)
    info = Info(
        fun=state.point.fun,
        grad_norm=state.grad_norm,
        radius=jnp.where(state.is_probing, state.step.norm, radius),
        step_norm=state.step.norm,
        ratio=ratio,
        weighted_ratio=weighted,
        accepted=accepted,
        nonconvex=state.step.nonconvex,
        filter_size=jnp.sum(state.filter.used, dtype=jnp.int32),
    )
    return publish(problem, state, state.point.x, info, state.is_iteration)


def empty_history(problem: Problem, info: Tree) -> Tree | None:
    def unused_rows(entry: Array) -> Array:
        is_float = jnp.issubdtype(entry.dtype, jnp.floating)
        return jnp.full(problem.history, jnp.nan if is_float else 0, entry.dtype)

    return jax.tree.map(unused_rows, info) if problem.history else None


def publish(problem: Problem, state: Any, x: Array, info: Any, iterated: Array) -> Any:
    """For the state of a run with or without constraints."""
    state = state._replace(info=select(iterated, info, state.info))
    if state.history is not None:
        index, keeps = state.nit - 1, iterated & (state.nit <= problem.history)
        history = jax.tree.map(
            lambda rows, entry: with_row(rows, index, entry, keeps), state.history, info
        )
        state = state._replace(history=history)
    if (callback := problem.callback) is not None:
        no = vary(jnp.bool_(False), problem.axes)
        stop = either(iterated, lambda: vary(callback(x, info), problem.axes), lambda: no, no)
        status = jnp.where(stop & state.is_running, int(Status.STOPPED), state.status)
        state = state._replace(status=status)
    return state
