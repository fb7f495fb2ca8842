"""Losses other than the square, each as new residuals whose half squared norm is the loss.

So the Gauss-Newton model serves them all, and stays semidefinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._entry.minimize import of_residuals
from jmfrtr._problem.objective import Goal, checked_objective
from jmfrtr._result import Result


class Robust(NamedTuple):
    """One of SciPy's losses ρ(z), for z = (r / f_scale)²."""

    rho: Callable[[Array], Array]
    series: tuple[float, ...]  # of ρ(z)/z, which is 0/0 at a residual of zero
    radius: float  # up to this z, the series is exact to rounding
    curvature: Callable[[Array], Array]  # ρ' + 2zρ'', a point's weight in SciPy's covariance


ROBUST = {
    "soft_l1": Robust(
        lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
        (1, -1 / 4, 1 / 8, -5 / 64, 7 / 128),
        1e-3,
        lambda z: (1 + z) ** -1.5,
    ),
    "huber": Robust(lambda z: 2 * jnp.sqrt(z) - 1, (1,), 1, lambda z: (z <= 1).astype(z.dtype)),
    "cauchy": Robust(
        jnp.log1p, (1, -1 / 2, 1 / 3, -1 / 4, 1 / 5), 1e-3, lambda z: (1 - z) / (1 + z) ** 2
    ),
    "arctan": Robust(
        jnp.arctan,
        (1, 0, -1 / 3, 0, 1 / 5),
        1e-3,
        lambda z: (4 / (1 + z**2) - 3) / (1 + z**2),
    ),
}


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **options: Any,
) -> Result:
    """Minimize ½‖r‖² on the Gauss-Newton model, for `r = residuals(x, *args)` of any pytree shape.

    `Result.fun` is ½‖r‖², or with a loss ρ, ½ Σ f_scale²·ρ(z) for z = |r / f_scale|², which is
    SciPy's `cost`. `Result.jac` is its gradient. Up to 100 parameters, the default method is a
    cautious variant of `TUNED`.

    Args:
        residuals: Returns real or complex arrays, or `(arrays, aux)` with `has_aux`.
        x0: As for `minimize`.
        args: As for `minimize`.
        in_axes: If given, `residuals` is written for one sample, and this says where the samples
            lie in each of `args`, as for `jax.vmap`; x has no entry. Beyond 100 parameters the
            steps are then factored. An `aux` comes back with a row for each sample.
        loss: "linear", or one that gives outliers less and less weight: "soft_l1", with
            ρ = 2(√(1 + z) - 1); "huber", with z up to 1 and then 2√z - 1; "cauchy", with
            log(1 + z); or "arctan", with arctan z.
        f_scale: The size of residual at which a robust loss leaves the square.
        **options: Those of `minimize`.

    Examples:
        >>> result = jmfrtr.least_squares(lambda x: x - jnp.array([1.0, 2.0, 6.0]), 0.0)
        >>> print(f"{result.x:.3f} {result.fun:.3f}")
        3.000 7.000
    """
    checks.function("residuals", residuals)
    if loss == "poisson":
        raise ValueError("`loss='poisson'` needs the counts beside the model. Use `curve_fit`.")
    check_loss(loss, f_scale)
    if loss == "linear":
        return of_residuals(Goal.LEAST_SQUARES, residuals, x0, args, in_axes, options)
    has_aux = options.get("has_aux", False)

    def softened(x: Any, *args: Any) -> Any:
        arrays, aux = checked_objective(residuals, x, args, has_aux, Goal.LEAST_SQUARES)
        arrays = [soften(r, ROBUST[loss], f_scale) for r in arrays]
        return (arrays, aux) if has_aux else arrays

    return of_residuals(Goal.LEAST_SQUARES, softened, x0, args, in_axes, options)


def check_loss(loss: Any, f_scale: Any, *others: str) -> None:
    names = ("linear", *ROBUST, *others)
    if not (isinstance(loss, str) and loss in names):
        raise ValueError(f"`loss` must be one of {names}; got {loss!r}.")
    is_traced = isinstance(f_scale, jax.core.Tracer)
    if np.shape(f_scale) != () or not (is_traced or 0 < float(f_scale) < np.inf):
        raise ValueError(f"`f_scale` must be one positive and finite number; got {f_scale!r}.")


def _squared(r: Array, f_scale: ArrayLike) -> Array:
    square = jnp.real(r * jnp.conj(r))
    scale = jnp.asarray(f_scale, square.dtype)
    return square / jnp.where(scale > 0, scale, jnp.nan) ** 2


def soften(r: Array, loss: Robust, f_scale: ArrayLike) -> Array:
    z = _squared(r, f_scale)
    # Each side gets a z that is safe for it, or the unused one would make the derivative NaN.
    is_small = z <= loss.radius
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    ratio = jnp.where(is_small, _polynomial(loss.series, small), loss.rho(large) / large)
    return r * jnp.sqrt(ratio).astype(r.dtype)


def robust_weights(r: Array, loss: str, f_scale: ArrayLike) -> Array:
    """What SciPy multiplies the rows of the Jacobian by."""
    curvature = ROBUST[loss].curvature(_squared(r, f_scale))
    return jnp.sqrt(jnp.maximum(curvature, jnp.finfo(r.dtype).eps))


def deviance_residuals(mean: Array, counts: Array) -> Array:
    """±√(2(μ − y + y·log(y/μ))) for Poisson counts y of mean μ. NaN if either is negative."""
    is_empty = counts == 0
    mu, y = jnp.where(is_empty, 1, mean), jnp.where(is_empty, 1, counts)
    # Near μ = y the terms cancel. There log(μ/y) = 2·atanh(v) leaves a series with a factor of v².
    v = (mu - y) / (mu + y)
    is_near = jnp.abs(v) < 0.1
    w = jnp.where(is_near, v, 0)
    tail = _polynomial(tuple(1 / k for k in range(3, 17, 2)), w**2)
    near = mu + y - 2 * y * w * tail
    far = jnp.where(is_empty, mean + _floor(mean), mu - y - y * jnp.log(mu / y))
    factor = jnp.where(is_empty, 1, jnp.where(is_near, v, jnp.sign(v)))
    root = jnp.sqrt(2 * jnp.where(is_near & ~is_empty, near, far))
    return jnp.where((mean < 0) | (counts < 0), jnp.nan, factor * root)


def poisson_weights(mean: Array) -> Array:
    """Row weights 1/√μ, so that JᵀJ is the Poisson Fisher information."""
    return 1 / jnp.sqrt(mean + _floor(mean))


def _floor(mean: Array) -> float:
    """Keeps the slope of √μ finite at μ = 0. As a constant in the loss, it moves no minimizer."""
    return float(jnp.finfo(mean.dtype).eps) ** 0.75


def _polynomial(coefficients: tuple[float, ...], z: Array) -> Array:
    total = jnp.zeros_like(z)
    for coefficient in reversed(coefficients):
        total = total * z + coefficient
    return total
