"""The keywords that every entry point shares, checked before anything is compiled."""

import difflib
from collections.abc import Callable
from typing import Any, NamedTuple

from jmfrtr import _checks as checks
from jmfrtr._method import TUNED, Method
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.models import NAMED_MODES
from jmfrtr._problem.objective import Goal
from jmfrtr._sparse.sparsity import Sparsity

_FOREIGN_TOLERANCES = ("tol", "xtol", "ftol", "rtol", "atol", "xatol", "fatol")
_FOREIGN_NAMES = {"niter": "rounds", "popsize": "population", "rng": "key", "seed": "key"}


class Options(NamedTuple):
    method: Method = TUNED
    gtol: Any = None
    maxiter: Any = None
    radius: Any = None
    has_aux: bool = False
    hessian: str | Callable[..., Any] = "auto"
    preconditioner: Callable[..., Any] | None = None
    bounds: Any = None
    history: int = 0
    callback: Callable[..., Any] | None = None
    progress: bool = False
    constraints: Any = None
    ctol: Any = None
    sparsity: Any = None
    maxfev: Any = None


def checked_options(
    goal: Goal = Goal.MINIMUM, own: tuple[str, ...] = (), /, **given: Any
) -> Options:
    """`own` names the keywords that the entry point has taken for itself."""
    for name in given.keys() - Options._fields:
        if name in _FOREIGN_TOLERANCES:
            ours = "`ctol`, the largest residual" if goal is Goal.ROOT else "`gtol`, on ‖∇f‖"
            raise TypeError(
                f"There is no option `{name}`. Leave it out to solve to the working precision, or "
                f"stop sooner with {ours}."
            )
        names, meant = own + Options._fields, _FOREIGN_NAMES.get(name)
        close = [meant] if meant in own else difflib.get_close_matches(name, names, n=1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The options are {names}."
        raise TypeError(f"There is no option `{name}`. {hint}")
    given.setdefault("sparsity", "auto")
    options = Options(**given)
    if not isinstance(options.method, Method):
        raise TypeError(
            "`method` must be a jmfrtr.Method, such as jmfrtr.TUNED or jmfrtr.MFRTR; "
            f"got {options.method!r}."
        )
    hessian = options.hessian
    if not (callable(hessian) or (isinstance(hessian, str) and hessian in ("auto", *NAMED_MODES))):
        raise ValueError(
            f"`hessian` must be 'auto', one of {NAMED_MODES}, or a function (x, v, *args) -> Bv; "
            f"got {hessian!r}."
        )
    sparsity = options.sparsity
    if not (
        isinstance(sparsity, Sparsity | None) or (isinstance(sparsity, str) and sparsity == "auto")
    ):
        raise TypeError(
            f"`sparsity` must be 'auto', None, or what `find_sparsity` returns; got {sparsity!r}."
        )
    if isinstance(sparsity, Sparsity) and options.preconditioner is not None:
        raise ValueError("Pass `sparsity` or `preconditioner`, and not both.")
    checks.flag("has_aux", options.has_aux)
    checks.flag("progress", options.progress)
    checks.count("history", options.history, least=0)
    checks.function("preconditioner", options.preconditioner, optional=True)
    checks.function("callback", options.callback, optional=True)
    return options._replace(
        gtol=None if options.gtol is None else checks.tolerance("gtol", options.gtol),
        maxiter=checks.limit("maxiter", options.maxiter),
        maxfev=checks.limit("maxfev", options.maxfev),
        radius=None if options.radius is None else checks.radius(options.radius),
        has_aux=bool(options.has_aux),
        history=int(options.history),
        progress=bool(options.progress),
        constraints=checked_constraints(options.constraints),
        ctol=None if options.ctol is None else checks.tolerance("ctol", options.ctol),
    )


def stepping_options(name: str, given: dict[str, Any]) -> Options:
    """Those of a solver whose state is stored, and has no room for multipliers or factors."""
    options = checked_options(**{"sparsity": None} | given)
    for option in ("constraints", "sparsity"):
        if getattr(options, option) is not None:
            raise TypeError(
                f"`{name}` does not take `{option}`. Use `minimize`, `least_squares`, "
                "`multistart` or `curve_fit`, which do."
            )
    return options


def as_args(args: Any) -> tuple[Any, ...]:
    """A NamedTuple of data is one argument, like anything else that is not a plain tuple."""
    return args if type(args) is tuple else (args,)
