"""`minimize`, and the solve that `least_squares` and `root` share with it."""

import functools
from collections.abc import Callable
from typing import Any, Never

from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._entry.batches import as_runner, solve_with_schedule
from jmfrtr._entry.patience import solved_with_structure
from jmfrtr._entry.schemes import scheme_of
from jmfrtr._method import CAUTIOUS, MONOTONE, TUNED, Method
from jmfrtr._plumbing.sharding import keeping_shardings, may_be_sharded
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import as_args, checked_options
from jmfrtr._problem.samples import for_all_samples, traced_samples
from jmfrtr._problem.structure import with_structure
from jmfrtr._reporting.bars import iteration_bar
from jmfrtr._result import Info, Result, with_others
from jmfrtr._sensitivity.implicit import without_derivatives
from jmfrtr._sparse.sparsity import Sparsity
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import split_variables

MAX_CAUTIOUS_SIZE = 100


def minimize(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = TUNED,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    trainable: Any = None,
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
    **unknown: Never,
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
        maxiter: The most iterations, each a trial step or several secant steps. With None, every
            step is an iteration, and the run may go as far as 1000 would allow, or to `maxfev`.
        maxfev: The most evaluations, `nfev + nhev`, give or take two. None is no limit.
        trainable: Booleans in a pytree prefix of `x0`, or for an NNX model one of Flax's filters.
            The other leaves stay as they are. None trains all, or in an NNX model its `Param`s.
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
        **unknown: Any other keyword, such as `tol`, gets an error that says what to use.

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
        maxfev=maxfev,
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
        **unknown,
    )
    numbers, others = split_variables(x0, "x0", trainable)
    return with_others(solved(traced_call(f, numbers, others, args, options), numbers), others)


def solved(call: Call, numbers: Any) -> Result:
    return solved_with_structure(lambda call: compiled(_solve, call, numbers), call, numbers)


def of_residuals(
    goal: Goal,
    function: Callable[..., Any],
    x0: Any,
    args: Any,
    in_axes: Any,
    keywords: Any,
    may_move_start: bool = True,
) -> Result:
    """`least_squares` without a robust loss, or `root`."""
    trainable, args = keywords.pop("trainable", None), as_args(args)
    options = checked_options(goal, **keywords)
    numbers, others = split_variables(x0, "x0", trainable)
    whole = function if in_axes is None else for_all_samples(function, in_axes, args)
    call = traced_call(whole, numbers, others, args, options, goal)

    def solve(call: Call) -> Result:
        is_large, is_sparse = (
            call.layout.size > MAX_CAUTIOUS_SIZE,
            call.options.sparsity is not None,
        )
        if goal is Goal.LEAST_SQUARES and in_axes is not None and is_large and not is_sparse:
            samples = traced_samples(function, numbers, others, args, in_axes, options.has_aux)
            call = call._replace(samples=samples)
        if "method" not in keywords:
            has_factors = is_sparse or call.samples is not None
            call = call.with_options(
                method=MONOTONE if has_factors else TUNED if is_large else CAUTIOUS
            )
        return compiled(_solve, call._replace(may_move_start=may_move_start), numbers)

    if in_axes is not None:  # without structure it would compile factors of its own
        return with_others(solve(with_structure(call, numbers)), others)
    return with_others(solved_with_structure(solve, call, numbers), others)


@keeping_shardings
def _solve(call: Call, numbers: Any) -> Result:
    problem, _, result, constraints = scheme = scheme_of(call, numbers)
    # The members of a `vmap` stay in step if they share a bar or a mesh.
    if not (call.options.progress or may_be_sharded()):
        runner, inputs = as_runner(problem, scheme.solve, problem.x0, constraints)
        return result(solve_with_schedule(runner, inputs))
    title = "root" if call.goal is Goal.ROOT else "minimize"
    show = functools.partial(iteration_bar(title), problem) if call.options.progress else None
    return result(without_derivatives(lambda: scheme.solve(problem.x0, show)))
