"""The keywords with which SciPy's `curve_fit` chooses and tunes its solvers."""

from typing import Any

from jmfrtr import _checks as checks
from jmfrtr._method import Method

# They set up differences, scales, linear algebra and printing, and change no minimizer.
_WITHOUT_EFFECT = {
    *("col_deriv", "diag", "diff_step", "epsfcn", "factor", "jac_sparsity", "tr_options"),
    *("tr_solver", "verbose", "workers", "x_scale"),
}
_METHODS = ("lm", "trf", "dogbox")
_DIFFERENCES = ("2-point", "3-point", "cs")


class WrongCall(TypeError, ValueError):
    """For a call to which SciPy answers with one of the two, and our first releases the other."""


def truth(name: str, value: Any) -> bool:
    """A flag, which programs for SciPy often write as 0 or 1."""
    if not (type(value) is int and value in (0, 1)):
        checks.flag(name, value)
    return bool(value)


def solver_options(method: Any, jac: Any, given: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The options of `least_squares`, and the share of χ² that may be left to gain, or None."""
    if not (method is None or isinstance(method, Method) or _is_among(method, _METHODS)):
        raise WrongCall(f"`method` must be a jmfrtr.Method or one of {_METHODS}; got {method!r}.")
    if not (jac is None or callable(jac) or _is_among(jac, _DIFFERENCES)):
        raise WrongCall(f"`jac` must be a function or one of {_DIFFERENCES}; got {jac!r}.")
    for name in given.keys() & {"args", "kwargs"}:
        raise WrongCall(
            f"`curve_fit` takes no `{name}`. Let the model close over its other arguments, or put "
            "them in `xdata`."
        )
    options = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
    if isinstance(method, Method):
        options["method"] = method
    for name in ("maxfev", "max_nfev"):
        limit = options.pop(name, None)
        if limit is None or (isinstance(limit, int) and limit == 0):  # SciPy's defaults
            continue
        if "maxiter" in options:
            raise TypeError(f"`{name}` is another name for `maxiter`. Pass only one limit.")
        options["maxiter"] = limit
    tolerances = {
        name: checks.tolerance(name, value)
        for name in ("ftol", "gtol", "xtol")
        if (value := options.pop(name, None)) is not None
    }
    # SciPy's `gtol` bounds a cosine, whose square is a share of χ².
    share = tolerances.get("ftol", 0) + tolerances.get("gtol", 0) ** 2
    return options, share if tolerances.keys() - {"xtol"} else None


def _is_among(value: Any, names: tuple[str, ...]) -> bool:
    return isinstance(value, str) and value in names
