"""A call, checked and traced: all that a compiled solve needs, except for the numbers of x."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jmfrtr._problem.bounds import checked_bounds
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import Options, as_args
from jmfrtr._problem.samples import Samples
from jmfrtr._tracing.variables import Layout


class Call(NamedTuple):
    f: Any  # numbers ↦ (value, aux)
    layout: Layout
    options: Options = Options()
    goal: Goal = Goal.MINIMUM
    samples: Samples | None = None  # if a fit can take factored steps on them
    may_factorize: bool = False  # though it is large, and whether or not it is sparse
    patience: Any = None  # the evaluations after which products have proved slow
    may_move_start: bool = False  # if only the slope is not finite there

    def with_options(self, **changes: Any) -> "Call":
        return self._replace(options=self.options._replace(**changes))


def traced_call(
    f: Callable[..., Any],
    numbers: Any,
    others: Any,
    args: Any,
    options: Options,
    goal: Goal = Goal.MINIMUM,
    *,
    starts: Any = None,
    axes: frozenset[Any] = frozenset(),
) -> Call:
    """For a batch of `starts`, `numbers` holds the types of one. `axes` are of a `shard_map`."""
    if options.bounds is not None:
        batched = starts is not None
        bounds = checked_bounds(options.bounds, starts if batched else numbers, batched=batched)
        options = options._replace(bounds=bounds)
    rest = None if axes else starts
    f, options = trace_functions(f, numbers, others, as_args(args), options, goal, axes, rest)
    return Call(f, Layout(numbers), options, goal)
