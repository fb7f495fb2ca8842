"""`root`."""

from collections.abc import Callable
from typing import Any

from jmfrtr import _checks as checks
from jmfrtr._entry.minimize import of_residuals
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.objective import Goal
from jmfrtr._result import Result


def root(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Result:
    """Solve `fun(x, *args) = 0`, whose value is any pytree with as many numbers as `x0`.

    `success` means a root, and `violation` is the largest residual. A local minimizer of ‖fun‖ that
    is no root has the status `INFEASIBLE`. The root has derivatives, as a minimizer does. As in a
    fit, `Result.fun` is ½‖fun‖², and `Result.jac` is its gradient.

    Args:
        fun: The equations, each in any unit.
        x0: As for `minimize`.
        args: As for `minimize`.
        **options: Those of `least_squares`, without a loss or constraints. `ctol` is the largest
            residual that counts as zero; with None, each must be lost in its own rounding error.
            `gtol` has no effect, since a small gradient says nothing of a root.

    Examples:
        >>> result = jmfrtr.root(lambda x: x**3 - jnp.array([8.0, 27.0]), jnp.ones(2))
        >>> print(result.success, result.x.round(3))
        True [2. 3.]
    """
    checks.function("fun", fun)
    if checked_constraints(options.get("constraints")) is not None:
        raise TypeError("`root` takes `bounds`, and no `constraints`. Use `least_squares`.")
    return of_residuals(Goal.ROOT, fun, x0, args, options.pop("in_axes", None), options)
