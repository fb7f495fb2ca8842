"""Many runs through the one iteration, for `multistart` and for `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._carry.state import State
from jmfrtr._iteration.run import Loop, repeat
from jmfrtr._plumbing.hints import fits_one_kernel, in_few_kernels
from jmfrtr._plumbing.loops import vary, while_loop
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.objective import frozen, trace
from jmfrtr._problem.problem import Problem
from jmfrtr._result import RUNNING
from jmfrtr._steps.lanczos import basis_rows

Outcome = Any  # what the `Loop` keeps of a run
# Told which members have just finished: their indices, and a mask.
Report = Callable[[Array, Array], None]
# All the arrays of a run: x0, what its first state is made from, and what a pass reads.
Inputs = tuple[Array, list[Any], list[Any]]

CPU_LANES = 128
CPU_LARGEST_BATCHED = 16
CPU_MOST_WORK_BATCHED = 2500
ACCELERATOR_ENTRIES = 2**27


class Runner(NamedTuple):
    """A problem as functions of its arrays, which may differ between the members of a batch."""

    begin: Callable[[Inputs], State]
    advance: Callable[[Inputs, State], State]
    outcome: Callable[[State], Outcome]
    cpu_lanes: int
    accelerator_lanes: int
    has_effects: bool

    def solve(self, inputs: Inputs) -> Outcome:
        return self.outcome(repeat(functools.partial(self.advance, inputs), self.begin(inputs)))


def as_runner(problem: Problem, loop: Loop, x0: Array) -> tuple[Runner, Inputs]:
    """The inputs are held constant, so that differentiating a solution unrolls no loop."""
    begin = trace(loop.first_state, x0)
    one_pass = trace(loop.advance, begin.output)
    # On a CPU, lanes pay only where launching a kernel costs more than its arithmetic.
    n, x = problem.layout.size, vary(x0, problem.axes)
    is_tiny = n <= CPU_LARGEST_BATCHED and problem.objective.work <= CPU_MOST_WORK_BATCHED
    is_tiny &= not loop.constraints
    entries_per_lane = (n + loop.constraints) * (basis_rows(n, problem.method.max_lanczos) + 64)
    entries_per_lane += problem.objective.work // 8  # roughly, what autodiff keeps of f
    begin_call, pass_call = begin.call, one_pass.call  # and not the constants, which are tracers
    runner = Runner(
        begin=lambda inputs: begin_call(inputs[1], inputs[0]),
        advance=lambda inputs, state: pass_call(inputs[2], state),
        outcome=loop.outcome,
        cpu_lanes=CPU_LANES if is_tiny and not fits_one_kernel(problem.objective, x) else 1,
        accelerator_lanes=max(1, min(ACCELERATOR_ENTRIES // entries_per_lane, 2**16)),
        has_effects=one_pass.has_effects,
    )
    return runner, frozen((x0, begin.constants, one_pass.constants))


def solve_with_schedule(runner: Runner, inputs: Inputs) -> Outcome:
    """One run. Under `vmap` runs are scheduled, where JAX would make all wait for the slowest."""
    if runner.has_effects:  # a collective needs the members in step; a Ref cannot cross the rule
        return in_few_kernels(runner.solve, inputs)

    @jax.custom_batching.custom_vmap
    def solve(inputs: Inputs) -> Outcome:
        return in_few_kernels(runner.solve, inputs)

    @solve.def_vmap
    def solve_many(count: int, batched: list[Any], inputs: Inputs) -> tuple[Outcome, Any]:
        if not any(jax.tree.leaves(batched)):  # as under `jacfwd`, where only the tangents are
            end = solve(inputs)
            return end, jax.tree.map(lambda _: False, end)
        ends = run_batch(runner, inputs, batched[0], count)
        return ends, jax.tree.map(lambda _: True, ends)

    return solve(inputs)


def run_batch(
    runner: Runner,
    inputs: Inputs,
    batched: Any,
    count: int,
    lanes: int | None = None,
    report: Report | None = None,
) -> Outcome:
    """`batched` says which of the inputs have a row for each member."""
    axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, batched)
    if not isinstance(count, int) or count == 0:  # symbolic in an export, or nothing to schedule
        return jax.vmap(runner.solve, (axes,))(inputs)

    def members(indices: Array) -> Inputs:
        def pick(has_rows: bool, array: Array) -> Array:
            return jnp.asarray(array).at[indices].get(mode="clip") if has_rows else array

        return jax.tree.map(pick, batched, inputs)

    def in_lanes(lanes: int) -> Outcome:
        if (lanes := min(lanes, count)) == 1:
            return in_few_kernels(lambda: _one_by_one(runner, members, count, report))
        return in_few_kernels(lambda: _refilling(runner, members, axes, count, lanes, report))

    if lanes is not None:
        return in_lanes(lanes)
    return lax.platform_dependent(
        cpu=lambda: in_lanes(runner.cpu_lanes), default=lambda: in_lanes(runner.accelerator_lanes)
    )


def _one_by_one(
    runner: Runner, members: Callable[[Array], Inputs], count: int, report: Report | None
) -> Outcome:
    def solve(index: Array) -> Outcome:
        end = runner.solve(members(index))
        if report is not None:
            report(index, end.status != RUNNING)
        return end

    indices = jnp.arange(count, dtype=jnp.int32)
    return lax.map(lambda index: in_few_kernels(solve, index, is_body=True), indices)


class _Pool(NamedTuple):
    states: State
    indices: Array  # of the member in each lane; past the last one in an idle lane
    issued: Array
    outcomes: Outcome


def _refilling(
    runner: Runner,
    members: Callable[[Array], Inputs],
    axes: Any,
    count: int,
    lanes: int,
    report: Report | None,
) -> Outcome:
    """All lanes take a pass together, and a lane that has finished takes the next member."""

    def restart(inputs: Inputs, old: State, where: Array) -> State:
        return select(where, runner.begin(inputs).with_buffers_of(old), old)

    def one_pass(pool: _Pool) -> _Pool:
        states = jax.vmap(runner.advance, (axes, 0))(members(pool.indices), pool.states)
        finished = ~states.is_running & (pool.indices < count)
        if report is not None:
            report(pool.indices, finished)
        rows = jnp.where(finished, pool.indices, count)
        outcomes = jax.tree.map(
            lambda kept, new: kept.at[rows].set(new, mode="drop"),
            pool.outcomes,
            jax.vmap(runner.outcome)(states),
        )
        turn = jnp.cumsum(finished, dtype=jnp.int32)
        indices = jnp.where(finished, pool.issued + turn - 1, pool.indices)
        states = jax.vmap(restart, (axes, 0, 0))(
            members(indices), states, finished & (indices < count)
        )
        return _Pool(states, indices, pool.issued + turn[-1], outcomes)

    indices = jnp.arange(lanes, dtype=jnp.int32)
    states = jax.vmap(runner.begin, (axes,), axis_size=lanes)(members(indices))
    outcomes = jax.tree.map(
        lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype),
        jax.vmap(runner.outcome)(states),
    )
    pool = _Pool(states, indices, jnp.int32(lanes), outcomes)
    return while_loop(lambda pool: jnp.any(pool.indices < count), one_pass, pool).outcomes
