"""`find_sparsity`."""

from collections.abc import Callable
from typing import Any

from jmfrtr import _checks as checks
from jmfrtr._plumbing.partition import is_eager
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._problem.call import traced_call
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import Options, as_args
from jmfrtr._problem.structure import search_of
from jmfrtr._sparse.detection import sparsity_of
from jmfrtr._sparse.sparsity import Sparsity
from jmfrtr._tracing.variables import split_variables


@allowing_transfers
def find_sparsity(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, constraints: Any = ()
) -> Sparsity:
    """The structure of a problem, to pass as `sparsity`. Call it outside `jit`.

    It serves calls whose index arrays are traced, and many problems of one structure.

    Args:
        fun: An objective for `minimize`, or residuals for `least_squares` and `root`. If it returns
            an `aux` too, pass `lambda x, *args: fun(x, *args)[0]`.
        x0: As for `minimize`. Only its shapes matter.
        args: As for `minimize`.
        constraints: As for `minimize`.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 1))
        >>> sparsity = jmfrtr.find_sparsity(f, jnp.zeros(1000))
        >>> print(sparsity.entries, sparsity.colours)
        2998 3
    """
    checks.function("fun", fun)
    (numbers, others), args = split_variables(x0, "x0", None), as_args(args)
    if not is_eager((numbers, args)):
        raise TypeError("Call `find_sparsity` outside `jit`, and pass what it returns in.")
    options = Options(constraints=checked_constraints(constraints))
    call = traced_call(fun, numbers, others, args, options, Goal.ROOT)
    is_objective = [value.shape for value in call.f.output[0]] == [()]
    call = call._replace(goal=Goal.MINIMUM) if is_objective else call
    return sparsity_of(search_of(call), is_asked_for=True)
