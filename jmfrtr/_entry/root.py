"""`root`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._core.batches import as_runner, solve_with_schedule
from jmfrtr._entry.minimize import default_for_fits, prepared
from jmfrtr._problem.options import Options, as_args, checked_options
from jmfrtr._problem.problem import make_problem
from jmfrtr._problem.samples import for_all_samples
from jmfrtr._reporting.bars import iteration_bar
from jmfrtr._result import Result, blank_info, with_others
from jmfrtr._roots import run
from jmfrtr._sensitivity.implicit import without_derivatives
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.sharding import keeping_shardings, may_be_sharded
from jmfrtr._tracing.variables import Layout, split_variables


def root(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Result:
    """Solve `fun(x, *args) = 0`, whose value is any pytree with as many numbers as `x0`.

    `success` means a root, and `violation` is the largest residual. A local minimizer of ‖fun‖ that
    is no root has the status `INFEASIBLE`. The root has derivatives, as a minimizer does.

    Args:
        fun: The equations, each in any unit.
        x0: As for `minimize`.
        args: As for `minimize`.
        **options: Those of `least_squares`, without a loss or constraints. `ctol` is the largest
            residual that counts as zero; with None, each must be lost in its own rounding error.

    Example:
        >>> result = jmfrtr.root(lambda x: x**3 - jnp.array([8.0, 27.0]), jnp.ones(2))
        >>> print(result.success, result.x.round(3))
        True [2. 3.]
    """
    checks.function("fun", fun)
    in_axes, (numbers, others) = options.pop("in_axes", None), split_variables(x0)
    checked = checked_options(**options)
    if checked.constraints is not None:
        raise TypeError("`root` takes `bounds`, and no `constraints`. Use `least_squares`.")
    whole = fun if in_axes is None else for_all_samples(fun, in_axes, as_args(args))
    f, checked = prepared(whole, numbers, others, args, checked, residuals=True)
    if (count := Layout(f.output[0]).size) != (size := Layout(numbers).size):
        raise ValueError(
            f"`fun` returns {count} numbers, and `x0` has {size}. A root needs as many equations "
            "as unknowns; for any other number, use `least_squares`."
        )
    if "method" not in options:
        checked = checked._replace(method=default_for_fits(size, checked))
    return with_others(compiled(_root, f, numbers, checked), others)


class _Shown(NamedTuple):
    nit: Array
    info: Any
    is_running: Array


@keeping_shardings
def _root(f: Callable[..., Any], numbers: Any, options: Options) -> Result:
    problem = make_problem(f, numbers, options, residuals=True, subject="`fun`")
    x0, solve = problem.layout.flatten(numbers), functools.partial(run.solve, problem, f, options)
    if not (options.progress or may_be_sharded()):
        return run.as_result(problem, solve_with_schedule(*as_runner(problem, solve, x0, 0)))
    bar = iteration_bar("root") if options.progress else None

    def show(nit: Array, info: Any, is_running: bool = True) -> None:
        if bar is not None:
            bar(problem, _Shown(nit, info, jnp.bool_(is_running)))

    end = without_derivatives(lambda: solve(x0, bar and show))
    show(end.tally.nit, blank_info(end.fun, 0 * end.fun), is_running=False)
    return run.as_result(problem, end)
