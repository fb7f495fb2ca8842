"""The value, the gradient and Hessian products of the objective, in each `hessian=` mode."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._jaxprs import pushes_through_custom_vjp
from jmfrtr._loops import by_platform
from jmfrtr._plumbing.sharding import may_be_sharded
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, largest, nonzero, unit_vectors

EXACT_MODES = ("forward-over-reverse", "reverse-over-reverse", "forward-over-forward")
NAMED_MODES = (*EXACT_MODES, "differences")
LINEARIZED_MODES = (*EXACT_MODES[:2], "gauss-newton")  # their products read stored derivatives
MAX_DIRECT_JACOBIAN = 4000  # entries; so small a J is as cheap to multiply by as JᵀJ is to form
STRETCH = 2048  # rows of J

# x ↦ (value, aux), on flat vectors.
Function = Callable[[Array], tuple[Array, Any]]
# x ↦ (gradient, (value, aux)).
Gradient = Callable[[Array], tuple[Array, tuple[Array, Any]]]

# How JAX and its libraries word a missing derivative. It decides only how an error is reported.
_MISSING_DERIVATIVE = re.compile("differentia|autodiff|jvp|vjp|transpose rule|lineariz", re.I)


class Model(NamedTuple):
    """The quadratic model (2.1) at one point."""

    value: Array
    gradient: Array
    aux: Any
    product: LinearMap
    push: LinearMap | None = None  # v ↦ Jv, where B = JᵀJ


def forward_over_reverse(function: Function, x: Array) -> Model:
    gradient, product, (value, aux) = jax.linearize(in_reverse(function), x, has_aux=True)
    return Model(value, gradient, aux, product)


def reverse_over_reverse(function: Function, x: Array) -> Model:
    gradient_of: Callable[..., Any] = in_reverse(function)
    gradient, pullback, (value, aux) = jax.vjp(gradient_of, x, has_aux=True)
    return Model(value, gradient, aux, lambda v: pullback(v)[0])


def forward_gradient(function: Function, x: Array) -> Array:
    """In blocks, since `jacfwd` would form an n×n identity."""

    def partial(i: Array) -> Array:
        direction = jnp.zeros_like(x) + (jnp.arange(x.size) == i).astype(x.dtype)
        return jax.jvp(lambda y: function(y)[0], (x,), (direction,))[1].astype(x.dtype)

    return jax.lax.map(partial, jnp.arange(x.size), batch_size=min(x.size, 64))


def forward_over_forward(function: Function, x: Array) -> Model:
    gradient = functools.partial(forward_gradient, function)
    value, aux = function(x)
    return Model(value, gradient(x), aux, lambda v: jax.jvp(gradient, (x,), (v,))[1])


def in_reverse(function: Function) -> Gradient:
    return lambda x: jax.value_and_grad(function, has_aux=True)(x)[::-1]


def in_forward(function: Function) -> Gradient:
    return lambda x: (forward_gradient(function, x), function(x))


def stand_in(gradient_of: Gradient, product: Callable[[Array, Array], Array], x: Array) -> Model:
    gradient, (value, aux) = gradient_of(x)
    return Model(value, gradient, aux, functools.partial(product, x))


def difference_product(
    gradient_of: Gradient,
    precision: Array | float,
    bounds: tuple[Array, Array] | None,
    size: Array,
    x: Array,
    v: Array,
) -> Array:
    """A central difference of gradients, moved sideways where it would leave the box.

    `size` is the typical size of the variables that are near zero.
    """
    h = 1 / nonzero(largest(v / (precision ** (1 / 3) * jnp.maximum(jnp.abs(x), size))))
    if bounds is None:
        ends = x - h * v, x + h * v
    else:
        lower, upper = bounds
        h = jnp.minimum(h, 0.5 / largest(v / nonzero(upper - lower)))
        reach = jnp.abs(h * v)
        centre = jnp.clip(x, lower + reach, upper - reach)
        ends = jnp.clip(centre - h * v, lower, upper), jnp.clip(centre + h * v, lower, upper)
    gradients = jax.lax.map(lambda end: gradient_of(end)[0], jnp.stack(ends))
    return (gradients[1] - gradients[0]) / (2 * h)


def has_forward_mode(function: Function, x: Array) -> bool:
    def model(x: Array) -> Model:
        return Model(x, x, None, jax.linearize(function, x, has_aux=True)[1])

    return why_unsupported(model, x) is None


def linear_maps(function: Any, x: Any, is_forward: bool) -> tuple[Array, Any, Any, Any]:
    """The values, the aux, and the products with J and Jᵀ. A `custom_vjp` has no forward mode."""
    if is_forward:
        values, push, aux = jax.linearize(function, x, has_aux=True)
        return values, aux, push, lambda y: jax.linear_transpose(push, x)(y)[0]
    values, pull, aux = jax.vjp(function, x, has_aux=True)
    transposed = jax.linear_transpose(pull, values)
    return values, aux, lambda v: transposed((v,))[0], lambda y: pull(y)[0]


def gauss_newton(residuals: Function, is_forward: bool, x: Array) -> Model:
    """The model of ½‖r‖² with B = JᵀJ."""
    r, aux, push, pull = linear_maps(residuals, x, is_forward)
    return Model(
        0.5 * dot(r, r), pull(r), aux, lambda v: pull(push(v)), push if is_forward else None
    )


def second_derivative(residuals: Function, x: Array, v: Array) -> tuple[Array, Array]:
    """r, and its second derivative r_vv along v."""

    def along_v(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: residuals(x)[0], (x,), (v,))

    (r, _), (_, second) = jax.jvp(along_v, (x,), (v,))
    return r, jnp.where(jnp.isfinite(second), second, 0)


def residual_bending(residuals: Function, x: Array, v: Array) -> Array:
    """Jᵀr_vv."""
    return jax.vjp(lambda x: residuals(x)[0], x)[1](second_derivative(residuals, x, v)[1])[0]


def with_formed_matrix(push: LinearMap, like: Array) -> LinearMap:
    """v ↦ JᵀJv, from J formed once. The matrix JᵀJ serves only where it loses nothing."""
    identity = unit_vectors(like)
    # A long J is formed in pieces that fit the cache, unless its rows lie on several devices.
    is_long = jax.eval_shape(push, like).size > 4 * STRETCH and not may_be_sharded()
    columns = jax.lax.map(push, identity) if is_long else jax.vmap(push)(identity)
    columns = columns.astype(like.dtype)

    def by_columns(v: Array) -> Array:
        return matmul(columns, matmul(v, columns))

    if columns.size <= MAX_DIRECT_JACOBIAN:
        return by_columns
    matrix = by_platform(_gram_in_stretches, _gram, columns) if is_long else _gram(columns)
    # Rounding in JᵀJ hides a column that is nearly a sum of the others, as time stamps are.
    pivots = jnp.diagonal(jnp.linalg.cholesky(matrix)) ** 2 / jnp.diagonal(matrix)
    is_faithful = jnp.all(pivots > epsilon(like) ** 0.5)
    return lambda v: jax.lax.cond(is_faithful, lambda v: matmul(matrix, v), by_columns, v)


def _gram(columns: Array) -> Array:
    return matmul(columns, columns.T)


def _gram_in_stretches(columns: Array) -> Array:
    count = columns.shape[1] // STRETCH

    def add(i: Array, total: Array) -> Array:
        return total + _gram(jax.lax.dynamic_slice_in_dim(columns, i * STRETCH, STRETCH, 1))

    return jax.lax.fori_loop(0, count, add, _gram(columns[:, count * STRETCH :]))


EXACT_MODELS = dict(
    zip(
        EXACT_MODES, (forward_over_reverse, reverse_over_reverse, forward_over_forward), strict=True
    )
)


def names_a_derivative(error: Exception) -> bool:
    is_escape = isinstance(error, jax.errors.UnexpectedTracerError)  # from a rule that exists
    return not is_escape and bool(_MISSING_DERIVATIVE.search(str(error)))


def why_unsupported(build: Callable[[Array], Model], x: Array) -> Exception | None:
    """The error that this model meets, if any. f itself has been traced, so a derivative failed."""

    def use(x: Array) -> tuple[Array, Array]:
        model = build(x)
        return model.gradient, model.product(x)

    try:
        if pushes_through_custom_vjp(use, x):
            return TypeError("Forward-mode differentiation cannot pass through a custom_vjp.")
    except Exception as error:
        return error
    return None


def first_supported(builders: Iterable[Callable[[Array], Model]], x: Array) -> int | Exception:
    """The position of the first model that f supports, or else the first one's error."""
    errors = []
    for position, build in enumerate(builders):
        if (error := why_unsupported(build, x)) is None:
            return position
        errors.append(error)
    return errors[0]
