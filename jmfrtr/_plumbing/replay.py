"""Evaluate a jaxpr with other values in the place of its constants, also within its loops."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, subjaxprs

AnyJaxpr = Any  # before JAX 0.12, one with constants and one without are of two types
Runner = Callable[[AnyJaxpr], Callable[..., list[Any]]]


def unpacked(jaxpr: AnyJaxpr) -> tuple[Any, list[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def jaxprs_in(value: Any) -> Iterator[AnyJaxpr]:
    """Those in a parameter of an equation, or in a tuple of parameters."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from jaxprs_in(item)


def inner_jaxprs(equation: JaxprEqn) -> list[AnyJaxpr]:
    return list(jaxprs_in(tuple(equation.params.values())))


def all_jaxprs(jaxpr: AnyJaxpr) -> list[Jaxpr]:
    """This one and those within it, each once however often it is called."""
    found = [unpacked(jaxpr)[0]]
    seen = set(found)
    for body in found:
        found += (new := dict.fromkeys(j for j in subjaxprs(body) if j not in seen))
        seen.update(new)
    return found


def as_function(equation: JaxprEqn, like: Jaxpr) -> Callable[..., list[Any]]:
    """One equation of the jaxpr `like`, as a function of all its operands."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    names = like.debug_info.with_unknown_names()
    alone = Jaxpr([], inputs, equation.outvars, [equation.replace(invars=inputs)], debug_info=names)
    return functools.partial(jax.core.eval_jaxpr, alone, [])


def _jit(run: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return jax.jit(run(equation.params["jaxpr"]))(*operands)


def _checkpoint(run: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    settings = {"policy": params["policy"], "prevent_cse": bool(params["prevent_cse"])}
    return jax.checkpoint(run(params["jaxpr"]), **settings)(*operands)


def _cond(run: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return lax.switch(operands[0], list(map(run, equation.params["branches"])), *operands[1:])


def _while(run: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: run(params["cond_jaxpr"])(*operands[:first], *carry)[0],
        lambda carry: run(params["body_jaxpr"])(*operands[first:last], *carry),
        operands[last:],
    )


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are carried, and how many are carried or fixed."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(v.aval.shape == aval.shape for v, aval in zip(outer, inner, strict=True))

    return unstacked(equation.outvars, body.out_avals), unstacked(equation.invars, body.in_avals)


def _scan(run: Runner, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params, body = equation.params, equation.params["jaxpr"]
    carried, whole = scan_counts(equation)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(body)(*operands[: whole - carried], *carry, *rows)
        return results[:carried], results[carried:]

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[whole - carried : whole], operands[whole:], **settings)
    return [*carry, *stacked]


REBUILDERS = {"jit": _jit, "remat2": _checkpoint, "cond": _cond, "while": _while, "scan": _scan}


def can_enter(equation: JaxprEqn) -> bool:
    """Whether `replay` can change the constants within this equation."""
    params = equation.params
    if equation.primitive.name not in REBUILDERS:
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

    def evaluate(jaxpr: AnyJaxpr, *operands: Any) -> list[Any]:
        (body, constants), given = unpacked(jaxpr), new.get(jaxpr, {})
        constants = [given.get(i, constant) for i, constant in enumerate(constants)]
        if max(given, default=-1) < len(constants) and not any(map(changes_within, body.eqns)):
            return jax.core.eval_jaxpr(body, constants, *operands)
        values = dict(zip([*body.constvars, *body.invars], [*constants, *operands], strict=True))
        position = itertools.count(len(constants))

        def read(atom: Any) -> Any:
            return given.get(next(position), atom.val) if type(atom) is Literal else values[atom]

        for equation in body.eqns:
            inputs = list(map(read, equation.invars))
            if changes_within(equation):
                with equation.ctx.manager:
                    results = REBUILDERS[equation.primitive.name](run, equation, inputs)
            else:
                results = as_function(equation, body)(*inputs)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    @functools.cache  # one function for each jaxpr, so that JAX traces a repeated call once
    def run(jaxpr: AnyJaxpr) -> Callable[..., list[Any]]:
        return lambda *operands: evaluate(jaxpr, *operands)

    try:
        return evaluate(jaxpr, *operands)
    finally:  # these closures form a cycle, which would keep tracers until the next collection
        run.cache_clear()
        new = {}
