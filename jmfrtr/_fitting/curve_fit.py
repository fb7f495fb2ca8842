"""`curve_fit`: from a model and data to `least_squares`, and from its result to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._entry.minimize import of_residuals
from jmfrtr._entry.multistart import best_run
from jmfrtr._entry.uncertainty import deviations
from jmfrtr._fitting import losses, parameters
from jmfrtr._fitting.arrays import is_concrete
from jmfrtr._fitting.covariance import invert, invert_within, jacobian_columns
from jmfrtr._fitting.data import Data, noise_factor, on_device, read_data, with_stand_ins
from jmfrtr._fitting.fit import FIXED, FREE, ON_BOUND, UNDETERMINED, Fit
from jmfrtr._fitting.full_output import details
from jmfrtr._fitting.keywords import WrongCall, solver_options, truth
from jmfrtr._fitting.kinks import settled
from jmfrtr._fitting.misfit import Misfit, for_covariance, for_every_point, predict, under_loss
from jmfrtr._jaxprs import exact, guarded, keeping_zeros, trace
from jmfrtr._loops import in_blocks_under_vmap
from jmfrtr._method import Method
from jmfrtr._plumbing.partition import is_traced
from jmfrtr._plumbing.sharding import keeping_shardings, may_be_sharded
from jmfrtr._problem.bounds import flat_box
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.constraints import Constraint, checked_constraints
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import Options
from jmfrtr._result import Result, Status, with_others
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import Layout, hide_static

BLOCK = 64  # fits whose Jacobians a batch holds at once

_MISSING: Any = object()  # None is an `xdata` like any other


def curve_fit(
    f: Callable[..., Any] | None = None,
    xdata: Any = _MISSING,
    ydata: Any = _MISSING,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Method | str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    starts: Any = None,
    constraints: Any = (),
    model: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Works eagerly and under `jit`, `vmap`, `grad` and `jvp`, in JAX's default precision. A wrong
    call raises; a numerical failure does not, and is reported in `fit.success`.

    Args:
        f: The model, written in `jax.numpy`. Returns an array of `ydata`'s shape, or a scalar.
        xdata: An array, list, pandas column or pytree. A DataFrame becomes a dict of columns.
        ydata: Of any shape, or one number for all points. Masked points are left out.
        p0: The start. With a sequence, the parameters come back as one array. With a dict, whose
            values may be arrays, the call is `f(xdata, **params)`. None is ones, as many as the
            signature has, or SciPy's point within the bounds.
        sigma: The errors of `ydata`: a scalar, one for each point, or the covariance matrix of the
            flattened `ydata`.
        absolute_sigma: If False, the covariance is scaled by chi2 / dof.
        check_finite: True refuses an infinity in `xdata` too. False lets NaN and infinities
            through, unless `nan_policy` is set.
        bounds: `(lower, upper)`, each a scalar or a list; SciPy's `Bounds`; or
            `{name: (lower, upper)}` for some of the names in `p0` or in the signature. Lists do not
            go with a dict `p0`. Equal bounds fix a parameter.
        method: A `Method`. SciPy's names all stand for the default.
        jac: Not used, since JAX differentiates the model.
        full_output: Whether to return SciPy's `(popt, pcov, infodict, mesg, ier)` in place of the
            fit. Outside `jit` only.
        nan_policy: "omit" leaves out the points that hold a NaN in `xdata`, `ydata` or `sigma`.
            Otherwise they raise, or give `NONFINITE` if they are traced.
        loss: One of `least_squares`, or "poisson" for the likelihood of counts y, which minimizes
            Σ(μ - y + y·log(y/μ)) for the model μ.
        f_scale: The residual, in units of `sigma`, at which a robust loss leaves the square.
        starts: Many starts, of which the best fit is kept: a row for each, or a dict of arrays.
            Names that the dict lacks are taken from `p0`.
        constraints: As for `minimize`. Their functions get the parameters alone, as `fit.params`
            holds them. The covariance is that along the constraints that hold the fit.
        model: Another name for `f`.
        **options: Those of `minimize` without `trainable`, and SciPy's. `maxfev` is `maxiter`.
            `ftol` and `gtol` are relative, and matter only to a fit that stalls short of the
            working precision. With `has_aux`, the model returns a pair.

    Returns:
        A `Fit`, which unpacks to `(params, covariance)`.

    Examples:
        >>> def line(x, slope, offset):
        ...     return slope * x + offset
        >>> x, y = [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1]
        >>> fit = jmfrtr.curve_fit(line, x, y)
        >>> print(fit.params.round(2), fit.errors.round(2))
        [2. 1.] [0.06 0.12]
    """
    if (f is None) == (model is None) or xdata is _MISSING or ydata is _MISSING:
        raise TypeError("`curve_fit` needs one model, as `f` or as `model`, `xdata` and `ydata`.")
    function: Any = model if f is None else f
    checks.function("model" if f is None else "f", function)
    losses.check_loss(loss, f_scale, "poisson")
    if "trainable" in options:
        raise TypeError("`curve_fit` takes no `trainable`. Fix a parameter with equal `bounds`.")
    options, share = solver_options(method, jac, options)
    constraints = options["constraints"] = _of_parameters(constraints)
    has_aux = truth("has_aux", options.pop("has_aux", False))
    is_absolute = truth("absolute_sigma", absolute_sigma) or loss == "poisson"
    wants_details = truth("full_output", full_output)
    check_finite = None if check_finite is None else truth("check_finite", check_finite)

    # The data are checked on the host, so these transfers are meant.
    with jax.transfer_guard("allow"):
        names = parameters.signature_names(function)
        start, starts, bounds = _read_parameters(p0, starts, bounds, names)
        ydata = for_every_point(ydata, xdata, function, start, has_aux)
        data = read_data(xdata, ydata, sigma, nan_policy, check_finite)
        if loss == "poisson":
            _check_counts(data)
        may_be_short = bounds is not None or method in ("trf", "dogbox")  # as in SciPy
        may_be_short |= bool(constraints)
        points, has_enough = _count_points(data, start, bounds, may_be_short)
        data, start = on_device((data, start))
        factor = None if sigma is None else noise_factor(data.sigma, data.keep)
        misfit = Misfit(function, has_aux, data, factor, has_enough, loss, f_scale)
        if data.keep is not None:
            undefined = ~jnp.isfinite(predict(start, misfit)[0])
            misfit = misfit._replace(data=with_stand_ins(data, undefined))

        solve = functools.partial(_solve, misfit, bounds, options, share)
        if starts is None:
            result = solve(start)
        else:
            result = best_run(jax.vmap(solve)(on_device(starts)), options.get("ctol"))
        call = _traced(for_covariance, result.x, misfit, constraints)
        outcome = result.x, result.fun, result.status, result._runaway, points, bounds, is_absolute
        limits = call.options.constraints, result.multipliers
        errors, covariance, chi2, dof, notes, culprit = compiled(
            _uncertainty, call.f, *outcome, *limits
        )
        result = with_others(dataclasses.replace(result, _runaway=culprit), None)
        labels = parameters.labels(start, names)
        fit = Fit(result.x, errors, covariance, chi2, dof, result, notes, labels)
        return (*fit._pair(), *details(fit, misfit)) if wants_details else fit


def _read_parameters(p0: Any, starts: Any, bounds: Any, names: tuple[str, ...]) -> tuple[Any, ...]:
    """The first start, all starts or None, and the bounds or None."""
    if starts is None:
        start = parameters.read_start(p0, names)
    else:
        starts = parameters.read_starts(starts, p0)
        start = jax.tree.map(lambda rows: rows[0], starts)
    if bounds is None:
        return start, starts, None
    has_start = p0 is not None or starts is not None
    bounds = parameters.read_bounds(bounds, start, names, has_start)
    if is_concrete(bounds) and all(np.isinf(side).all() for side in jax.tree.leaves(bounds)):
        return start, starts, None  # SciPy's way to write that there are none
    return start if has_start else parameters.start_within(*bounds), starts, bounds


def _check_counts(data: Data) -> None:
    if data.sigma is not None:
        raise ValueError("With loss='poisson' the model gives the variance. Leave out `sigma`.")
    if is_concrete(data.y) and np.any(data.y < 0):
        raise ValueError(
            "With loss='poisson', `ydata` must be counts, and some are negative. Put a background "
            "into the model rather than subtract it."
        )


def _count_points(data: Data, start: Any, bounds: Any, may_be_short: bool) -> tuple[Any, Any]:
    """How many points are used, and whether they are enough. Raises if it is known they are not."""
    size = data.y.size  # symbolic, in an export
    points = np.int32(size) if isinstance(size, int) else jnp.asarray(size).astype(jnp.int32)
    points = points if data.keep is None else data.keep.sum(dtype=np.int32)
    free = sum(leaf.size for leaf in jax.tree.leaves(start))
    if bounds is not None:
        fixed = jax.tree.map(lambda low, high: (low == high).sum(dtype=np.int32), *bounds)
        free -= sum(jax.tree.leaves(fixed))
    if not is_concrete((points, free)):
        return points, points >= free
    if points < (min(free, 1) if may_be_short else free):
        raise WrongCall(
            f"There are fewer points than parameters: {points} usable in `ydata`, for {free}. "
            "Add data, or fix parameters with equal bounds."
        )
    return points, True


def _of_parameters(given: Any) -> list[Constraint]:
    """The constraints, as functions that ignore our `args`."""
    return [
        Constraint(lambda params, _, fun=fun: fun(params), lower, upper)
        for fun, lower, upper in zip(*checked_constraints(given) or (), strict=True)
    ]


def _traced(
    function: Callable[..., Any], params: Any, misfit: Misfit, constraints: Any = None
) -> Call:
    options = Options(has_aux=True, constraints=checked_constraints(constraints))
    return traced_call(function, params, None, (misfit,), options, Goal.LEAST_SQUARES)


def _solve(misfit: Misfit, bounds: Any, options: dict[str, Any], share: Any, start: Any) -> Result:
    for name in ("hessian", "preconditioner"):
        if callable(given := options.get(name)):  # it knows nothing of our `args`
            options = options | {name: lambda x, v, _, given=given: given(x, v)}
    options = options | {"has_aux": True, "bounds": bounds}
    # A start on a pole of the slope stays where it is, so that the message can name the data point.
    result = of_residuals(Goal.LEAST_SQUARES, under_loss, start, misfit, None, options, False)
    may_be_stalled = not is_concrete(result.status) or int(result.status) == Status.STALLED
    may_be_stalled &= not options["constraints"]  # the search along a kink would leave them
    if not may_be_stalled or (
        share is None and not _traced(predict, start, misfit).f.code.may_have_kinks
    ):
        # Text in the aux could not leave the `vmap` over starts.
        return dataclasses.replace(result, aux=hide_static(result.aux, lambda a: not is_traced(a)))
    program = _traced(under_loss, result.x, misfit).f
    outcome = result.x, dataclasses.replace(result, aux=None), bounds
    return compiled(settled, program, *outcome, 0.0 if share is None else share)


def _active_constraints(
    constraints: Any, multipliers: Any, layout: Layout, x: Array
) -> tuple[Array, Array]:
    """The gradients of all the constraints, and which are equalities or have a multiplier."""
    program, *sides = constraints
    rows = Layout(program.output)
    values = guarded(lambda x: rows.flatten(program(layout.unflatten(x))), keeping_zeros)
    lower, upper = flat_box(sides, rows)
    is_active = (rows.flatten(multipliers) != 0) | (lower == upper)
    return jacobian_columns(values, x).astype(x.dtype), is_active


@keeping_shardings
def _uncertainty(
    linearized: Callable[..., Any],
    params: Any,
    fun: Array,
    status: Array,
    runaway: Array,
    points: Array,
    bounds: Any,
    is_absolute: bool,
    constraints: Any,
    multipliers: Any,
) -> tuple[Any, ...]:
    """The errors, covariance, χ², dof and notes, and `runaway` or the first point not finite."""
    layout, chi2 = Layout(params), 2 * fun
    # Where no step makes progress SciPy reports errors too, as at a jump of the model.
    has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
    x = layout.flatten(params)
    lower, upper = (-jnp.inf, jnp.inf) if bounds is None else map(layout.flatten, bounds)
    is_free = jnp.broadcast_to(lower < upper, x.shape)
    is_on_bound = (x <= lower) | (x >= upper)

    def inverted() -> tuple[Array, ...]:
        # A fixed parameter may sit where its slope is not finite, which must spoil no other column.
        scaling = exact if bounds is None else keeping_zeros
        rows = guarded(lambda x: linearized(layout.unflatten(x))[0][0], scaling)
        columns = jacobian_columns(rows, x)
        (values,), weights = linearized(params)
        columns = jnp.where(is_free[:, None], columns * weights[None], 0)
        # Values come first: if one is not finite, it is the cause of the rest.
        is_bad = ~jnp.isfinite(values * weights)
        is_bad |= ~jnp.any(is_bad) & ~jnp.all(jnp.isfinite(columns), axis=0)
        is_steep = is_on_bound & ~jnp.all(jnp.isfinite(columns), axis=1)
        columns = jnp.where(is_steep[:, None], 0, columns)
        if constraints is None:
            inversion = invert(columns)
        else:
            gradients, is_active = _active_constraints(constraints, multipliers, layout, x)
            inversion = invert_within(columns, gradients, is_active, is_free & ~is_steep)
        return *inversion, is_steep, jnp.where(jnp.any(is_bad), jnp.argmax(is_bad), -1)

    traced = trace(inverted)
    in_step = traced.has_effects or may_be_sharded()
    call = traced.call if in_step else in_blocks_under_vmap(traced.call, BLOCK)
    inverse, is_open, rank, is_steep, bad_point = call(traced.constants)
    is_open &= is_free & ~is_steep
    dof = points - rank

    unknown = is_open[:, None] | is_open[None]
    if not is_absolute:
        inverse *= chi2 / jnp.maximum(dof, 1).astype(x.dtype)
        unknown |= dof <= 0  # a curve through every point says nothing of their scatter
    is_defined = has_ended & ~is_steep[:, None] & ~is_steep[None]
    covariance = jnp.where(is_defined, jnp.where(unknown, jnp.inf, inverse), jnp.nan)
    covariance = jnp.where(is_free[:, None] & is_free[None], covariance, 0)
    notes = jnp.where(is_on_bound, ON_BOUND, FREE)
    notes = jnp.where(is_free, jnp.where(is_open & has_ended, UNDETERMINED, notes), FIXED)
    errors = layout.unflatten(deviations(jnp.diagonal(covariance)))
    culprit = jnp.where(status == int(Status.NONFINITE), bad_point.astype(jnp.int32), runaway)
    return errors, covariance, chi2, dof, notes.astype(jnp.int8), culprit
