"""Which entries of an operation's result stay the same while the variables move a little.

At a time t of 0, k·t is such an entry, and so is all that is computed from it alone. The rules may
miss one, but claim none that moves. As in autodiff, comparisons and `stop_gradient` are constant.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.primitives import (
    facts_of,
    name_of,
)

# A bool speaks for every entry, and is known while tracing.
Mask = Array | bool


# An infinite operand does not fix their result.
_BOUNDING = ("clamp", "complex", "max", "min", "nextafter", "rem")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Term:
    """A value within a function, and what is known of it."""

    value: Any
    is_constant: Mask
    may_be_nonfinite: bool = False  # in a constant entry
    is_positive: bool = False

    def tree_flatten(self) -> tuple[Any, Any]:
        known = self.is_constant if isinstance(self.is_constant, bool) else None
        mask = self.is_constant if known is None else None
        return (self.value, mask), (known, self.may_be_nonfinite, self.is_positive)

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Term":
        return cls(arrays[0], arrays[1] if static[0] is None else static[0], *static[1:])


def is_inexact(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.inexact)


def both(a: Mask, b: Mask) -> Mask:
    if isinstance(a, bool):
        return a and b
    return (b and a) if isinstance(b, bool) else a & b


def either(a: Mask, b: Mask) -> Mask:
    if isinstance(a, bool):
        return a or b
    return (b or a) if isinstance(b, bool) else a | b


def spread(mask: Mask, like: Array) -> Array:
    """The mask with the shape and the sharding of an array."""
    return jnp.zeros_like(like, bool) | mask


def _constant_and(term: Term, test: Callable[[Array], Array]) -> Mask:
    return term.is_constant is not False and both(term.is_constant, test(jnp.asarray(term.value)))


def of_elementwise(equation: JaxprEqn, operands: list[Term], fixed: list[Any]) -> Mask:
    """`fixed` has the value of each operand that is known while tracing, or else None."""
    name = name_of(equation)
    mask = functools.reduce(both, (term.is_constant for term in operands))
    for i, number in facts_of(equation).decided_by:
        if fixed[i] is None or fixed[i] == number:
            mask = either(mask, _constant_and(operands[i], functools.partial(jnp.equal, number)))
    if name in ("max", "min"):
        # At a tie the result moves with either operand, on one side.
        beats = jnp.greater if name == "max" else jnp.less
        for term, other in (operands, operands[::-1]):
            mask = either(mask, _constant_and(term, functools.partial(_beats, beats, other.value)))
    for term in operands if len(operands) > 1 else ():
        if term.may_be_nonfinite:
            decides = jnp.isnan if name in _BOUNDING else _is_nonfinite
            mask = either(mask, _constant_and(term, decides))
    return mask


def _beats(beats: Callable[[Array, Array], Array], other: Array, value: Array) -> Array:
    return beats(value, other)


def _is_nonfinite(value: Array) -> Array:
    return ~jnp.isfinite(value)


def of_gathering(
    equation: JaxprEqn, operation: Callable[..., list[Array]], operands: list[Term]
) -> list[Mask]:
    """The same operation, on ones in the place of the entries that move, counts them."""
    pairs = [
        (term, is_inexact(atom.aval)) for term, atom in zip(operands, equation.invars, strict=True)
    ]
    if all(term.is_constant is False for term, is_gathered in pairs if is_gathered):
        return [False] * len(equation.outvars)

    def moving(term: Term) -> Array:
        return jnp.where(term.is_constant, jnp.zeros_like(term.value), 1)

    counts = operation(*(moving(t) if is_gathered else t.value for t, is_gathered in pairs))
    return [count == 0 for count in counts]


def of_matrix_product(equation: JaxprEqn, operands: list[Term], result: Array) -> Mask:
    """A row of constant zeros gives constant zeros."""
    summed, batch = equation.params["dimension_numbers"]
    mask: Mask = False
    start = len(batch[0])
    for term, own_summed, own_batch in zip(operands, summed, batch, strict=True):
        free = [a for a in range(jnp.ndim(term.value)) if a not in (*own_summed, *own_batch)]
        if term.is_constant is not False:
            is_zero = _constant_and(term, lambda value: value == 0)
            ordered = jnp.transpose(is_zero, (*own_batch, *free, *own_summed))
            rows = jnp.all(ordered, range(ordered.ndim - len(own_summed), ordered.ndim))
            axes = (*range(len(own_batch)), *range(start, start + len(free)))
            others = [a for a in range(result.ndim) if a not in axes]
            mask = either(mask, lax.expand_dims(rows, others))
        start += len(free)
    return mask
