"""Trace the derivative rules of an equation, which its jaxpr holds only as Python functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    as_function,
)
from jmfrtr._jaxprs.primitives import (
    name_of,
    parameters,
)
from jmfrtr._plumbing.sharding import abstract, under_manual_axes


def _pushed(function: Callable[..., Any], operands: list[Any]) -> Any:
    return jax.jvp(function, operands, operands)


def _pulled(function: Callable[..., Any], operands: list[Any]) -> Any:
    results, pullback = jax.vjp(function, *operands)
    return results, pullback(results)


DERIVATIVES = {"custom_jvp_call": _pushed, "custom_vjp_call": _pulled}


def _is_inexact(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact)


def traced_rule(equation: JaxprEqn) -> AnyJaxpr | None:
    """The equation's derivative by all its operands, or None if no one trace shows its rule.

    A rule for `vmap` depends on the batch, and one with `symbolic_zeros` on which operands move.
    """
    name, params = name_of(equation), parameters(equation)
    if name not in DERIVATIVES or params["symbolic_zeros"]:
        return None
    function, avals = as_function(equation), [atom.aval for atom in equation.invars]
    moving = [i for i in range(params.get("num_consts", 0), len(avals)) if _is_inexact(avals[i])]

    def program(*operands: Any) -> Any:
        def of_moving(*some: Any) -> list[Any]:
            replaced = dict(zip(moving, some, strict=True))
            results = function(*(replaced.get(i, a) for i, a in enumerate(operands)))
            return list(filter(_is_inexact, results))

        return DERIVATIVES[name](of_moving, [operands[i] for i in moving])

    with equation.ctx.manager:
        mesh = jax.sharding.get_abstract_mesh()
    return under_manual_axes(mesh, lambda: jax.make_jaxpr(program)(*map(abstract, avals)))
