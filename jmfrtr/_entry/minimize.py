"""`minimize` and `least_squares`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._core.batches import as_runner, solve_with_schedule
from jmfrtr._entry.schemes import scheme_of
from jmfrtr._entry.sparsity import with_sparsity
from jmfrtr._method import CAUTIOUS, MONOTONE, TUNED, Method
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.options import Options, as_args, checked_options, with_bounds_for
from jmfrtr._problem.samples import for_all_samples, traced_samples
from jmfrtr._reporting.bars import iteration_bar
from jmfrtr._result import Info, Result, with_others
from jmfrtr._sensitivity.implicit import without_derivatives
from jmfrtr._sparse.sparsity import Sparsity
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.program import Program
from jmfrtr._tracing.sharding import keeping_shardings, may_be_sharded
from jmfrtr._tracing.variables import split_variables

MAX_CAUTIOUS_SIZE = 100


def minimize(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = TUNED,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike = 1000,
    radius: ArrayLike | None = None,
    has_aux: bool = False,
    hessian: str | Callable[..., Any] = "auto",
    preconditioner: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    ctol: ArrayLike | None = None,
    sparsity: Sparsity | str | None = "auto",
    history: int = 0,
    callback: Callable[[Any, Info], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimizer of `f(x, *args)`, starting from `x0`.

    Works eagerly and under `jit`, `vmap`, `scan`, `shard_map`, `grad` and `jvp`. A wrong call
    raises; a numerical failure does not, and is reported in `Result.status`.

    Args:
        f: Returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: Any pytree. Its numbers are the variables; other leaves pass through.
        args: Further arguments of `f`. Anything but a tuple counts as a tuple of one.
        method: The algorithm's constants.
        gtol: Stop when the gradient's 2-norm is at most this. With None, stop when x is a
            minimizer to the working precision. With constraints, it is the Lagrangian's gradient.
        maxiter: The most trial steps.
        radius: The first radius, or None for the method's own.
        has_aux: Whether `f` returns a pair.
        hessian: "forward-over-reverse", "reverse-over-reverse", "forward-over-forward",
            "differences", "auto" for the first of these that `f` supports, or a function
            `(x, v, *args) -> Bv`.
        preconditioner: `(x, v, *args) -> M⁻¹v`, with M positive definite. The trust region is then
            measured in the M-norm.
        bounds: `(lower, upper)`, each None, a scalar or a pytree (prefix) like `x0`; or for a
            vector, SciPy's pair for each variable. `f` is never evaluated outside them.
        constraints: A `Constraint` or a sequence of them. SciPy's forms are taken too.
        ctol: The largest violation that counts as feasible. None is the working precision.
        sparsity: "auto" looks for structure in a large problem, and factorizes where that pays.
            None takes only products. Or pass what `find_sparsity` returns.
        history: How many iterations, the first ones, to record in `Result.history`.
        callback: `(x, info) -> bool or None`, traced into the loop after each iteration. True
            stops the run.
        progress: Whether to show a live progress bar.

    Example:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2))
        >>> print(result.success, result.x.round(3))
        True [2. 2.]
    """
    checks.function("f", f)
    options = checked_options(
        method=method,
        gtol=gtol,
        maxiter=maxiter,
        radius=radius,
        has_aux=has_aux,
        hessian=hessian,
        preconditioner=preconditioner,
        bounds=bounds,
        constraints=constraints,
        ctol=ctol,
        sparsity=sparsity,
        history=history,
        callback=callback,
        progress=progress,
    )
    numbers, others = split_variables(x0)
    f, options = prepared(f, numbers, others, args, options, residuals=False)
    return with_others(compiled(_solve, f, numbers, options, False), others)


def least_squares(
    residuals: Callable[..., Any], x0: Any, args: Any = (), in_axes: Any = None, **options: Any
) -> Result:
    """Without a robust loss. `_fitting/losses.py` has the public function."""
    checks.function("residuals", residuals)
    checked, (numbers, others) = checked_options(**options), split_variables(x0)
    whole = residuals if in_axes is None else for_all_samples(residuals, in_axes, as_args(args))
    f, checked = prepared(whole, numbers, others, args, checked, residuals=True)
    size = sum(map(np.size, jax.tree.leaves(numbers)))
    if in_axes is not None and size > MAX_CAUTIOUS_SIZE and checked.sparsity is None:
        samples = traced_samples(
            residuals, numbers, others, as_args(args), in_axes, checked.has_aux
        )
        checked = checked._replace(samples=samples)
    if "method" not in options:
        checked = checked._replace(method=default_for_fits(size, checked))
    return with_others(compiled(_solve, f, numbers, checked, True), others)


def default_for_fits(size: int, options: Options) -> Method:
    if options.sparsity is not None or options.samples is not None:
        return MONOTONE
    return CAUTIOUS if size <= MAX_CAUTIOUS_SIZE else TUNED


def prepared(
    f: Callable[..., Any],
    numbers: Any,
    others: Any,
    args: Any,
    options: Options,
    *,
    residuals: bool,
) -> tuple[Program, Options]:
    """The traced function, and the options with their bounds, programs and structure."""
    options = with_bounds_for(numbers, options)
    f, options = trace_functions(f, numbers, others, as_args(args), options, residuals=residuals)
    return f, with_sparsity(f, numbers, options, residuals)


@keeping_shardings
def _solve(f: Callable[..., Any], numbers: Any, options: Options, residuals: bool) -> Result:
    problem, solve, result, constraints = scheme_of(f, numbers, options, residuals)
    x0 = problem.layout.flatten(numbers)
    # The members of a `vmap` stay in step if they share a bar or a mesh.
    if not (options.progress or may_be_sharded()):
        return result(solve_with_schedule(*as_runner(problem, solve, x0, constraints)))
    show = functools.partial(iteration_bar(), problem) if options.progress else None
    return result(without_derivatives(lambda: solve(x0, show)))
