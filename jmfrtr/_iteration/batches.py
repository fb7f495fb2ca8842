"""Ways to run many starts through the one iteration."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._carry.state import State
from jmfrtr._iteration.algorithm import advance
from jmfrtr._iteration.run import Outcome, first_state, outcome, run
from jmfrtr._plumbing.hints import fits_one_kernel, in_few_kernels
from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.lanczos import basis_rows

# Told which starts have just finished: their indices, and a mask.
Report = Callable[[Array, Array], None]

CPU_LANES = 128
CPU_LARGEST_BATCHED = 16
CPU_MOST_WORK_BATCHED = 2500
ACCELERATOR_ENTRIES = 2**27


def default_lanes(problem: Problem, x: Array) -> int:
    """On a CPU, lanes pay only where launching a kernel costs more than its arithmetic."""
    n = problem.layout.size
    if jax.default_backend() == "cpu":
        is_tiny = n <= CPU_LARGEST_BATCHED and problem.objective.work <= CPU_MOST_WORK_BATCHED
        return CPU_LANES if is_tiny and not _product_fits_one_kernel(problem, x) else 1
    entries_per_lane = n * (basis_rows(n, problem.method.max_lanczos) + 64)
    return max(1, min(ACCELERATOR_ENTRIES // entries_per_lane, 2**16))


def _product_fits_one_kernel(problem: Problem, x: Array) -> bool:
    fits = False

    def examine(x: Array) -> None:
        nonlocal fits
        fits = fits_one_kernel(problem.model(jnp.ones((), x.dtype), x).product, x)

    jax.eval_shape(examine, x)  # apart from the program, where f's side effects would count
    return fits


def run_starts(problem: Problem, starts: Array, lanes: int, report: Report | None) -> Outcome:
    lanes = min(lanes, len(starts))
    if lanes == 1:
        return _one_by_one(problem, starts, report)
    return _refilling(problem, starts, lanes, report)


def _one_by_one(problem: Problem, starts: Array, report: Report | None) -> Outcome:
    def solve(numbered: tuple[Array, Array]) -> Outcome:
        index, x0 = numbered
        end = run(problem, first_state(problem, x0))
        if report is not None:
            report(index, ~end.is_running)
        return outcome(end)

    numbered = jnp.arange(len(starts), dtype=jnp.int32), starts
    return lax.map(lambda start: in_few_kernels(solve, start, is_body=True), numbered)


class _Pool(NamedTuple):
    states: State
    indices: Array  # of the start in each lane; past the last start in an idle lane
    issued: Array
    outcomes: Outcome


def _refilling(problem: Problem, starts: Array, lanes: int, report: Report | None) -> Outcome:
    """All lanes take a pass together, and a lane that has finished takes the next start."""
    count = len(starts)

    def restart(old: State, x0: Array, where: Array) -> State:
        # The large buffers are masked or overwritten before use, so they need no clearing.
        new = first_state(problem, x0)
        new = new._replace(
            workspace=new.workspace._replace(basis=old.workspace.basis),
            filter=new.filter._replace(entries=old.filter.entries),
        )
        return select(where, new, old)

    def one_pass(pool: _Pool) -> _Pool:
        states = jax.vmap(functools.partial(advance, problem))(pool.states)
        finished = ~states.is_running & (pool.indices < count)
        if report is not None:
            report(pool.indices, finished)
        rows = jnp.where(finished, pool.indices, count)
        outcomes = jax.tree.map(
            lambda kept, new: kept.at[rows].set(new, mode="drop"),
            pool.outcomes,
            jax.vmap(outcome)(states),
        )
        turn = jnp.cumsum(finished, dtype=jnp.int32)
        indices = jnp.where(finished, pool.issued + turn - 1, pool.indices)
        next_starts = starts.at[indices].get(mode="clip")
        states = jax.vmap(restart)(states, next_starts, finished & (indices < count))
        return _Pool(states, indices, pool.issued + turn[-1], outcomes)

    states = jax.vmap(functools.partial(first_state, problem))(starts[:lanes])
    outcomes = jax.tree.map(
        lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), jax.vmap(outcome)(states)
    )
    pool = _Pool(states, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes), outcomes)
    return while_loop(lambda pool: jnp.any(pool.indices < count), one_pass, pool).outcomes
