"""Describe the custom rules of an equation, which its jaxpr holds only as Python functions."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jmfrtr._plumbing.replay import AnyJaxpr, as_function
from jmfrtr._tracing.captures import captures, library_captures
from jmfrtr._tracing.sharding import abstract, under_manual_axes

# The parameters that hold rules, by primitive.
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}


def _pushed(function: Callable[..., Any], operands: list[Any]) -> Any:
    return jax.jvp(function, operands, operands)


def _pulled(function: Callable[..., Any], operands: list[Any]) -> Any:
    results, pullback = jax.vjp(function, *operands)
    return results, pullback(results)


def _batched(function: Callable[..., Any], operands: list[Any]) -> Any:
    return jax.vmap(function)(*(jnp.stack([operand, operand]) for operand in operands))


_USES = {"custom_jvp_call": _pushed, "custom_vjp_call": _pulled, "custom_vmap_call": _batched}


def _is_inexact(array: Any) -> bool:
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact)


def described_rules(equation: JaxprEqn, within: Jaxpr) -> tuple[Hashable, list[AnyJaxpr], int]:
    """A key, the jaxprs that complete it, and how many derivatives those have taken already.

    A library's rule is known by what it captured. The user's may read anything, so it is traced.
    That is not done with `symbolic_zeros`: such a rule depends on which operands move, and JAX
    keeps notes of its last use that another use would spoil.
    """
    name, params = equation.primitive.name, equation.params
    rules = [params[key] for key in RULE_PARAMETERS[name]]
    if found := (captures if params.get("symbolic_zeros") else library_captures)(rules):
        return found.marks, found.jaxprs, 0
    use, function = _USES[name], as_function(equation, within)
    avals = [atom.aval for atom in equation.invars]
    operands = range(params.get("num_consts", 0), len(avals))
    moving = [i for i in operands if use is _batched or _is_inexact(avals[i])]

    def program(*operands: Any) -> Any:
        def of_moving(*some: Any) -> list[Any]:
            replaced = dict(zip(moving, some, strict=True))
            results = function(*(replaced.get(i, a) for i, a in enumerate(operands)))
            return [result for result in results if use is _batched or _is_inexact(result)]

        return use(of_moving, [operands[i] for i in moving])

    with equation.ctx.manager:
        mesh = jax.sharding.get_abstract_mesh()
    try:
        traced = under_manual_axes(mesh, lambda: jax.make_jaxpr(program)(*map(abstract, avals)))
    except Exception:  # if the solve needs this rule, it will meet the error itself
        found = captures(rules)
        return found.marks, found.jaxprs, 0
    return None, [traced], 1
