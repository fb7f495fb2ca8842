"""`Solver`: the loop of `minimize`, taken apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._compilation import compiled
from jmfrtr._functions import trace_functions
from jmfrtr._implicit import refusing_derivatives
from jmfrtr._iteration import run
from jmfrtr._options import Options, checked_options, with_bounds_for
from jmfrtr._problem import make_problem
from jmfrtr._progress import iteration_bar
from jmfrtr._result import Info, Result, with_others
from jmfrtr._sharding import keeping_shardings
from jmfrtr._state import State, as_result, blank_state, is_running, outcome
from jmfrtr._stored import FORMAT, from_stored, to_stored
from jmfrtr._variables import Layout, split_variables


class SolverState(NamedTuple):
    """A pytree of arrays, and a stored format."""

    format: Array
    x: Any  # the numbers of the current iterate
    others: Any  # the other leaves of x0
    mode: Array
    loop: State


class Solver:
    """The iteration of `minimize`, one step at a time. The options are those of `minimize`.

    Give every call the same `args`; for an objective that changes, use `optimizer`.
    """

    def __init__(self, f: Callable[..., Any], **options: Any) -> None:
        checks.function("f", f)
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

    def done(self, state: SolverState) -> Array:
        return jnp.logical_not(is_running(state.loop))

    def result(self, state: SolverState) -> Result:
        """The result so far. Before the run is done, that is the best point and `MAXITER`."""
        result = as_result(outcome(_opened(state.loop)), Layout(state.x), state.mode)
        return with_others(result, state.others)

    def _proceed(self, numbers: Any, others: Any, loop: State | None, args: Any) -> SolverState:
        options = with_bounds_for(numbers, self._options)
        f, options = trace_functions(self._f, numbers, others, args, options)
        state = compiled(_proceed, f, numbers, loop, options, self._bar)
        return state._replace(others=others)


def _opened(loop: Any) -> State:
    return loop._replace(watch=from_stored(loop.watch))


@keeping_shardings
def _proceed(
    f: Callable[..., Any],
    numbers: Any,
    loop: State | None,
    options: Options,
    bar: Callable[..., State] | None,
) -> SolverState:
    """Run until the next trial step is ready, after one iteration or, from the start, none."""
    problem = make_problem(f, numbers, None, (), options)
    x0 = problem.layout.flatten(numbers)
    # Orbax cannot save an empty array, so a filter that is off keeps one unused row.
    start = blank_state(problem, x0, least_rows=1) if loop is None else _opened(loop)
    target = 0 if loop is None else loop.nit + 1
    end = refusing_derivatives(
        lambda: run(
            problem,
            start,
            until=lambda state: state.trying & (state.nit >= target),
            after_pass=bar,
        )
    )
    x = problem.layout.unflatten(end.point.x)
    end = end._replace(watch=to_stored(end.watch))  # type: ignore[arg-type]
    return SolverState(jnp.int32(FORMAT), x, None, problem.mode_index, end)
