"""Evaluate a jaxpr with other values in the place of its constants, also within its loops."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    as_function,
    evaluate,
    inner_jaxprs,
    scan_counts,
    unpacked,
)
from jmfrtr._jaxprs.primitives import (
    name_of,
    parameters,
)

Runner = Callable[[AnyJaxpr], Callable[..., list[Any]]]


def _jit(enter: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return jax.jit(enter(equation.params["jaxpr"]))(*operands)


def _checkpoint(enter: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params = parameters(equation)
    settings = {"policy": params["policy"], "prevent_cse": bool(params.get("prevent_cse", True))}
    return jax.checkpoint(enter(params["jaxpr"]), **settings)(*operands)


def _cond(enter: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return lax.switch(operands[0], list(map(enter, equation.params["branches"])), *operands[1:])


def _while(enter: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: enter(params["cond_jaxpr"])(*operands[:first], *carry)[0],
        lambda carry: enter(params["body_jaxpr"])(*operands[first:last], *carry),
        operands[last:],
    )


def _scan(enter: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params, body = equation.params, equation.params["jaxpr"]
    carried, whole = scan_counts(equation)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = enter(body)(*operands[: whole - carried], *carry, *rows)
        return results[:carried], results[carried:]

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[whole - carried : whole], operands[whole:], **settings)
    return [*carry, *stacked]


REBUILDERS = {"jit": _jit, "remat": _checkpoint, "cond": _cond, "while": _while, "scan": _scan}


def can_enter(equation: JaxprEqn) -> bool:
    """Whether `replay` can change the constants within this equation."""
    params = equation.params
    if name_of(equation) not in REBUILDERS:
        return False
    shardings = (*params.get("in_shardings", ()), *params.get("out_shardings", ()))
    return not (
        any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
        or params.get("branches_platforms")
        or params.get("differentiated")
        # A loop that `vmap` has been through tests a whole vector.
        or ("cond_jaxpr" in params and params["cond_jaxpr"].out_avals[0].shape)
    )


def replay(jaxpr: AnyJaxpr, new: dict[AnyJaxpr, dict[int, Any]], *operands: Any) -> list[Any]:
    """`new` holds values by their position: a jaxpr's constants, then its literals as it reads."""

    @functools.cache
    def changes(jaxpr: AnyJaxpr) -> bool:
        return jaxpr in new or any(map(changes_within, unpacked(jaxpr)[0].eqns))

    def changes_within(equation: JaxprEqn) -> bool:
        return can_enter(equation) and any(map(changes, inner_jaxprs(equation)))

    def changed(jaxpr: AnyJaxpr, *operands: Any) -> list[Any]:
        (body, constants), given, positions = unpacked(jaxpr), new.get(jaxpr, {}), itertools.count()
        if max(given, default=-1) < len(constants) and not any(map(changes_within, body.eqns)):
            constants = [given.get(i, constant) for i, constant in enumerate(constants)]
            return jax.core.eval_jaxpr(body, constants, *operands)
        return evaluate(jaxpr, operands, apply, lambda value, _: given.get(next(positions), value))

    def apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not changes_within(equation):
            return as_function(equation)(*operands)
        with equation.ctx.manager:
            return REBUILDERS[name_of(equation)](enter, equation, operands)

    @functools.cache  # one function for each jaxpr, so that JAX traces a repeated call once
    def enter(jaxpr: AnyJaxpr) -> Callable[..., list[Any]]:
        return lambda *operands: changed(jaxpr, *operands)

    try:
        return changed(jaxpr, *operands)
    finally:  # these closures form a cycle, which would keep tracers until the next collection
        enter.cache_clear()
        new = {}
