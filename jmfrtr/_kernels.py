"""Ask XLA's CPU back end to compile each run of small operations into one kernel.

Left alone, it compiles and launches a kernel for almost every scalar of the iteration, which costs
ten times the arithmetic. It merges tiny loops itself by marking them as a "small call", and this
module sets the same mark more widely. XLA does not document the mark and cannot honour it on every
operation. So it is set only on the plain operations listed here, and on releases that we have
tested. JMFRTR_MERGE_KERNELS=0 in the environment turns it off.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jmfrtr._vectors import Tree

TESTED_RELEASES = ("0.10.", "0.12.")
MAX_ENTRIES = 4000  # from 4096 on, XLA hands reductions to a library, outside any kernel
MIN_OPERATIONS = 25

_CONTAINERS = {"cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"}
_OPERATIONS = """
    abs add add_any and argmax argmin atan atan2 broadcast_in_dim clamp concatenate
    convert_element_type copy cos cosh div dot_general dynamic_slice dynamic_update_slice eq exp
    expm1 gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg not
    or pad pow pvary reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt
    select_n shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh transpose unstack xor
"""
_PLAIN = _CONTAINERS | set(_OPERATIONS.split())
_DTYPES = set(map(jnp.dtype, ("bool", "int32", "int64", "uint32", "float32", "float64")))


def is_enabled() -> bool:
    # With several devices the compiler may add communication, except within `shard_map`.
    return (
        os.environ.get("JMFRTR_MERGE_KERNELS") != "0"
        and jax.__version__.startswith(TESTED_RELEASES)
        and jax.default_backend() == "cpu"
        and (jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual)
    )


def in_few_kernels(function: Callable[..., Tree], *arguments: Any, is_body: bool = False) -> Tree:
    """`function(*arguments)`. The body of a loop that is all plain is left to merge with it."""
    if not is_enabled():
        return function(*arguments)
    closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, leaves = closed.jaxpr, jax.tree.leaves(arguments)
    if is_body and all(map(_is_plain, jaxpr.eqns)):
        results = jax.core.eval_jaxpr(jaxpr, closed.consts, *leaves)
    else:
        results = _evaluate(jaxpr, [*closed.consts, *leaves])
    return jax.tree.structure(output).unflatten(results)


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in _PLAIN or equation.effects:
        return False
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(t.dtype in _DTYPES and t.size for t in types):
        return False
    if name in _CONTAINERS:
        return all(all(map(_is_plain, inner.eqns)) for inner in jaxprs_in_params(equation.params))
    if name == "dot_general" and types[0].ndim + types[1].ndim > 3:
        return False  # a product of matrices goes to the library at any size
    if name in ("dynamic_slice", "dynamic_update_slice"):  # the whole array may be large
        types = types[1:] if name == "dynamic_slice" else types[1:-1]
    return all(t.size <= MAX_ENTRIES for t in types)


def _variables(atoms: Any) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _runs(jaxpr: Jaxpr) -> Iterator[tuple[bool, Jaxpr]]:
    """Runs of live equations, last first, and whether they are plain."""
    needed, names = _variables(jaxpr.outvars), jaxpr.debug_info.with_unknown_names()
    for plain, group in itertools.groupby(reversed(jaxpr.eqns), _is_plain):
        later, run = dict(needed), []
        for equation in group:
            if equation.effects or any(variable in needed for variable in equation.outvars):
                run.append(equation)
                needed |= _variables(equation.invars)
        made = _variables(v for equation in run for v in equation.outvars)
        used = _variables(v for equation in run for v in equation.invars)
        inputs, outputs = [v for v in used if v not in made], [v for v in made if v in later]
        yield plain, Jaxpr([], inputs, outputs, run[::-1], debug_info=names)


def _evaluate(jaxpr: Jaxpr, arguments: list[Any]) -> list[Any]:
    values: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
    for plain, run in reversed(list(_runs(jaxpr))):
        operands = [values[variable] for variable in run.invars]
        has_loop = any(equation.primitive.name in ("scan", "while") for equation in run.eqns)
        if plain and operands and (len(run.eqns) >= MIN_OPERATIONS or has_loop):
            results = _as_kernel(run, operands)
        else:
            results = jax.core.eval_jaxpr(run, [], *operands)
        values.update(zip(run.outvars, results, strict=True))
    return [values[v] if isinstance(v, Var) else jnp.asarray(v.val) for v in jaxpr.outvars]


def _as_kernel(run: Jaxpr, operands: list[Any]) -> list[Any]:
    # XLA aborts on a small call with an operand that its own simplifications left unused. So a
    # barrier keeps it from moving constants in, and one more result, the witness, reads them all.
    # An array that is partly overwritten cannot fall out of use, and reading it could cost a copy.
    overwritten = {
        equation.invars[0]
        for equation in run.eqns
        if equation.primitive.name == "dynamic_update_slice"
        and equation.outvars[0] in run.outvars
        and equation.invars[0].aval != equation.invars[1].aval
    }

    def kernel(*operands: Array) -> tuple[list[Array], Array]:
        read = (a for a, v in zip(operands, run.invars, strict=True) if v not in overwritten)
        corners = (
            lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) if a.ndim else a for a in read
        )
        witness = functools.reduce(
            jnp.add, (c.astype(jnp.float32) for c in corners), jnp.float32(0)
        )
        return jax.core.eval_jaxpr(run, [], *operands), witness

    (first, *rest), witness = jax.jit(kernel)(*map(lax.optimization_barrier, operands))
    first = _decoy_under_vmap(first, [witness, *operands])
    # The mark goes on the operation that made the value.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


@jax.custom_batching.custom_vmap
def _decoy_under_vmap(result: Array, keep_alive: list[Any]) -> Array:
    """Batched operations are neither small nor plain, so there an idle one takes the mark."""
    return result


@_decoy_under_vmap.def_vmap
def _decoy(size: int, batched: list[Any], result: Array, keep_alive: Any) -> tuple[Array, bool]:
    return lax.max(result, result), batched[0]
