"""Keep one singular term of f from spoiling a whole Hessian product.

A product multiplies tangents by derivatives that were computed beforehand. Where one of those is
infinite or NaN, as that of tᵖ is at t = 0, even a tangent of zero gives NaN, which sums then spread
to every variable. With such terms dropped, the rest of the curvature remains.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jax.sharding import get_abstract_mesh

from jmfrtr._plumbing.vectors import LinearMap

# These hand their last operands to their bodies, in order.
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", "cond", "scan")


class _Use(NamedTuple):
    """Of a variable, as a factor or a divisor."""

    divides: bool
    rank: int  # where it is used; each scan around that adds an axis
    # The branches of a `cond` share their operands, so a use counts only where index == branch.
    branches: tuple[tuple[Any, int], ...] = ()


_Uses = dict[Any, dict[_Use, None]]  # ordered sets, so that the program is the same in every run


def without_singular_terms(product: LinearMap, like: Array, data: list[Any]) -> LinearMap:
    """`product` comes from a linearization. `data` do not depend on x, and are left as they are."""
    closed = jax.make_jaxpr(product)(like)
    uses, fixed = _uses(closed.jaxpr, {}), set(map(id, data))
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def for_use(array: Any, use: _Use) -> Any:
        is_singular = ~(jnp.abs(array) > 0) if use.divides else ~jnp.isfinite(array)
        for variable, branch in use.branches:
            index = values.get(variable)
            if index is None or jnp.ndim(index) not in (0, array.ndim - use.rank):
                return array
            is_singular &= jnp.expand_dims(index == branch, range(jnp.ndim(index), array.ndim))
        return jnp.where(is_singular, jnp.inf if use.divides else 0, array)

    def regular(variable: Var, array: Any) -> Any:
        if id(array) in fixed or not isinstance(array, jax.core.Tracer):
            return array
        # Divisors first, so that a zero that is a factor too ends as a zero.
        own = sorted(uses.get(variable, ()), key=lambda use: not use.divides)
        mesh = jax.typeof(array).sharding.mesh  # f may have run under other axis types than we do
        with jax.sharding.use_abstract_mesh(get_abstract_mesh() if mesh.empty else mesh):
            return functools.reduce(for_use, own, array)

    constants = list(map(regular, closed.jaxpr.constvars, closed.consts))
    return lambda v: jax.core.eval_jaxpr(closed.jaxpr, constants, v)[0]


def _uses(jaxpr: Jaxpr, known: dict[Jaxpr, _Uses]) -> _Uses:
    """The variables by which the program multiplies or divides, also within its calls and loops."""
    if jaxpr in known:
        return known[jaxpr]
    uses = known[jaxpr] = collections.defaultdict(dict)
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        operands: list[Any] = [v if isinstance(v, Var) else None for v in equation.invars]
        for operand in filter(None, {"mul": operands, "div": operands[1:]}.get(name, ())):
            uses[operand][_Use(name == "div", operand.aval.ndim)] = None
        if name == "broadcast_in_dim" and operands[0] and operands[0].aval.ndim == 0:
            uses[operands[0]] |= {u._replace(rank=0): None for u in uses[equation.outvars[0]]}
        for number, inner in enumerate(jaxprs_in_params(equation.params) if name in _CALLS else ()):
            outer = dict(zip(inner.invars[::-1], operands[::-1], strict=False))
            taken = ((operands[0], number),) if name == "cond" else ()
            for parameter, inside in _uses(inner, known).items():
                for use in inside:
                    branches = tuple((outer.get(index), k) for index, k in use.branches)
                    uses[outer.get(parameter)][use._replace(branches=taken + branches)] = None
    return uses
