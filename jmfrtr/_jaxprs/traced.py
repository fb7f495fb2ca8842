"""A function that is traced once, and what its program shows of it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.evaluation import AnyJaxpr, all_equations, inner_jaxprs, opened, run, unpacked
from jmfrtr._jaxprs.primitives import name_of, types
from jmfrtr._plumbing.sharding import vary_like
from jmfrtr._plumbing.vectors import known

WHILE_TRIPS = 100  # a guess


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that takes as `constants` every array that it closed over."""

    call: Callable[..., Any]
    constants: list[Any]
    output: Any  # shapes and dtypes
    work: int  # a rough count of the arithmetic in one call
    has_effects: bool  # such as a `psum`, a print or the reading of a Ref

    def __call__(self, *arguments: Array) -> Any:
        return self.call(self.constants, *arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Like `jax.closure_convert`, which leaves integer and `vmap` tracers in the closure."""
    jaxpr, constants, output, has_effects = opened(function, *arguments)
    structure, kinds = jax.tree.structure(output), [v.aval for v in jaxpr.invars[len(constants) :]]

    def call(constants: list[Any], *arguments: Any) -> Any:
        operands = vary_like(jax.tree.leaves(arguments), kinds)
        return jax.tree.unflatten(structure, run(jaxpr, *constants, *operands))

    return Traced(call, constants, output, work_of(jaxpr), has_effects)


def pushes_through_custom_vjp(function: Callable[..., Any], *arguments: Any) -> bool:
    """JAX traces such a function, and only refuses it when it is compiled."""
    return "custom_lin" in map(name_of, all_equations(opened(function, *arguments).jaxpr))


def operation_counts(equation: JaxprEqn) -> tuple[int, int]:
    """The entries of its largest array, and its multiplications if it is a product of matrices."""
    sizes = [known(getattr(kind, "size", 1)) for kind in types(equation)]
    is_product = name_of(equation) in ("dot_general", "conv_general_dilated")
    return max(sizes, default=0), is_product and math.isqrt(math.prod(sizes))  # √(ab·bc·ac) = abc


def work_of(jaxpr: AnyJaxpr) -> int:
    @functools.cache  # one jaxpr may be called many times
    def of_jaxpr(jaxpr: AnyJaxpr) -> int:
        return sum(map(of_equation, unpacked(jaxpr)[0].eqns))

    def of_equation(equation: JaxprEqn) -> int:
        if inner := inner_jaxprs(equation):
            trips = (
                WHILE_TRIPS if name_of(equation) == "while" else equation.params.get("length", 1)
            )
            return known(trips) * sum(map(of_jaxpr, inner))
        entries, multiplications = operation_counts(equation)
        return multiplications or entries

    try:
        return of_jaxpr(jaxpr)
    finally:
        of_jaxpr.cache_clear()
