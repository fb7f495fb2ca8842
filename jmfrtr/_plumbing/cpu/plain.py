"""Which operations can be part of a kernel, and in what form.

XLA aborts on a kernel that holds anything else, so add to these lists only with a test.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jmfrtr._plumbing.cpu.jaxprs import Rule, is_ordinary, types
from jmfrtr._plumbing.cpu.marks import MAX_ENTRIES, is_fence
from jmfrtr._plumbing.cpu.matmuls import MAX_MATRIX_ENTRIES, is_plain_product, rule_for_product
from jmfrtr._plumbing.cpu.reductions import rule_for_reduction
from jmfrtr._plumbing.cpu.scatters import rule_for_scatter

_CONTAINERS = {"cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"}
_OPERATIONS = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp concatenate convert_element_type copy cos cosh cumsum digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite le lgamma log log1p logistic lt max min mul ne neg not or pad
    polygamma pow pvary reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt select_n shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
"""
_PLAIN = _CONTAINERS | set(_OPERATIONS.split())
_DTYPES = set(map(jnp.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))

MAX_VERDICTS = 4096
_verdicts: dict[Any, bool] = {}  # by the operation and its shapes, since tracing is slow


def rule_in_kernel(equation: JaxprEqn) -> Rule | None:
    """The form to give it in a kernel, if there is one and all that it turns into is plain."""
    rule = rule_for_product(equation) or rule_for_scatter(equation) or rule_for_reduction(equation)
    if rule is None:
        return None
    kinds = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types(equation))
    key = equation.primitive, kinds, str(equation.params)
    if key not in _verdicts:
        if len(_verdicts) >= MAX_VERDICTS:
            _verdicts.clear()
        form = jax.make_jaxpr(functools.partial(rule, equation))(*kinds[:-1])
        _verdicts[key] = all(map(_is_plain, form.eqns))
    return rule if _verdicts[key] else None


def can_merge(equation: JaxprEqn) -> bool:
    """Whether it is plain, once `rule_in_kernel` has been applied to it and within its `jit`s."""
    if not _has_plain_types(equation):
        return False
    if equation.primitive.name == "jit":
        return all(map(can_merge, equation.params["jaxpr"].eqns))
    return _is_plain(equation) or rule_in_kernel(equation) is not None


def _has_plain_types(equation: JaxprEqn) -> bool:
    is_usual = (is_ordinary(t) and t.dtype in _DTYPES and t.size for t in types(equation))
    return not equation.effects and all(is_usual)


def _is_plain(equation: JaxprEqn) -> bool:
    name, arrays = equation.primitive.name, types(equation)
    if not ((name in _PLAIN or is_fence(equation)) and _has_plain_types(equation)):
        return False
    if not all(all(map(_is_plain, inner.eqns)) for inner in jaxprs_in_params(equation.params)):
        return False
    if name in _CONTAINERS:
        return True
    if name == "dot_general":
        return is_plain_product(equation)
    if name in ("dynamic_slice", "unstack"):  # rows for a product, from an array that may be large
        rows = arrays[-1]
        return rows.size <= MAX_MATRIX_ENTRIES and all(size <= MAX_ENTRIES for size in rows.shape)
    if name == "dynamic_update_slice":  # the whole array may be large
        arrays = arrays[1:-1]
    return all(t.size <= MAX_ENTRIES for t in arrays)
