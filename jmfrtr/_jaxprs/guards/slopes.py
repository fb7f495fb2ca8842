"""The derivatives of an elementwise operation whose slopes may be infinite or NaN.

Autodiff multiplies each tangent by a slope. Where that is not finite even a tangent of zero gives
NaN, which sums then spread to every variable. A `Scaling` takes the place of that product.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jmfrtr._plumbing.sharding import vary, varying_axes

# (tangent, slope) ↦ their product.
Scaling = Callable[[Array, Array], Array]


def exact(tangent: Array, slope: Array) -> Array:
    """For gradients, in which 0·∞ may stand for any number, as it does for √x·√x at 0."""
    return tangent * slope


def dropping(tangent: Array, slope: Array) -> Array:
    """For the solver's curvature, which is still of use without its singular terms."""
    return tangent * jnp.where(jnp.isfinite(slope), slope, 0)


@jax.jit
def keeping_zeros(tangent: Array, slope: Array) -> Array:
    """For derivatives of a solution, which no input spoils unless it moves."""
    is_finite = jnp.isfinite(slope)
    return nan_unless(is_finite, tangent * jnp.where(is_finite, slope, 1))


def nan_unless(valid: Array, v: Array) -> Array:
    """v where it is valid or zero, and NaN elsewhere. Its transpose is the same map."""

    def poison(_: Any, b: Array) -> Array:
        return jnp.where(valid | (b == 0), b, jnp.nan)

    # A linear solve is the public way to a linear map with a transpose of one's own.
    return lax.custom_linear_solve(
        lambda b: b, vary(v, varying_axes(valid)), poison, symmetric=True
    )


def with_guarded_slopes(
    operation: Callable[..., Array],
    scalings: tuple[Scaling, ...],
    is_constant: Array | None,
    *operands: Any,
    broadcasts: bool,
) -> Array:
    """`operation(*operands)`, with a scaling for each order. The last serves all higher orders.

    Where the result `is_constant` nearby, its true derivatives are zero, and so a slope that is
    not finite counts as zero. `broadcasts` says whether an array may replace a scalar operand.
    """
    higher = scalings[1:] or scalings
    of_next_order = functools.partial(with_guarded_slopes, broadcasts=broadcasts)

    @jax.custom_jvp
    def guarded(is_constant: Array | None, operands: tuple[Any, ...]) -> Array:
        # JAX 0.10 drops the rule when it differentiates a scan twice, and then reads this body.
        operands = tuple(
            _held(is_constant, a) if broadcasts or jnp.ndim(a) else a for a in operands
        )
        return _held(is_constant, operation(*operands))

    @functools.partial(guarded.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        is_constant, operands = primals
        value, terms = of_next_order(operation, higher, is_constant, *operands), []
        for i, tangent in enumerate(tangents[1]):
            if is_zero(tangent):
                continue
            partial = functools.partial(_slope, operation, i)
            slope = of_next_order(partial, higher, is_constant, *operands)
            if is_constant is not None:
                slope = jnp.where(is_constant & ~jnp.isfinite(slope), 0, slope)
            terms.append(scalings[0](tangent, slope))
        return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)

    return guarded(is_constant, operands)


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _held(where: Array | None, array: Array) -> Array:
    return array if where is None else jnp.where(where, lax.stop_gradient(array), array)


def _slope(operation: Callable[..., Array], i: int, *operands: Any) -> Array:
    def of_one(operand: Array) -> Array:
        return operation(*operands[:i], operand, *operands[i + 1 :])

    return jax.jvp(of_one, (operands[i],), (jnp.ones_like(operands[i]),))[1]
