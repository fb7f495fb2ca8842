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
    raises; a numerical failure does not, and is reported in `Result.status`. `gtol`, `ctol`,
    `maxiter`, `maxfev`, `radius`, `bounds` and the limits of constraints may be traced.

    Args:
        f: Returns a real scalar, or `(scalar, aux)` with `has_aux`. It may close over arrays and
            tracers, and read a `jax.Ref`, but not write to one.
        x0: Any pytree. Its numbers are the variables; other leaves pass through, and so do the
            settings and counters of a model. Float and complex leaves keep their dtype, and
            integers and booleans become floats. A list is a pytree of separate scalars.
        args: Further arguments of `f`. Anything but a tuple, a NamedTuple too, counts as a tuple of
            one. Arrays and Python floats are traced. Python integers, strings, other objects and
            the settings of a layer are not.
        method: The algorithm's constants, such as `LIGHT`.
        gtol: Stop when the gradient's 2-norm is at most this, without the components that a bound
            holds. With constraints, it is the Lagrangian's gradient. With None, stop when x is a
            minimizer to the working precision.
        maxiter: The most iterations, each a trial step or several BFGS steps. With None, every step
            is an iteration, so `nit`, `history`, `callback` and `progress` see each. The run may
            then go as far as 1000 would allow, or to `maxfev` if that is given.
        maxfev: The most evaluations, `nfev + nhev`, give or take two. A run that reaches it has the
            status `MAXITER`. None is no limit.
        trainable: Booleans in a pytree prefix of `x0`, or for an NNX model one of Flax's filters.
            The other leaves come back unchanged, and `Result.jac` has None in their places. None
            trains all, or in an NNX model that has `Param`s only those.
        radius: The first radius, which the first step does not exceed. None is the method's own.
        has_aux: Whether `f` returns a pair.
        hessian: "forward-over-reverse", "reverse-over-reverse", "forward-over-forward",
            "differences", "auto" for the first of these that `f` supports, or a function
            `(x, v, *args) -> Bv` with B symmetric.
        preconditioner: `(x, v, *args) -> M⁻¹v`, for a positive definite M near the Hessian. The
            step and the radius are then in the M-norm, and `gtol` stays in the 2-norm.
        bounds: `(lower, upper)`, each None, a scalar or a pytree (prefix) like `x0`. Infinities are
            allowed, and a key that a dictionary leaves out is unbounded. SciPy's `Bounds`, and its
            pair for each variable, are taken too. `f` is never evaluated outside them.
        constraints: A `Constraint` or a sequence of them. SciPy's forms are taken too.
        ctol: The largest violation that counts as feasible, and the largest distance from its limit
            of a constraint that has a multiplier. None is the working precision.
        sparsity: "auto" looks for structure beyond 500 variables, and factorizes where that pays.
            None takes only products. What `find_sparsity` returns is used at any size.
        history: How many iterations, the first ones, to record in `Result.history`. At most 10⁸.
        callback: `(x, info) -> bool or None`, traced into the loop after each iteration. True
            stops the run.
        progress: Whether to show a live bar, under `jit` too. It needs the `progress` extra.
        **unknown: Any other keyword, such as `tol`, gets an error that says what to use.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2))
        >>> print(result.success, result.x.round(3))
        True [2. 2.]
    """
    checks.function("f", f)
    options = checked_options(
        Goal.MINIMUM,
        ("trainable",),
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
    options = checked_options(goal, ("trainable",), **keywords)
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
