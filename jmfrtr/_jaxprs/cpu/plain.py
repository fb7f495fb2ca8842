"""Which operations can be part of a kernel, and in what form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.cpu.marks import MAX_ENTRIES, is_fence
from jmfrtr._jaxprs.cpu.matmuls import MAX_MATRIX_ENTRIES, is_plain_product, rule_for_product
from jmfrtr._jaxprs.cpu.reductions import rule_for_reduction
from jmfrtr._jaxprs.cpu.rewriting import Rule, is_ordinary
from jmfrtr._jaxprs.cpu.scatters import rule_for_scatter
from jmfrtr._jaxprs.evaluation import (
    inner_jaxprs,
)
from jmfrtr._jaxprs.primitives import (
    Trait,
    has,
    name_of,
    types,
)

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
    if name_of(equation) == "jit":
        return all(map(can_merge, equation.params["jaxpr"].eqns))
    return _is_plain(equation) or rule_in_kernel(equation) is not None


def _has_plain_types(equation: JaxprEqn) -> bool:
    is_usual = (is_ordinary(t) and t.dtype in _DTYPES and t.size for t in types(equation))
    return not equation.effects and all(is_usual)


def _is_plain(equation: JaxprEqn) -> bool:
    name, arrays = name_of(equation), types(equation)
    if not ((has(equation, Trait.PLAIN) or is_fence(equation)) and _has_plain_types(equation)):
        return False
    if not all(map(_is_plain, (e for j in inner_jaxprs(equation) for e in j.eqns))):
        return False
    if has(equation, Trait.CALLS) or name in ("cond", "scan", "while"):
        return True
    if name == "dot_general":
        return is_plain_product(equation)
    if name in ("dynamic_slice", "unstack"):  # rows for a product, from an array that may be large
        rows = arrays[-1]
        return rows.size <= MAX_MATRIX_ENTRIES and all(size <= MAX_ENTRIES for size in rows.shape)
    if name == "dynamic_update_slice":  # the whole array may be large
        arrays = arrays[1:-1]
    return all(t.size <= MAX_ENTRIES for t in arrays)
