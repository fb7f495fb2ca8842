"""The inverse Hessian and standard errors, for f a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr import _checks as checks
from jmfrtr._algebra.products import matmul
from jmfrtr._constrained.tangents import within_constraints
from jmfrtr._constrained.task import make_task
from jmfrtr._plumbing.sharding import keeping_shardings
from jmfrtr._plumbing.vectors import largest, typical_size, unit_vectors
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import make_problem
from jmfrtr._problem.structure import with_structure
from jmfrtr._sparse.definite import inverse_diagonal
from jmfrtr._sparse.sparsity import formed
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import join_variables, split_variables

MAX_INVERTED = 10_000
ALWAYS_DENSE = 2000  # variables; up to here, looking for structure would take longer than it saves


def inverse_hessian(
    f: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, constraints: Any = ()
) -> Array:
    """The dense inverse of the Hessian of `f(x, *args)`, in `ravel_pytree` order.

    It is NaN unless the Hessian is positive definite, and on a unit diagonal has a condition number
    under 0.02/ε, for the rounding unit ε.

    Args:
        f: A negative log-likelihood, or half a χ².
        x: Its minimizer, of at most 10000 real numbers.
        args: As for `minimize`.
        bounds: As for `minimize`. The inverse is taken over the variables that no bound fixes or
            holds against the gradient, and is zero for the others.
        constraints: As for `minimize`. The Hessian is then the Lagrangian's, along the constraints
            that are within √ε of their terms from a limit (10⁻⁵ in float32). Every bound that x
            touches then holds its variable.

    Examples:
        >>> def f(x):
        ...     return 0.5 * jnp.sum((x / jnp.array([2.0, 3.0])) ** 2)
        >>> print(jnp.diag(jmfrtr.inverse_hessian(f, jnp.zeros(2))).round(3))
        [4. 9.]
    """
    call, numbers, _ = traced_likelihood(f, x, args, bounds, constraints)
    check_dense_size(call)
    return compiled(_inverse_hessian, call, numbers)


def standard_errors(
    f: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, constraints: Any = ()
) -> Any:
    """The square roots of the diagonal of `inverse_hessian`, shaped like `x`.

    The arguments are the same. For a sparse problem of over 2000 variables without constraints, the
    errors come from its factors, so there is no limit on the size.

    Examples:
        >>> def f(x):
        ...     return 0.5 * jnp.sum((x / jnp.array([2.0, 3.0])) ** 2)
        >>> print(jmfrtr.standard_errors(f, jnp.zeros(2)).round(3))
        [2. 3.]
    """
    call, numbers, others = traced_likelihood(f, x, args, bounds, constraints)
    if call.options.constraints is None and call.layout.size > ALWAYS_DENSE:
        call = with_structure(call.with_options(sparsity="auto"), numbers)
    if call.options.sparsity is None:
        check_dense_size(call)
    return join_variables(compiled(_standard_errors, call, numbers), others)


def traced_likelihood(
    f: Callable[..., Any],
    x: Any,
    args: Any,
    bounds: Any,
    constraints: Any,
    axes: frozenset[Any] = frozenset(),
) -> tuple[Call, Any, Any]:
    """The call, the numbers of x, and its other leaves."""
    checks.function("f", f)
    numbers, others = split_variables(x, "x")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(numbers))):
        raise TypeError("`x` has a complex leaf. Write f in its real and imaginary parts.")
    options = Options(bounds=bounds, constraints=checked_constraints(constraints))
    return traced_call(f, numbers, others, args, options, axes=axes), numbers, others


def check_dense_size(call: Call) -> None:
    if (size := call.layout.size) > MAX_INVERTED:
        raise ValueError(
            f"`x` has {size} variables, and the limit for a dense inverse Hessian is "
            f"{MAX_INVERTED}. Pass a function of just the parameters of interest."
        )


@keeping_shardings
def _standard_errors(call: Call, numbers: Any) -> Any:
    if (sparsity := call.options.sparsity) is None:
        return call.layout.unflatten(deviations(jnp.diagonal(_inverse(call, numbers))))
    problem = make_problem(call, numbers)
    x = problem.x0
    model = problem.regular_model(typical_size(largest(x)), x)
    entries, is_faithful = formed(sparsity, model.product, jnp.ones_like(x))
    variances = inverse_diagonal(sparsity, entries, ~problem.held(x, model.gradient))
    is_valid = jnp.isfinite(model.value) & problem.is_valid() & is_faithful
    return problem.layout.unflatten(deviations(jnp.where(is_valid, variances, jnp.nan)))


def deviations(variances: Array) -> Array:
    """With a derivative of zero, not NaN, where a variance is zero."""
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


def _inverse(call: Call, numbers: Any) -> Array:
    problem, options = make_problem(call, numbers), call.options
    x, identity = problem.x0, unit_vectors(problem.x0)
    size = typical_size(largest(x))
    model = problem.model(size, x)
    hessian = lax.map(model.product, identity)
    held = problem.held(x, model.gradient)
    if options.constraints is not None and problem.box is not None:
        held = problem.box.touches(x)  # a constraint may press where f does not
    free = ~held[:, None] & ~held[None]
    if problem.box is not None:
        # An infinite curvature on a bound, as of x^1.5 at 0, spreads NaN through every product.
        regular = problem.regular_model(size, x).product
        hessian = jnp.where(jnp.any(held), lax.map(regular, identity), hessian)
    hessian, is_valid = jnp.where(free, hessian, identity), problem.is_valid()
    if options.constraints is not None:
        task = make_task(problem, options)
        tangents, hessian = within_constraints(task, x, model.gradient, hessian, ~held)
        free = tangents.is_independent[:, None] & tangents.is_independent[None]
        hessian, is_valid = jnp.where(free, hessian, identity), task.is_valid()

    # On a unit diagonal, the condition number does not depend on the units of the parameters.
    scale = lax.rsqrt(jnp.diagonal(hessian))
    scaled = scale[:, None] * (0.5 * hessian + 0.5 * hessian.T) * scale[None]
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(scaled), True), identity)
    condition = jnp.linalg.norm(scaled, 1) * jnp.linalg.norm(inverse, 1)
    accuracy = jnp.max(problem.layout.precision()) ** (
        2 / 3 if problem.mode == "differences" else 1
    )
    trusted = condition * accuracy < 0.02
    inverse = scale[:, None] * (0.5 * inverse + 0.5 * inverse.T) * scale[None]
    inverse = jnp.where(free, jnp.where(trusted, inverse, jnp.nan), 0)
    if options.constraints is not None:
        inverse = matmul(tangents.directions.T, matmul(inverse, tangents.directions))
    return jnp.where(jnp.isfinite(model.value) & is_valid, inverse, jnp.nan)


_inverse_hessian = keeping_shardings(_inverse)
