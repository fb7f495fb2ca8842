"""Read what SciPy hands to a custom method, which is mostly just what the user wrote."""

import collections
import contextlib
import inspect
import warnings
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from jmfrtr import _checks as checks
from jmfrtr._scipy.differences import Box
from jmfrtr._scipy.host import HostFunction, remembering
from jmfrtr._scipy.secants import LearningFunction


def read_bounds(bounds: Any, n: int) -> Box:
    if bounds is None or (not hasattr(bounds, "lb") and len(bounds := list(bounds)) == 0):
        return Box(np.full(n, -np.inf), np.full(n, np.inf))
    try:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
        lower, upper = (
            np.broadcast_to(np.hstack([absent if b is None else b for b in side]), n).astype(float)
            for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `Bounds`, or a pair (min, max) for each of the {n} variables; "
            f"got {bounds!r}."
        ) from error
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError("`bounds` leaves no room: a lower bound is above its upper bound, or NaN.")
    return Box(lower, upper)


def _host_function(fun: Any, jac: Any, hessp: Any, box: Box, x0: np.ndarray) -> HostFunction:
    if jac is None and hessp is None:
        return LearningFunction(fun, box, x0)
    return HostFunction(fun, jac, hessp, box, x0)


def read_objective(
    fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple[Any, ...], box: Box, x0: np.ndarray
) -> tuple[HostFunction, collections.Counter[str]]:
    """The objective, and a live count of the calls of the user's functions."""
    checks.function("fun", fun)
    calls, n = collections.Counter(nfev=0, njev=0, nhev=0), x0.size

    def counted(function: Any, *counts: str) -> Callable[..., Any]:
        def call(*arrays: np.ndarray) -> Any:
            calls.update(counts)
            return function(*arrays, *args)

        return call

    # SciPy wraps the function of `jac=True`, which would hide its calls from the count.
    if type(fun).__name__ == "MemoizeJac" and jac == getattr(fun, "derivative", False):
        fun, jac = fun.fun, True
    if jac is True:
        pair = counted(fun, "nfev", "njev")
        both = remembering(lambda x: _pair(pair(x)), points=1)
        value, gradient = (lambda x: both(x)[0]), (lambda x: both(x)[1])
    else:
        value, gradient = counted(fun, "nfev"), counted(jac, "njev")
    matrix, times = remembering(counted(hess, "nhev"), points=1), counted(hessp, "nhev")

    def product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        found = _times("hess", matrix(x), v) if callable(hess) else _array("hessp", times(x, v), n)
        return found[None]

    objective = _host_function(
        lambda x: _array("fun", value(x), 1),
        (lambda x: _array("jac", gradient(x), 1, n)) if jac is True or callable(jac) else None,
        product if callable(hess) or callable(hessp) else None,
        box,
        x0,
    )
    return objective, calls


class Limited(NamedTuple):
    function: HostFunction
    lower: np.ndarray
    upper: np.ndarray


def read_constraints(constraints: Any, box: Box, x0: np.ndarray) -> list[Limited]:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    found = []
    for given in () if constraints is None else constraints:
        if isinstance(given, dict):
            given = NonlinearConstraint(*_from_dict(given))
        if isinstance(given, LinearConstraint):
            function = _linear(given.A, box, x0)
        elif isinstance(given, NonlinearConstraint):
            function = _nonlinear(given.fun, given.jac, given.hess, box, x0)
        else:
            raise TypeError(
                "`constraints` must hold dicts, `LinearConstraint`s and `NonlinearConstraint`s; "
                f"got {given!r}."
            )
        if np.any(given.keep_feasible):
            warnings.warn("`keep_feasible` is ignored: only bounds are kept.", OptimizeWarning, 4)
        found.append(Limited(function, *_limits(given.lb, given.ub, function.size)))
    return found


def _from_dict(given: dict[str, Any]) -> tuple[Any, ...]:
    kind, args = str(given.get("type")).lower(), given.get("args", ())
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            f"A constraint needs a 'fun', and a 'type' of 'eq' or 'ineq'; got {given}."
        )
    jac = (lambda x: given["jac"](x, *args)) if callable(given.get("jac")) else None
    return lambda x: given["fun"](x, *args), 0, 0 if kind == "eq" else np.inf, jac


def _linear(given: Any, box: Box, x0: np.ndarray) -> HostFunction:
    if given.shape[1] != x0.size:
        raise ValueError(f"A `LinearConstraint` needs {x0.size} columns; it has {given.shape[1]}.")
    matrix = _array("A", given, *given.shape)
    return HostFunction(matrix.dot, lambda x: matrix, lambda x, v: 0 * matrix, box, x0)


def _nonlinear(fun: Any, jac: Any, hess: Any, box: Box, x0: np.ndarray) -> HostFunction:
    def jacobian(x: np.ndarray) -> np.ndarray:
        return _array("constraint.jac", jac(x), function.size, x.size)

    def products(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.array([_times("constraint.hess", matrix, v) for matrix in hessians(x)])

    hessians = remembering(lambda x: [copy(hess(x.copy(), y)) for y in np.eye(function.size)], 1)
    function = _host_function(
        lambda x: _array("constraint.fun", fun(x), -1),
        jacobian if callable(jac) else None,
        products if callable(hess) else None,
        box,
        x0,
    )
    return function


def _limits(lower: Any, upper: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if not {np.size(lower), np.size(upper)} <= {1, size} or not np.all(np.less_equal(lower, upper)):
        raise ValueError(
            f"A constraint of {size} values needs limits of that size, with `lb` at most `ub`; "
            f"got {lower} and {upper}."
        )
    return np.full(size, np.ravel(lower), float), np.full(size, np.ravel(upper), float)


def read_callback(callback: Any) -> Callable[[Any], Any]:
    """A function of an `OptimizeResult`. As in SciPy, the parameter's name tells the form."""
    checks.function("callback", callback, optional=True)
    if callback is None:
        return lambda result: None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


def _pair(returned: Any) -> tuple[Any, Any]:
    try:
        return returned[0], returned[1]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"With `jac=True`, `fun` must return the value and the gradient; got {returned!r}."
        ) from error


def _array(name: str, value: Any, *shape: int) -> np.ndarray:
    """A copy in float64, since the user may fill the same array again."""
    with contextlib.suppress(TypeError, ValueError):  # ragged, or not numbers
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        fits = -1 in shape or [k for k in array.shape if k != 1] == [k for k in shape if k != 1]
        if fits and value is not None and array.dtype.kind != "c":
            return array.astype(float).reshape(shape)
    wanted = "one real number" if shape == (1,) else f"a real array of shape {shape}"
    is_pair = name == "fun" and isinstance(value, tuple)
    hint = " If that holds the gradient too, pass `jac=True`." if is_pair else ""
    raise ValueError(f"`{name}` must return {wanted}; it returned {value!r}.{hint}")


def _times(name: str, matrix: Any, v: np.ndarray) -> np.ndarray:
    """The product with a dense or sparse matrix, or a `LinearOperator`."""
    if not (hasattr(matrix, "toarray") or hasattr(matrix, "matvec")):
        matrix = np.atleast_2d(matrix)
    if matrix.shape != (v.size, v.size):
        raise ValueError(f"`{name}` must have shape {(v.size, v.size)}; it has {matrix.shape}.")
    return _array(name, matrix @ v, v.size)
