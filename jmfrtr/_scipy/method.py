"""`scipy_method`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jmfrtr import _checks as checks
from jmfrtr._problem.problem import USUAL_MAXITER
from jmfrtr._result import Status
from jmfrtr._scipy.arguments import read_bounds, read_callback, read_constraints, read_objective
from jmfrtr._scipy.program import Inputs
from jmfrtr._scipy.run import Run

STOPPED_IN_SCIPY = 99
_MESSAGES = {
    Status.STALLED: (
        "STALLED: No step makes progress, and the stopping test does not hold. Check `fun` for a "
        "kink, a jump or noise at x, and `jac` for a mistake. If both are sound, loosen `tol`."
    ),
    Status.NONFINITE: "NONFINITE: The start, or a value or gradient there, is NaN or infinite.",
    Status.STOPPED: "STOPPED: `callback` raised `StopIteration`.",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    ctol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **unknown: Any,
) -> Any:
    """A `method` for `scipy.optimize.minimize`, whose functions may be plain NumPy.

    Derivatives that are not given come from differences within the bounds. It computes in float64,
    and is not for use under `jit`. Pass `gtol`, `ctol`, `maxiter` and `disp` in SciPy's `options`.

    Args:
        fun: As in SciPy, and so are `x0` and `args`.
        jac: A function, or True if `fun` returns both. Anything else means differences.
        hess: Returns a dense or sparse matrix, or a `LinearOperator`. A string or a
            `HessianUpdateStrategy` counts as none.
        hessp: Is used if there is no `hess`.
        bounds: Pairs or a `Bounds`. No function is called outside them, and a start is moved in.
        constraints: Dicts, `LinearConstraint`s and `NonlinearConstraint`s. Their Jacobians are made
            dense, and a `hess` is called once for each value. `keep_feasible` only warns.
        callback: `callback(xk)` or `callback(intermediate_result)`, after each iteration.
            `StopIteration` ends the run.
        tol: The default of `gtol` and `ctol`.
        gtol: Stop when the gradient's 2-norm is at most this. With None, stop when x is a
            minimizer to the precision of the derivatives.
        ctol: The largest violation of a constraint. None is the working precision.
        maxiter: As for `jmfrtr.minimize`, and 1000 by default.
        disp: Whether to print a summary at the end.
        **unknown: Any other option gives an `OptimizeWarning`.

    Returns:
        SciPy's `OptimizeResult`. Its `status` is a `Status` as an integer, or 99 after
            `StopIteration`. `nfev`, `njev` and `nhev` count the calls, for differences too. With
            constraints, `constr_violation` is the largest violation, and `v` has an array of
            multipliers for each constraint, with the signs of `trust-constr`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> result = minimize(rosen, [-1.2, 1.0], method=jmfrtr.scipy_method)
        >>> result.success, result.x.round(4)
        (True, array([1., 1.]))
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if unknown:  # libraries pass the options of the methods that they know
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    x0 = np.atleast_1d(x0)
    if x0.ndim != 1 or x0.size == 0 or x0.dtype.kind == "c":
        raise ValueError(f"`x0` must be a real vector of at least one number; got {x0!r}.")
    tol = None if tol is None else checks.tolerance("tol", tol)
    gtol = tol if gtol is None else checks.tolerance("gtol", gtol)
    ctol = tol if ctol is None else checks.tolerance("ctol", ctol)
    limit = checks.limit("maxiter", USUAL_MAXITER if maxiter is None else min(maxiter, 2**31))
    box, report = read_bounds(bounds, x0.size), read_callback(callback)
    x0 = box.clip(x0.astype(float))
    objective, calls = read_objective(fun, jac, hess, hessp, args, box, x0)
    limited = read_constraints(constraints, box, x0)

    functions = [each.function for each in limited]
    run = Run(objective, functions, lambda **fields: report(OptimizeResult(fields)))
    is_bounded = np.isfinite(np.array(box)).any()
    inputs = Inputs(x0, tuple(box) if is_bounded else None, None, gtol, None, limit)
    if is_constrained := any(f.size for f in functions):
        limits = np.hstack([(each.lower, each.upper) for each in limited])
        inputs = inputs._replace(limits=tuple(limits), ctol=ctol)
    # Secant steps save calls, but the user's own Hessian is the better model.
    secant = not (inputs.bounds or is_constrained or callable(hess) or callable(hessp))
    end = run.finish(inputs, secant)

    status, gradient = Status(int(end.status)), objective.jacobian(end.x)[0]
    result = OptimizeResult(
        message=_MESSAGES.get(status, end.message),
        success=status == Status.CONVERGED,
        status=STOPPED_IN_SCIPY if status == Status.STOPPED else int(status),
        fun=float(end.fun),
        x=end.x,
        nit=run.nit,
        jac=gradient,
        **calls,
    )
    if end.violation is not None:
        ends = np.cumsum([f.size for f in functions])
        result.update(
            constr_violation=float(end.violation), v=np.split(end.multipliers[0], ends[:-1])
        )
    if disp:
        print(result)
    return result
