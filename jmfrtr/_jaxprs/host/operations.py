"""The operations that our own code uses, and the commonest of the users', in NumPy.

Each gives XLA's result up to rounding, and none writes to its operands.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.host import indexing
from jmfrtr._jaxprs.primitives import (
    types,
    understood_name,
)

Operation = Callable[..., Any]

_ELEMENTWISE: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("abs", "add", "mul", "neg", "sub", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ge", "gt", "le", "lt", "ne")},
    **{name: getattr(np, name) for name in ("ceil", "floor", "nextafter", "sign", "square")},
    **{
        name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "log2", "sqrt")
    },
    **{name: getattr(np, name) for name in ("cos", "cosh", "sin", "sinh", "tan", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("cos", "sin", "tan", "tan2")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "clamp": lambda lower, a, upper: np.minimum(np.maximum(a, lower), upper),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "rsqrt": lambda a: 1 / np.sqrt(a),
}
_REDUCING = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
# Longer sums are added in pairs, as XLA adds them, or else in a wider type.
SHORT_SUM, LONG_PRODUCT = 32, 1024
_WIDER = {np.dtype("f"): np.float64, np.dtype("d"): np.longdouble}
_PLAIN = frozenset(map(np.dtype, "?bhilqBHILQfd"))


def is_plain(aval: Any) -> bool:
    """Complex numbers, narrow floats and random keys have rules of their own, which XLA knows."""
    return getattr(aval, "dtype", None) in _PLAIN


def in_numpy(equation: JaxprEqn) -> Operation | None:
    """The equation as a function of its operands, or None if it must be left to XLA."""
    name, params, kinds = understood_name(equation), equation.params, types(equation)
    operands, results = kinds[: len(equation.invars)], kinds[len(equation.invars) :]
    if not (results and all(map(is_plain, kinds))):
        return None
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    for rules in (_arithmetic, arranging, indexing.in_numpy):
        if (found := rules(name, params, operands, results[0])) is not None:
            return found
    return None


def _arithmetic(name: str, params: Any, operands: list[Any], result: Any) -> Operation | None:
    dtype = result.dtype
    match name:
        case "select_n" if not operands[0].shape:
            return lambda which, *cases: cases[min(max(int(which), 0), len(cases) - 1)]
        case "select_n":
            is_binary = operands[0].dtype == bool and len(operands) == 3
            return (lambda which, no, yes: np.where(which, yes, no)) if is_binary else _choose
        case "convert_element_type" if operands[0].dtype.kind == "f" and dtype.kind in "iu":
            return None  # NaN and overflow have no defined result in NumPy
        case "convert_element_type":
            return lambda a: a.astype(dtype)
        case "div" if dtype.kind == "f":
            return operator.truediv
        case "div":
            return _truncated
        case "rem":
            return np.fmod if dtype.kind == "f" else _remainder
        case "pow":
            return lambda a, b: np.power(a, b, dtype=dtype)
        case "integer_pow":
            return lambda a: a ** params["y"]
        case "shift_right_logical" if dtype.kind == "u":
            return operator.rshift
        case "argmax" | "argmin":
            return lambda a: getattr(a, name)(params["axes"][0]).astype(dtype)
        case "cumsum":
            axis = params["axis"]
            turn = (slice(None),) * axis + (slice(None, None, -1 if params["reverse"] else 1),)
            wide = _WIDER.get(dtype, dtype) if result.shape[axis] > SHORT_SUM else dtype
            return lambda a: np.cumsum(a[turn], axis, wide)[turn].astype(dtype, copy=False)
        case "reduce_sum" if operands[0].size > SHORT_SUM * result.size:
            return _pairwise_sum(params["axes"], result)
        case "dot_general" if all(operand.dtype == dtype for operand in operands):
            return _contraction(params["dimension_numbers"], operands, result)
    ufunc = _REDUCING.get(name.removeprefix("reduce_")) if name.startswith("reduce_") else None
    if ufunc is None or (ufunc.identity is None and result.size and not operands[0].size):
        return None
    return functools.partial(ufunc.reduce, axis=tuple(params["axes"]), dtype=dtype)


def _pairwise_sum(axes: Any, result: Any) -> Operation:
    """NumPy adds in pairs only along the axis that is contiguous in memory."""

    def total(array: Any) -> Any:
        terms = np.ascontiguousarray(np.moveaxis(array, axes, range(-len(axes), 0)))
        return np.add.reduce(terms.reshape(*result.shape, -1), -1, result.dtype)

    return total


def _truncated(a: Any, b: Any) -> Any:
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)[()]


def _remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))[()]


def _choose(which: Any, *cases: Any) -> Any:
    chosen = np.clip(which, 0, len(cases) - 1).astype(np.intp)
    return np.take_along_axis(np.stack(cases), chosen[None], 0)[0]


def _contraction(axes: Any, operands: list[Any], result: Any) -> Operation:
    """As a stack of matrix products, which goes to BLAS."""
    (summed, batch), (a, b) = axes, operands
    terms = math.prod(a.shape[i] for i in summed[0])
    is_usual = not batch[0] and max(a.ndim, b.ndim) <= 2 and summed == ((a.ndim - 1,), (0,))
    if is_usual and terms <= LONG_PRODUCT:
        return np.dot

    def as_stack(side: int, aval: Any) -> Operation:
        free = [i for i in range(aval.ndim) if i not in (*batch[side], *summed[side])]
        groups = (batch[1], summed[1], free) if side else (batch[0], free, summed[0])
        order = [i for group in groups for i in group]
        shape = [math.prod(aval.shape[i] for i in group) for group in groups]
        return lambda array: array.transpose(order).reshape(shape)

    left, right = as_stack(0, a), as_stack(1, b)
    if terms > LONG_PRODUCT and a.size == b.size == terms * result.size:
        total = _pairwise_sum((1,), result)
        return lambda a, b: total(left(a)[:, 0] * right(b)[..., 0])
    wide = np.float64 if terms > LONG_PRODUCT and result.dtype.kind == "f" else result.dtype

    def product(a: Any, b: Any) -> Any:
        stack = left(a).astype(wide, copy=False) @ right(b).astype(wide, copy=False)
        return stack.astype(result.dtype, copy=False).reshape(result.shape)[()]

    return product


def arranging(name: str, params: Any, operands: list[Any], result: Any) -> Operation | None:
    shape, dtype = result.shape, result.dtype
    match name:
        case "broadcast_in_dim":
            axes = params["broadcast_dimensions"]
            sizes, order = dict(zip(axes, operands[0].shape, strict=True)), tuple(np.argsort(axes))
            padded = [sizes.get(axis, 1) for axis in range(len(shape))]
            if operands[0].size == result.size:
                return lambda a: a.transpose(order).reshape(shape)[()]
            return lambda a: np.full(shape, a.transpose(order).reshape(padded))
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return lambda a: a.reshape(shape)[()]
        case "reshape":
            return lambda a: a.transpose(params["dimensions"]).reshape(shape)[()]
        case "transpose":
            return lambda a: a.transpose(params["permutation"])
        case "tile":
            return lambda a: np.tile(a, params["reps"])[()]
        case "rev":
            return lambda a: np.flip(a, params["dimensions"])
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, params["axis"])
        case "unstack":
            return lambda a: list(np.moveaxis(a, params["axis"], 0))
        case "split":
            ends = np.cumsum(params["sizes"])[:-1]
            return lambda a: np.split(a, ends, params["axis"])
        case "iota":
            counts = np.indices(shape, dtype, sparse=True)[params["dimension"]]
            return lambda: np.full(shape, counts)
    return None
