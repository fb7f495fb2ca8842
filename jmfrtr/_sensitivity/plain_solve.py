"""One solve with a regular Hessian by conjugate gradients, which estimate their own error."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration.stopping import regular_condition
from jmfrtr._core.step.conjugate_gradients import conjugate_gradients, from_zero
from jmfrtr._core.step.lanczos import Operator
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, largest, nonzero
from jmfrtr._sensitivity.conjugate_residuals import System, most_products
from jmfrtr._sensitivity.iterative_solve import MAX_ERROR

TOLERANCE = 1e-13  # a larger residual could hide a large error along a soft direction
MISS = 1e-5  # the residual of a probe, and so about its chance of overlooking a direction
MOST_PROBING = 100  # products
ACCURATE = 1e-4  # the relative error in x up to which a derivative needs no better point
# Beside a valley of minimizers, the Hessian has a false curvature of about ‖∇f‖/‖x‖.
FALSE_CURVATURE = 10  # in those units
SOFT = 0.01  # of the largest curvature


def is_regular(product: LinearMap, probe: Array, point: Array, gradient: Array) -> Array:
    """Whether the Hessian is well conditioned, and the point so accurate that it needs no polish.

    A solve for the pseudo-random `probe` cannot converge without meeting the least curvature.
    """
    operator = Operator(product)
    start = from_zero(operator, probe, jnp.any(probe != 0))
    end = conjugate_gradients(operator, start, jnp.inf, MISS, MOST_PROBING)
    is_definite = (end.residual_squared <= MISS**2) & (end.products > 0)
    is_definite &= regular_condition(point) * end.least > end.largest
    error = gradient / end.least
    return is_definite & (dot(error, error) <= ACCURATE**2 * dot(point, point))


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
