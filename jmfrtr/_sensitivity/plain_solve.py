"""One solve with a regular Hessian by conjugate gradients, which estimate their own error."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.step.conjugate_gradients import conjugate_gradients, from_zero
from jmfrtr._core.step.lanczos import Operator
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, largest, nonzero
from jmfrtr._sensitivity.conjugate_residuals import System, most_products
from jmfrtr._sensitivity.iterative_solve import MAX_ERROR

TOLERANCE = 1e-13  # a larger residual could hide a large error along a soft direction
# Beside a valley of minimizers, the Hessian has a false curvature of about ‖∇f‖/‖x‖.
FALSE_CURVATURE = 10  # in those units
SOFT = 0.01  # of the largest curvature


def solve_regular(product: LinearMap, b: Array) -> Array:
    """For a Hessian that has proved well conditioned."""
    return _solved(Operator(product), b, 0.0)


def solve_once(
    start: Array,
    converged: Array,
    product: LinearMap,
    precondition: LinearMap | None,
    point: Array,
    gradient: Array,
    b: Array,
) -> Array:
    """For any Hessian. A point that only the iteration limit ended at is taken as it is."""
    system = System(product, precondition or (lambda v: v), jnp.ones((), b.dtype))
    size = jnp.abs(point) + 0.01 * jnp.abs(start)  # a minimizer at zero has no size of its own
    false = jnp.where(converged, FALSE_CURVATURE * system.inexactness(size, gradient), 0)
    return _solved(Operator(product, precondition), b, false)


def _solved(operator: Operator, b: Array, false_curvature: Array | float) -> Array:
    """x with Hx = b, or NaN unless the residual and the least curvature show it to be right."""
    size = largest(b)
    start = from_zero(operator, b / nonzero(size), size > 0)
    tolerance = max(epsilon(b), TOLERANCE) * jnp.sqrt(start.residual_squared)
    end = conjugate_gradients(operator, start, None, tolerance, most_products(b))
    r = start.residual - operator.product(end.step)
    miss = dot(r, r if operator.precondition is None else operator.precondition(r))
    is_right = jnp.sqrt(miss) <= MAX_ERROR * end.least * jnp.sqrt(end.step_squared)
    is_right &= (end.residual_squared <= tolerance**2) & (end.least > epsilon(b) * end.largest)
    is_right &= end.least >= jnp.minimum(false_curvature, SOFT * end.largest)
    return jnp.where(is_right | (size == 0), size * end.step, jnp.nan)
