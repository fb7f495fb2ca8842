"""The inverse Hessian and standard errors, for f a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr import _checks as checks
from jmfrtr._carry.progress import typical_size
from jmfrtr._plumbing.vectors import largest
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.options import Options, as_args
from jmfrtr._problem.problem import make_problem
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.sharding import keeping_shardings
from jmfrtr._tracing.variables import Layout, join_variables, split_variables

MAX_DENSE_SIZE = 10_000


def inverse_hessian(f: Callable[..., Any], x: Any, args: Any = ()) -> Array:
    """The dense inverse of the Hessian of `f(x, *args)`, in `ravel_pytree` order.

    All NaN unless the Hessian is positive definite by more than its rounding error.
    """
    return _dense(_inverse_hessian, f, x, args)[0]


def standard_errors(f: Callable[..., Any], x: Any, args: Any = ()) -> Any:
    """The square roots of the diagonal of `inverse_hessian`, shaped like `x`."""
    return join_variables(*_dense(_standard_errors, f, x, args))


def _dense(
    routine: Callable[..., Any], f: Callable[..., Any], x: Any, args: Any
) -> tuple[Any, Any]:
    checks.function("f", f)
    numbers, others = split_variables(x, "x")
    layout = Layout(numbers)
    if layout.size > MAX_DENSE_SIZE:
        raise ValueError(
            f"`x` has {layout.size} variables, and the limit for a dense inverse Hessian is "
            f"{MAX_DENSE_SIZE}. Pass a function of just the parameters of interest."
        )
    if any(layout.is_complex):
        raise TypeError("`x` has a complex leaf. Write f in its real and imaginary parts.")
    f, options = trace_functions(f, numbers, others, as_args(args), Options())
    return compiled(routine, f, numbers, options), others


@keeping_shardings
def _standard_errors(f: Callable[..., Any], numbers: Any, options: Options) -> Any:
    return Layout(numbers).unflatten(jnp.sqrt(jnp.diagonal(_inverse(f, numbers, options))))


def _inverse(f: Callable[..., Any], numbers: Any, options: Options) -> Array:
    problem = make_problem(f, numbers, options)
    x = problem.layout.flatten(numbers)
    identity = jnp.eye(x.size, dtype=x.dtype)
    model = problem.model(typical_size(largest(x)), x)
    hessian = lax.map(model.product, identity)

    # On a unit diagonal, the condition number does not depend on the units of the parameters.
    scale = lax.rsqrt(jnp.diagonal(hessian))
    scaled = scale[:, None] * (0.5 * hessian + 0.5 * hessian.T) * scale[None]
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(scaled), True), identity)
    condition = jnp.linalg.norm(scaled, 1) * jnp.linalg.norm(inverse, 1)
    accuracy = jnp.max(problem.layout.precision()) ** (
        2 / 3 if problem.mode == "differences" else 1
    )
    trusted = (condition * accuracy < 0.02) & jnp.isfinite(model.value)
    return jnp.where(
        trusted, scale[:, None] * (0.5 * inverse + 0.5 * inverse.T) * scale[None], jnp.nan
    )


_inverse_hessian = keeping_shardings(_inverse)
