"""`Solver`: the loop of `minimize`, taken apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._core.run import advance, as_result, first_state, outcome
from jmfrtr._core.secant.steps import first_memory
from jmfrtr._core.watching import empty_history
from jmfrtr._entry import stored
from jmfrtr._entry.stored import FORMAT, SolverState, from_stored, storable_filter, to_stored
from jmfrtr._plumbing.partition import is_eager
from jmfrtr._plumbing.sharding import keeping_shardings, vary
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.options import stepping_options
from jmfrtr._problem.problem import make_problem
from jmfrtr._reporting.bars import iteration_bar
from jmfrtr._result import RUNNING, Info, Result, with_others
from jmfrtr._sensitivity.implicit import refusing_derivatives
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import Layout, split_variables

Saved = tuple[Array, stored.State]  # a format, and a state in it


class Solver:
    """The iteration of `minimize`, one step at a time. Its steps cannot be differentiated.

    Give every call the same `args`; for an objective that changes, use `optimizer`. A state is a
    pytree of arrays, whose `x` is the present point.

    Args:
        f: As for `minimize`.
        **options: Those of `minimize`, without `constraints` and `sparsity`.

    Examples:
        >>> solver = jmfrtr.Solver(lambda x: jnp.sum(jnp.cosh(x - 2)))
        >>> state = solver.init(jnp.zeros(2))
        >>> while not solver.done(state):
        ...     state, info = solver.step(state)
        >>> print(solver.result(state).x.round(3))
        [2. 2.]
    """

    def __init__(self, f: Callable[..., Any], **options: Any) -> None:
        checks.function("f", f)
        self._trainable = options.pop("trainable", None)
        self._f, self._options = f, stepping_options("Solver", options)
        self._bar = iteration_bar() if self._options.progress else None

    def init(self, x0: Any, *args: Any) -> SolverState:
        """Evaluate f at x0, and prepare the first step."""
        numbers, others = split_variables(x0, "x0", self._trainable)
        return self._proceed(numbers, others, None, args)

    def step(self, state: SolverState, *args: Any) -> tuple[SolverState, Info]:
        """Take one iteration. A state that is done stays as it is."""
        if not isinstance(state, SolverState):
            raise TypeError(
                f"`state` must come from `init` or `step`; got a {type(state).__name__}. "
                "Note that `step` returns a pair (state, info)."
            )
        state = self._proceed(state.x, state.others, (state.format, state.loop), args)
        return state, state.loop.info

    @allowing_transfers
    def done(self, state: SolverState) -> Array:
        """Whether the run has ended."""
        return jnp.not_equal(state.loop.status, RUNNING)

    @allowing_transfers
    def result(self, state: SolverState) -> Result:
        """The result so far. Before the run is done, that is the best point and `MAXITER`."""
        last = from_stored(state.format, state.loop, None)
        end = outcome(self._options.method, last, state.loop.history)
        result = as_result(end, Layout(state.x), state.mode)
        return with_others(result, state.others)

    def _proceed(self, numbers: Any, others: Any, saved: Saved | None, args: Any) -> SolverState:
        call = traced_call(self._f, numbers, others, args, self._options)
        if saved is None:
            numbers, saved = compiled(_blank, call, numbers)
        state = compiled(_proceed, call, *_placed((numbers, saved)), self._bar)
        return state._replace(others=others)


def _placed(tree: Any) -> Any:
    """Orbax pins what it restores to a device, and `jit` would compile anew for pinned arrays."""
    leaves = jax.tree.leaves(tree)
    if jax.device_count() > 1 or not is_eager(leaves):
        return tree
    is_pinned = all(getattr(leaf, "committed", False) for leaf in leaves)
    return tree if is_pinned else jax.device_put(tree, jax.devices()[0])


@keeping_shardings
def _blank(call: Call, numbers: Any) -> tuple[Any, Saved]:
    """The state before f is evaluated. With it, `init` and `step` share one program."""
    problem = make_problem(call, numbers)
    x0 = problem.layout.flatten(numbers)
    start = first_state(problem, problem.x0, watched=True)
    start = start._replace(filter=storable_filter(problem.method.filter_capacity, x0))
    loop = vary(to_stored(start, empty_history(problem, start.info)), problem.axes)
    return problem.layout.unflatten(x0), (jnp.int32(FORMAT), loop)


@keeping_shardings
def _proceed(
    call: Call, numbers: Any, saved: Saved, bar: Callable[..., None] | None
) -> SolverState:
    """Take one iteration, or from a blank state evaluate the start."""
    problem, (format_, loop) = make_problem(call, numbers), saved

    def step() -> Saved:
        start = from_stored(format_, loop, first_memory(problem, loop.point.x))
        end, history = advance(problem, vary(start, problem.axes), loop.history)
        if bar is not None:
            bar(problem, end)
        new = jnp.full_like(format_, FORMAT), to_stored(end, history)
        return new[0], select(loop.status == RUNNING, new[1], loop)

    format_, loop = refusing_derivatives(step)
    x = problem.layout.unflatten(loop.point.x)
    return SolverState(format_, x, None, problem.mode_index, loop)
