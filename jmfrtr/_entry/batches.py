"""Many runs, for `multistart` and for `vmap`.

A block of members passes through the stages together, each member in a lane. So a lane waits only
for the slowest of its block, and the working memory is that of one block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._core.step.lanczos import basis_rows
from jmfrtr._jaxprs import fits_one_kernel, in_few_kernels, is_for_host, trace
from jmfrtr._plumbing.sharding import vary, varying_axes
from jmfrtr._plumbing.vectors import frozen, select
from jmfrtr._problem.problem import Problem

Outcome = Any  # what is kept of a run
Report = Callable[[Array], None]  # told the indices of members that have just finished
Inputs = tuple[Any, list[Any]]  # x0, and every other array that a run reads

# On a CPU, lanes pay only where launching a kernel costs more than its arithmetic.
CPU_LANES = 128
CPU_LARGEST_BATCHED = 16  # variables
CPU_MOST_WORK_BATCHED = 2500  # operations in f
ACCELERATOR_ENTRIES = 2**27  # a gigabyte in float64


class Runner(NamedTuple):
    """A run as a function of its arrays, which may differ between the members of a batch."""

    solve: Callable[[Inputs], Outcome]
    cpu_lanes: int
    accelerator_lanes: int
    has_effects: bool
    output: Outcome  # its types


class Race(NamedTuple):
    """For a batch that is wanted only until one of its runs has won."""

    has_won: Callable[[Outcome], Array]
    cut_short: Callable[[Inputs], Inputs]  # the inputs of a run that is to end at once


def as_runner(
    problem: Problem, solve: Callable[[Any], Outcome], x0: Any, constraints: int
) -> tuple[Runner, Inputs]:
    """The inputs are held constant, so that differentiating a solution unrolls no loop."""
    traced, n, work = trace(solve, x0), problem.layout.size, problem.objective.work
    is_tiny = n <= CPU_LARGEST_BATCHED and work <= CPU_MOST_WORK_BATCHED and not constraints
    has_lanes = is_tiny and not fits_one_kernel(problem.objective, problem.x0)
    entries_per_lane = (n + constraints) * (basis_rows(n, problem.method.max_lanczos) + 64)
    entries_per_lane += work // 8  # roughly, what autodiff keeps of f
    call = traced.call  # and not the constants, which are tracers
    runner = Runner(
        solve=lambda inputs: call(inputs[1], inputs[0]),
        cpu_lanes=CPU_LANES if has_lanes else 1,
        accelerator_lanes=max(1, min(ACCELERATOR_ENTRIES // entries_per_lane, 2**16)),
        has_effects=traced.has_effects,
        output=traced.output,
    )
    return runner, frozen((x0, traced.constants))


def solve_with_schedule(runner: Runner, inputs: Inputs) -> Outcome:
    """One run. Under `vmap` it goes in blocks, where JAX would make all wait for the slowest."""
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
    race: Race | None = None,
) -> Outcome:
    """`batched` says which of the inputs have a row for each member."""
    axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, batched)
    if not isinstance(count, int) or count == 0:  # symbolic in an export, or nothing to schedule
        return jax.vmap(runner.solve, (axes,))(inputs)

    def solve_block(is_over: Array | None, indices: Array) -> tuple[Array | None, Outcome]:
        def pick(has_rows: bool, array: Array) -> Array:
            return jnp.asarray(array).at[indices].get(mode="clip") if has_rows else array

        solve = jax.vmap(runner.solve, (axes,)) if indices.ndim else runner.solve
        own = jax.tree.map(pick, batched, inputs)
        if race is None or is_over is None:
            ends = solve(own)
        else:
            ends = solve(select(is_over, race.cut_short(own), own))
            is_over |= jnp.any(race.has_won(ends))
        if report is not None:
            # The report must wait for the runs, so it is made to depend on them.
            report(jnp.where((indices < count) & (ends.status >= 0), indices, -1))
        return is_over, ends

    def in_blocks(lanes: int) -> Outcome:
        # Equal blocks share one program. The last is filled up with copies of the last member.
        blocks = -(-count // lanes)
        indices = jnp.arange(blocks * (lanes := -(-count // blocks)), dtype=jnp.int32)
        _, ends = lax.scan(
            lambda is_over, block: in_few_kernels(solve_block, is_over, block, is_body=True),
            race and vary(jnp.bool_(False), varying_axes(inputs)),
            indices if lanes == 1 else indices.reshape(blocks, lanes),
        )
        if lanes == 1:
            return ends
        return jax.tree.map(lambda a: a.reshape(indices.size, *a.shape[2:])[:count], ends)

    def scheduled(lanes: int) -> Outcome:
        return in_few_kernels(lambda: in_blocks(lanes))

    if lanes is not None or is_for_host():
        return scheduled(lanes or runner.cpu_lanes)
    return lax.platform_dependent(
        cpu=lambda: scheduled(runner.cpu_lanes), default=lambda: scheduled(runner.accelerator_lanes)
    )
