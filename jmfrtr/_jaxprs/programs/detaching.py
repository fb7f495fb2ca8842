"""Cut a traced solve loose from the user's objects, so that it can be kept without them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.extend.core.primitives import closed_call_p

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    inner_jaxprs,
    run,
    unpacked,
)
from jmfrtr._jaxprs.primitives import (
    Trait,
    facts_of,
    has,
    name_of,
    parameters,
)
from jmfrtr._jaxprs.programs.captures import captured
from jmfrtr._plumbing.partition import is_ref


class CallbackTable:
    """Connects the host calls of a compiled solve to the callbacks of the call that runs it."""

    def __init__(self) -> None:
        self.callbacks: list[Any] = []
        self.is_reusable = True

    def by_position(self, callback: Any) -> Any:
        if callback in self.callbacks:
            position = self.callbacks.index(callback)
            return lambda *arguments: self.callbacks[position](*arguments)
        # A rule made this one anew, so there is no telling which of the next call's it stands for.
        self.is_reusable &= not self.callbacks or _is_progress_bar(callback)
        return callback


def _is_progress_bar(callback: Any) -> bool:
    homes = (getattr(value, "__module__", None) for value in captured(callback).values())
    return "jmfrtr._reporting.bars" in homes


class _NoRule:
    """The place of a rule in a program that will only be compiled."""

    def __init__(self, rule: Any) -> None:
        self.debug_info = getattr(rule, "debug_info", None)


def _copy(constant: Any) -> Any:
    if isinstance(constant, np.ndarray):
        return constant.copy()
    if isinstance(constant, jax.core.Tracer) or is_ref(constant):
        return constant
    with jax.ensure_compile_time_eval():
        return jnp.copy(constant) if isinstance(constant, jax.Array) else constant


def detached(function: Callable[..., Any], table: CallbackTable, arrays: list[Any]) -> Any:
    """`function(arrays)`, traced with no custom rules, and with constants of its own."""

    @functools.cache
    def of_jaxpr(jaxpr: AnyJaxpr) -> AnyJaxpr:
        body, constants = unpacked(jaxpr)
        new = body.replace(eqns=list(map(of_equation, body.eqns)))
        return ClosedJaxpr(new, list(map(_copy, constants))) if hasattr(jaxpr, "consts") else new

    def of_parameter(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return of_jaxpr(value)
        if isinstance(value, tuple):
            items = list(map(of_parameter, value))
            if any(new is not old for new, old in zip(items, value, strict=True)):
                return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        return value

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        params = {key: of_parameter(value) for key, value in equation.params.items()}
        operands = [
            Literal(_copy(atom.val), atom.aval) if type(atom) is Literal else atom
            for atom in equation.invars
        ]
        # JAX refuses to bind the first without its rules, and the others hide theirs in an object.
        if name_of(equation) == "custom_vjp_call" or parameters(equation) is not equation.params:
            call = {"call_jaxpr": of_jaxpr(inner_jaxprs(equation)[0])}
            return equation.replace(primitive=closed_call_p, params=call, invars=operands)
        params |= {key: _NoRule(params[key]) for key in facts_of(equation).rules}
        if has(equation, Trait.CALLS_BACK):
            params["callback"] = table.by_position(params["callback"])
        return equation.replace(params=params, invars=operands)

    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(arrays)
    return jax.tree.unflatten(jax.tree.structure(output), run(of_jaxpr(jaxpr), *arrays))
