"""The inverse Hessian and standard errors, for f a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr import _checks as checks
from jmfrtr._constrained.tangents import within_constraints
from jmfrtr._constrained.task import make_task
from jmfrtr._entry.sparsity import with_sparsity
from jmfrtr._plumbing.vectors import largest, matmul, typical_size
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.options import Options, as_args, with_bounds_for
from jmfrtr._problem.problem import make_problem
from jmfrtr._sparse.definite import inverse_diagonal
from jmfrtr._sparse.sparsity import formed
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.program import Program
from jmfrtr._tracing.sharding import keeping_shardings
from jmfrtr._tracing.variables import Layout, join_variables, split_variables

MAX_DENSE_SIZE = 10_000
ALWAYS_DENSE = 2000  # variables; up to here, looking for structure would take longer than it saves


def inverse_hessian(
    f: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, constraints: Any = ()
) -> Array:
    """The dense inverse of the Hessian of `f(x, *args)`, in `ravel_pytree` order.

    With `bounds`, as for `minimize`, it is taken over the variables that no bound holds, and is
    zero for the others. With `constraints`, it is that of the Lagrangian's Hessian along those that
    are on a limit at x. NaN unless the Hessian is positive definite by more than its rounding
    error.

    Example:
        >>> def f(x):
        ...     return 0.5 * jnp.sum((x / jnp.array([2.0, 3.0])) ** 2)
        >>> print(jnp.diag(jmfrtr.inverse_hessian(f, jnp.zeros(2))).round(3))
        [4. 9.]
    """
    f, numbers, _, options = traced_likelihood(f, x, args, bounds, constraints)
    check_dense_size(numbers)
    return compiled(_inverse_hessian, f, numbers, options)


def standard_errors(
    f: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None, constraints: Any = ()
) -> Any:
    """The square roots of the diagonal of `inverse_hessian`, shaped like `x`.

    Those of a large sparse problem without constraints come from its factors, with no inverse.

    Example:
        >>> def f(x):
        ...     return 0.5 * jnp.sum((x / jnp.array([2.0, 3.0])) ** 2)
        >>> print(jmfrtr.standard_errors(f, jnp.zeros(2)).round(3))
        [2. 3.]
    """
    f, numbers, others, options = traced_likelihood(f, x, args, bounds, constraints)
    if options.constraints is None and Layout(numbers).size > ALWAYS_DENSE:
        options = with_sparsity(f, numbers, options._replace(sparsity="auto"))
    if options.sparsity is None:
        check_dense_size(numbers)
    return join_variables(compiled(_standard_errors, f, numbers, options), others)


def traced_likelihood(
    f: Callable[..., Any],
    x: Any,
    args: Any,
    bounds: Any,
    constraints: Any,
    axes: frozenset[Any] = frozenset(),
) -> tuple[Program, Any, Any, Options]:
    """The checked call: f's program, the numbers of x, its other leaves, and the options."""
    checks.function("f", f)
    numbers, others = split_variables(x, "x")
    layout = Layout(numbers)
    if any(layout.is_complex):
        raise TypeError("`x` has a complex leaf. Write f in its real and imaginary parts.")
    options = Options(bounds=bounds, constraints=checked_constraints(constraints))
    options = with_bounds_for(numbers, options)
    f, options = trace_functions(f, numbers, others, as_args(args), options, axes=axes)
    return f, numbers, others, options


def check_dense_size(numbers: Any) -> None:
    if (size := Layout(numbers).size) > MAX_DENSE_SIZE:
        raise ValueError(
            f"`x` has {size} variables, and the limit for a dense inverse Hessian is "
            f"{MAX_DENSE_SIZE}. Pass a function of just the parameters of interest."
        )


@keeping_shardings
def _standard_errors(f: Callable[..., Any], numbers: Any, options: Options) -> Any:
    if options.sparsity is None:
        return Layout(numbers).unflatten(deviations(jnp.diagonal(_inverse(f, numbers, options))))
    problem = make_problem(f, numbers, options)
    x = problem.layout.flatten(numbers)
    model = problem.regular_model(typical_size(largest(x)), x)
    entries, is_faithful = formed(options.sparsity, model.product, jnp.ones_like(x))
    variances = inverse_diagonal(options.sparsity, entries, ~problem.held(x, model.gradient))
    is_valid = jnp.isfinite(model.value) & problem.is_valid() & is_faithful
    return problem.layout.unflatten(deviations(jnp.where(is_valid, variances, jnp.nan)))


def deviations(variances: Array) -> Array:
    """With a derivative of zero, not NaN, where a variance is zero."""
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


def _inverse(f: Callable[..., Any], numbers: Any, options: Options) -> Array:
    problem = make_problem(f, numbers, options)
    x = problem.layout.flatten(numbers)
    identity = jnp.eye(x.size, dtype=x.dtype)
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
