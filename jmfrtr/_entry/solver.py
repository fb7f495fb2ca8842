"""`Solver`: the loop of `minimize`, taken apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._carry.phase import Phase
from jmfrtr._carry.state import State
from jmfrtr._entry import stored
from jmfrtr._entry.stored import FORMAT, SolverState, from_stored, storable_filter, to_stored
from jmfrtr._iteration.run import as_result, first_state, outcome, run
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.options import Options, checked_options, refuse_constraints, with_bounds_for
from jmfrtr._problem.problem import make_problem
from jmfrtr._reporting.bars import iteration_bar
from jmfrtr._result import RUNNING, Info, Result, with_others
from jmfrtr._sensitivity.implicit import refusing_derivatives
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.partition import is_eager
from jmfrtr._tracing.sharding import keeping_shardings
from jmfrtr._tracing.variables import Layout, split_variables


class Solver:
    """The iteration of `minimize`, one step at a time. The options are those of `minimize`.

    Give every call the same `args`; for an objective that changes, use `optimizer`.

    Example:
        >>> solver = jmfrtr.Solver(lambda x: jnp.sum(jnp.cosh(x - 2)))
        >>> state = solver.init(jnp.zeros(2))
        >>> while not solver.done(state):
        ...     state, info = solver.step(state)
        >>> print(solver.result(state).x.round(3))
        [2. 2.]
    """

    def __init__(self, f: Callable[..., Any], **options: Any) -> None:
        checks.function("f", f)
        refuse_constraints("Solver", options)
        self._f, self._options = f, checked_options(**options)
        self._bar = iteration_bar() if self._options.progress else None

    def init(self, x0: Any, *args: Any) -> SolverState:
        """Evaluate f at x0, and prepare the first step."""
        numbers, others = split_variables(x0)
        return self._proceed(numbers, others, None, args)

    def step(self, state: SolverState, *args: Any) -> tuple[SolverState, Info]:
        """Take one iteration. A state that is done stays as it is."""
        if not isinstance(state, SolverState):
            raise TypeError(
                f"`state` must come from `init` or `step`; got a {type(state).__name__}. "
                "Note that `step` returns a pair (state, info)."
            )
        state = self._proceed(state.x, state.others, state.loop, args)
        return state, state.loop.info

    @allowing_transfers
    def done(self, state: SolverState) -> Array:
        return jnp.not_equal(state.loop.status, RUNNING)

    @allowing_transfers
    def result(self, state: SolverState) -> Result:
        """The result so far. Before the run is done, that is the best point and `MAXITER`."""
        result = as_result(outcome(from_stored(state.loop)), Layout(state.x), state.mode)
        return with_others(result, state.others)

    def _proceed(
        self, numbers: Any, others: Any, loop: stored.State | None, args: Any
    ) -> SolverState:
        options = with_bounds_for(numbers, self._options)
        f, options = trace_functions(self._f, numbers, others, args, options)
        starts = np.bool_(loop is None)
        if loop is None:
            numbers, loop = compiled(_blank, f, numbers, options)
        numbers, loop = _placed((numbers, loop))
        state = compiled(_proceed, f, numbers, loop, starts, options, self._bar)
        return state._replace(others=others)


def _placed(tree: Any) -> Any:
    """Orbax pins what it restores to a device, and `jit` would compile anew for pinned arrays."""
    leaves = jax.tree.leaves(tree)
    if jax.device_count() > 1 or not is_eager(leaves):
        return tree
    is_pinned = all(getattr(leaf, "committed", False) for leaf in leaves)
    return tree if is_pinned else jax.device_put(tree, jax.devices()[0])


@keeping_shardings
def _blank(f: Callable[..., Any], numbers: Any, options: Options) -> tuple[Any, stored.State]:
    """The state before f is evaluated. With it, `init` and `step` share one program."""
    problem = make_problem(f, numbers, options)
    x0 = problem.layout.flatten(numbers)
    start = first_state(problem, x0)
    start = start._replace(filter=storable_filter(options.method.filter_capacity, x0))
    return problem.layout.unflatten(x0), to_stored(start)


@keeping_shardings
def _proceed(
    f: Callable[..., Any],
    numbers: Any,
    loop: stored.State,
    starts: Array,
    options: Options,
    bar: Callable[..., State] | None,
) -> SolverState:
    """Run until the next trial step is ready, after one iteration or, from the start, none."""
    problem, start = make_problem(f, numbers, options), from_stored(loop)
    start = start._replace(phase=jnp.where(starts, int(Phase.START), start.phase))
    target = jnp.where(starts, 0, loop.nit + 1)
    end = refusing_derivatives(
        lambda: run(
            problem,
            start,
            until=lambda state: state.is_iteration & (state.nit >= target),
            after_pass=bar,
        )
    )
    x = problem.layout.unflatten(end.point.x)
    return SolverState(jnp.int32(FORMAT), x, None, problem.mode_index, to_stored(end))
