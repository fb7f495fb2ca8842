"""`curve_fit`: from a model and data to `least_squares`, and from its result to a `Fit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._entry.multistart import best_run
from jmfrtr._entry.uncertainty import diagonal_roots
from jmfrtr._fitting import losses, parameters
from jmfrtr._fitting.arrays import is_concrete
from jmfrtr._fitting.covariance import invert, jacobian_columns
from jmfrtr._fitting.data import Data, noise_factor, on_device, read_data, with_stand_ins
from jmfrtr._fitting.fit import FIXED, FREE, ON_BOUND, UNDETERMINED, Fit
from jmfrtr._fitting.misfit import Misfit, for_covariance, predict, residuals
from jmfrtr._method import Method
from jmfrtr._plumbing.loops import in_blocks_under_vmap
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.objective import trace
from jmfrtr._problem.options import Options, refuse_constraints
from jmfrtr._problem.singularities import guarded
from jmfrtr._problem.slopes import exact, keeping_zeros
from jmfrtr._result import Result
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.sharding import keeping_shardings, may_be_sharded
from jmfrtr._tracing.variables import Layout

BLOCK = 64  # fits whose Jacobians a batch holds at once

_SCIPY_ONLY = {
    "method": "Leave it out: one method serves with and without bounds.",
    "maxfev max_nfev": "Write `maxiter`.",
    "ftol xtol": "Leave it out to reach the working precision, or write `gtol` to stop sooner.",
    "jac col_deriv diff_step epsfcn workers": "Leave it out: JAX differentiates the model exactly.",
    "x_scale diag": "Leave it out: the parameters are scaled automatically.",
    "factor": "Write `radius` to limit the first step.",
    "tr_solver tr_options jac_sparsity": "Leave it out: the solver picks its own linear algebra.",
    "full_output": "Leave it out, and read `fit.result` and `fit.chi2`.",
    "check_finite": "Leave it out. To skip missing points, write nan_policy='omit'.",
    "verbose": "Write `progress=True`, or print the fit.",
    "args kwargs": "Let the model close over its other arguments, or put them in `xdata`.",
}


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    bounds: Any = None,
    starts: Any = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Works eagerly and under `jit`, `vmap`, `grad` and `jvp`, in JAX's default precision. A wrong
    call raises; a numerical failure does not, and is reported in `fit.success`.

    Args:
        model: Written in `jax.numpy`. Returns an array of `ydata`'s shape.
        xdata: An array, list, pandas column or pytree. A DataFrame becomes a dict of columns.
        ydata: Of any shape. The masked points of a masked array are left out.
        p0: The start. With a dict, the call is `model(xdata, **params)`. None is ones, as many as
            the signature has, or a point within the bounds.
        sigma: The errors of `ydata`: a scalar, one for each point, or a covariance matrix.
        absolute_sigma: If False, the covariance is scaled by chi2 / dof.
        nan_policy: "omit" leaves out the points that hold a NaN. Otherwise they raise, or give
            `NONFINITE` if they are traced.
        loss: One of `least_squares`, or "poisson" for the likelihood of counts.
        f_scale: The residual, in units of `sigma`, at which a robust loss leaves the square.
        bounds: `(lower, upper)`, each a scalar or a list, or `{name: (lower, upper)}` for some of
            the names. Equal bounds fix a parameter.
        starts: Many starts, of which the best fit is kept: a row for each, or a dict of arrays.
            Names that the dict lacks are taken from `p0`.
        **options: Those of `least_squares`.

    Returns:
        A pytree with `params`, `errors`, `covariance`, `chi2`, `dof`, `success` and `result`. It
        unpacks to `(params, covariance)`, and prints as a table.

    Example:
        >>> def line(x, slope, offset):
        ...     return slope * x + offset
        >>> x, y = [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1]
        >>> fit = jmfrtr.curve_fit(line, x, y)
        >>> print(fit.params.round(2), fit.errors.round(2))
        [2. 1.] [0.06 0.12]
    """
    checks.function("model", model)
    checks.flag("absolute_sigma", absolute_sigma)
    losses.check_loss(loss, f_scale, "poisson")
    _refuse_scipy_keywords(options)
    refuse_constraints("curve_fit", options)
    data = read_data(xdata, ydata, sigma, nan_policy)
    if is_poisson := loss == "poisson":
        _check_counts(data)

    names = parameters.signature_names(model)
    if starts is None:
        start = parameters.read_start(p0, names)
    else:
        starts = parameters.read_starts(starts, p0)
        start = jax.tree.map(lambda rows: rows[0], starts)
    if bounds is not None:
        bounds = parameters.read_bounds(bounds, start, names)
        start = parameters.start_within(*bounds) if p0 is None and starts is None else start
    points, has_enough = _count_points(data, start, bounds)
    data, start = on_device((data, start))
    factor = None if sigma is None else noise_factor(data.sigma, data.keep)
    has_aux = options.pop("has_aux", False)
    checks.flag("has_aux", has_aux)
    misfit = Misfit(model, bool(has_aux), data, factor, has_enough, loss, f_scale)
    if data.keep is not None:
        undefined = ~jnp.isfinite(predict(start, misfit)[0])
        misfit = misfit._replace(data=with_stand_ins(data, undefined))

    solve = functools.partial(_solve, misfit, options | {"bounds": bounds})
    result = solve(start) if starts is None else best_run(jax.vmap(solve)(on_device(starts)))
    program, _ = trace_functions(
        for_covariance, result.x, None, (misfit,), Options(has_aux=True), residuals=True
    )
    chi2 = 2 * result.fun
    is_absolute = bool(absolute_sigma) or is_poisson
    errors, covariance, dof, notes = compiled(
        _uncertainty, program, result.x, chi2, result.success, points, bounds, is_absolute
    )
    labels = parameters.labels(start, names)
    return Fit(result.x, errors, covariance, chi2, dof, result, notes, labels)


def _refuse_scipy_keywords(options: dict[str, Any]) -> None:
    for names, advice in _SCIPY_ONLY.items():
        for name in options.keys() & names.split():
            if not (name == "method" and isinstance(options[name], Method)):
                raise TypeError(f"SciPy's `{name}` means nothing here. {advice}")


def _check_counts(data: Data) -> None:
    if data.sigma is not None:
        raise ValueError("With loss='poisson' the model gives the variance. Leave out `sigma`.")
    if is_concrete(data.y) and np.any(data.y < 0):
        raise ValueError(
            "With loss='poisson', `ydata` must be counts, and some are negative. Put a background "
            "into the model rather than subtract it."
        )


def _count_points(data: Data, start: Any, bounds: Any) -> tuple[Any, Any]:
    """How many points are used, and whether they are enough. Raises if it is known they are not."""
    points = np.int32(data.y.size) if data.keep is None else data.keep.sum(dtype=np.int32)
    free = sum(leaf.size for leaf in jax.tree.leaves(start))
    if bounds is not None:
        fixed = jax.tree.map(lambda low, high: (low == high).sum(dtype=np.int32), *bounds)
        free -= sum(jax.tree.leaves(fixed))
    if not is_concrete((points, free)):
        return points, points >= free
    if points < free:
        raise ValueError(
            f"There are fewer points than parameters: {points} usable in `ydata`, for {free}. "
            "Add data, or fix parameters with equal bounds."
        )
    return points, True


def _solve(misfit: Misfit, options: dict[str, Any], start: Any) -> Result:
    for name in ("hessian", "preconditioner"):
        if callable(given := options.get(name)):  # it knows nothing of our `args`
            options = options | {name: lambda x, v, _, given=given: given(x, v)}
    if misfit.loss != "poisson":
        options = options | {"loss": misfit.loss, "f_scale": misfit.f_scale}
    return losses.least_squares(residuals, start, misfit, has_aux=True, **options)


@keeping_shardings
def _uncertainty(
    linearized: Callable[..., Any],
    params: Any,
    chi2: Array,
    success: Array,
    points: Array,
    bounds: Any,
    is_absolute: bool,
) -> tuple[Any, Array, Array, Array]:
    layout = Layout(params)
    x = layout.flatten(params)
    lower, upper = (-jnp.inf, jnp.inf) if bounds is None else map(layout.flatten, bounds)
    is_free = jnp.broadcast_to(lower < upper, x.shape)

    def inverted() -> tuple[Array, Array, Array]:
        # A fixed parameter may sit where its slope is not finite, which must spoil no other column.
        scaling = exact if bounds is None else keeping_zeros
        rows = guarded(lambda x: linearized(layout.unflatten(x))[0][0], scaling)
        columns = jacobian_columns(rows, x)
        weights = linearized(params)[1]
        return invert(jnp.where(is_free[:, None], columns * weights[None], 0))

    traced = trace(inverted)
    in_step = traced.has_effects or may_be_sharded()
    call = traced.call if in_step else in_blocks_under_vmap(traced.call, BLOCK)
    inverse, is_open, rank = call(traced.constants)
    is_open &= is_free
    dof = points - rank

    unknown = is_open[:, None] | is_open[None]
    if not is_absolute:
        inverse *= chi2 / jnp.maximum(dof, 1).astype(x.dtype)
        unknown |= dof <= 0  # a curve through every point says nothing of their scatter
    covariance = jnp.where(success, jnp.where(unknown, jnp.inf, inverse), jnp.nan)
    covariance = jnp.where(is_free[:, None] & is_free[None], covariance, 0)
    notes = jnp.where((x <= lower) | (x >= upper), ON_BOUND, FREE)
    notes = jnp.where(is_free, jnp.where(is_open & success, UNDETERMINED, notes), FIXED)
    return layout.unflatten(diagonal_roots(covariance)), covariance, dof, notes.astype(jnp.int8)
