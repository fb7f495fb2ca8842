"""Linear maps in which a zero stays a zero, even against a coefficient that is not finite.

A variable that a bound holds has a tangent of zero, and often an infinite or undefined slope, as √x
has at 0. Their product would be NaN, and would spread to every other variable.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jmfrtr._plumbing.loops import vary, varying_axes


def nan_unless(valid: Array, v: Array) -> Array:
    """v where it is valid or zero, and NaN elsewhere. Its transpose is the same map."""

    def poison(_: Any, b: Array) -> Array:
        return jnp.where(valid | (b == 0), b, jnp.nan)

    # A linear solve is the public way to a linear map with a transpose of one's own.
    return lax.custom_linear_solve(
        lambda b: b, vary(v, varying_axes(valid)), poison, symmetric=True
    )


@jax.jit
def times(v: Array, factor: Array) -> Array:
    valid = jnp.isfinite(factor)
    return nan_unless(valid, lax.mul(v, jnp.where(valid, factor, 1)))


@jax.jit
def _over(v: Array, divisor: Array) -> Array:
    valid = (divisor != 0) & ~jnp.isnan(divisor)
    return nan_unless(valid, lax.div(v, jnp.where(valid, divisor, 1)))


def keeping_zeros(linear: Callable[..., Any]) -> Callable[..., Any]:
    """The same linear map of pytrees. What it does within a loop or a branch stays as it is."""

    def apply(*tangents: Any) -> Any:
        closed, output = jax.make_jaxpr(linear, return_shape=True)(*tangents)
        operands = [(c, False) for c in closed.consts]
        operands += [(leaf, True) for leaf in jax.tree.leaves(tangents)]
        results = [value for value, _ in _evaluate(closed.jaxpr, operands)]
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return apply


# A value, and whether it depends on the tangents.
_Tagged = tuple[Any, bool]


def _evaluate(jaxpr: Jaxpr, operands: list[_Tagged]) -> list[_Tagged]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    names = jaxpr.debug_info.with_unknown_names()

    def read(atom: Any) -> _Tagged:
        return values[atom] if isinstance(atom, Var) else (atom.val, False)

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        is_linear = any(tag for _, tag in inputs)
        if is_linear and equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, [*((c, False) for c in inner.consts), *inputs])
        elif (guarded := _guarded(equation, inputs)) is not None:
            results = [(guarded, True)]
        else:
            used = list(dict.fromkeys(a for a in equation.invars if isinstance(a, Var)))
            alone = Jaxpr([], used, equation.outvars, [equation], debug_info=names)
            arrays = jax.core.eval_jaxpr(alone, [], *(values[v][0] for v in used))
            results = [(array, is_linear) for array in arrays]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _guarded(equation: JaxprEqn, inputs: list[_Tagged]) -> Array | None:
    """The result, if this scales a tangent by something that may not be finite."""
    name, tags = equation.primitive.name, [tag for _, tag in inputs]
    if name not in ("mul", "div") or sum(tags) != 1 or (name == "div" and tags[1]):
        return None
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if len({kind.dtype for kind in types}) > 1:
        return None
    (v, _), (other, _) = inputs if tags[0] else inputs[::-1]
    is_known = not isinstance(other, jax.core.Tracer) and np.ndim(other) == 0
    if is_known and 0 < np.abs(np.asarray(other)) < np.inf:
        return None
    return (times if name == "mul" else _over)(v, other)
