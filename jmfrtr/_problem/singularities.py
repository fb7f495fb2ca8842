"""Keep one singular term of f from spoiling a whole Hessian product.

A product multiplies tangents by derivatives that were computed beforehand. Where one of those is
infinite or NaN, as that of tᵖ is at t = 0, even a tangent of zero gives NaN, which sums then spread
to every variable. With such terms dropped, the rest of the curvature remains.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jax.sharding import get_abstract_mesh

from jmfrtr._plumbing.vectors import LinearMap

# These hand their last operands to their bodies, in order.
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", "cond", "scan")


class _Roles(NamedTuple):
    factors: set[Any]
    divisors: set[Any]


def without_singular_terms(product: LinearMap, like: Array, data: list[Any]) -> LinearMap:
    """`product` comes from a linearization. `data` do not depend on x, and are left as they are."""
    closed = jax.make_jaxpr(product)(like)
    roles, fixed = _roles(closed.jaxpr, {}), set(map(id, data))

    def regular(variable: Var, array: Any) -> Any:
        if id(array) in fixed or not isinstance(array, jax.core.Tracer):
            return array
        mesh = jax.typeof(array).sharding.mesh  # f may have run under other axis types than we do
        with jax.sharding.use_abstract_mesh(get_abstract_mesh() if mesh.empty else mesh):
            if variable in roles.factors:
                return jnp.where(jnp.isfinite(array), array, 0)
            if variable in roles.divisors:
                return jnp.where(jnp.abs(array) > 0, array, jnp.inf)
        return array

    constants = list(map(regular, closed.jaxpr.constvars, closed.consts))
    return lambda v: jax.core.eval_jaxpr(closed.jaxpr, constants, v)[0]


def _roles(jaxpr: Jaxpr, known: dict[Jaxpr, _Roles]) -> _Roles:
    """The variables by which the program multiplies or divides, also within its calls and loops."""
    if jaxpr in known:
        return known[jaxpr]
    roles = known[jaxpr] = _Roles(set(), set())
    for equation in jaxpr.eqns:
        operands = [v if isinstance(v, Var) else None for v in equation.invars]
        if equation.primitive.name == "mul":
            roles.factors.update(operands)
        elif equation.primitive.name == "div":
            roles.divisors.add(operands[1])
        for inner in jaxprs_in_params(equation.params) if equation.primitive.name in _CALLS else ():
            passed = list(zip(operands[::-1], inner.invars[::-1], strict=False))
            for outside, inside in zip(roles, _roles(inner, known), strict=True):
                outside.update(operand for operand, parameter in passed if parameter in inside)
    return roles
