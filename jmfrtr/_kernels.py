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

from jmfrtr._scatter import is_scatter_into_vector, scatter_in_a_loop
from jmfrtr._vectors import Tree

TESTED_RELEASES = ("0.10.", "0.12.")
MAX_ENTRIES = 4000  # from 4096 on, XLA hands reductions to a library, outside any kernel
MAX_MATRIX_ENTRIES = 2**17  # and likewise from 2¹⁹ on, a matrix times a vector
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
    jaxpr, operands = closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)]
    if is_body and all(map(_can_merge, jaxpr.eqns)):
        results = _without_scatters(jaxpr, operands)
    else:
        results = _by_runs(jaxpr, operands, _can_merge, _as_kernel)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _is_plain(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _PLAIN and _is_small(equation)


def _can_merge(equation: JaxprEqn) -> bool:
    return _is_plain(equation) or (is_scatter_into_vector(equation) and _is_small(equation))


def _is_small(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(t.dtype in _DTYPES and t.size for t in types):
        return False
    if name in _CONTAINERS:
        return all(all(map(_is_plain, inner.eqns)) for inner in jaxprs_in_params(equation.params))
    if name == "dot_general" and max(t.ndim for t in types) > 1:
        # Only a true matrix times a vector stays out of the library.
        matrix = max(types, key=lambda t: t.ndim)
        ranks, batch_axes = (
            sorted(t.ndim for t in types[:2]),
            equation.params["dimension_numbers"][1],
        )
        is_matvec = ranks == [1, 2] and types[2].ndim == 1 and not batch_axes[0]
        limit = MAX_MATRIX_ENTRIES if min(matrix.shape) > 1 else MAX_ENTRIES
        return is_matvec and matrix.size <= limit and max(matrix.shape) <= MAX_ENTRIES
    if name in ("dynamic_slice", "dynamic_update_slice"):  # the whole array may be large
        types = types[1:] if name == "dynamic_slice" else types[1:-1]
    return all(t.size <= MAX_ENTRIES for t in types)


def _variables(atoms: Any) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _runs(jaxpr: Jaxpr, chosen: Callable[[JaxprEqn], bool]) -> Iterator[tuple[bool, Jaxpr]]:
    """Runs of live equations, last first, and whether they are chosen."""
    needed, names = _variables(jaxpr.outvars), jaxpr.debug_info.with_unknown_names()
    for is_chosen, group in itertools.groupby(reversed(jaxpr.eqns), chosen):
        later, run = dict(needed), []
        for equation in group:
            if equation.effects or any(variable in needed for variable in equation.outvars):
                run.append(equation)
                needed |= _variables(equation.invars)
        made = _variables(v for equation in run for v in equation.outvars)
        used = _variables(v for equation in run for v in equation.invars)
        inputs, outputs = [v for v in used if v not in made], [v for v in made if v in later]
        yield is_chosen, Jaxpr([], inputs, outputs, run[::-1], debug_info=names)


def _by_runs(
    jaxpr: Jaxpr,
    operands: list[Any],
    chosen: Callable[[JaxprEqn], bool],
    evaluate: Callable[[Jaxpr, list[Any]], list[Any]],
) -> list[Any]:
    """Evaluate a jaxpr, handing each run of `chosen` equations to `evaluate`."""
    values: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    for is_chosen, run in reversed(list(_runs(jaxpr, chosen))):
        inputs = [values[variable] for variable in run.invars]
        results = evaluate(run, inputs) if is_chosen else jax.core.eval_jaxpr(run, [], *inputs)
        values.update(zip(run.outvars, results, strict=True))
    return [values[v] if isinstance(v, Var) else jnp.asarray(v.val) for v in jaxpr.outvars]


def _without_scatters(jaxpr: Jaxpr, operands: list[Any]) -> list[Any]:
    def as_loops(run: Jaxpr, inputs: list[Any]) -> list[Any]:
        values: dict[Any, Any] = dict(zip(run.invars, inputs, strict=True))
        for equation in run.eqns:
            arrays = (values[v] if isinstance(v, Var) else v.val for v in equation.invars)
            values[equation.outvars[0]] = scatter_in_a_loop(equation, *arrays)
        return [values[variable] for variable in run.outvars]

    return _by_runs(jaxpr, operands, is_scatter_into_vector, as_loops)


def _as_kernel(run: Jaxpr, operands: list[Any]) -> list[Any]:
    has_loop = any(equation.primitive.name in ("scan", "while") for equation in run.eqns)
    traced = {
        v: a for v, a in zip(run.invars, operands, strict=True) if isinstance(a, jax.core.Tracer)
    }
    if not (traced and (len(run.eqns) >= MIN_OPERATIONS or has_loop)):
        return jax.core.eval_jaxpr(run, [], *operands)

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

    def kernel(*arrays: Array) -> tuple[list[Array], Array]:
        inner = dict(zip(traced, arrays, strict=True))
        corners = (_corner(a).astype(jnp.float32) for v, a in inner.items() if v not in overwritten)
        witness = functools.reduce(jnp.add, corners, jnp.float32(0))
        inputs = [inner.get(v, constant) for v, constant in zip(run.invars, operands, strict=True)]
        return _without_scatters(run, inputs), witness

    (first, *rest), witness = jax.jit(kernel)(*map(lax.optimization_barrier, traced.values()))
    first = _decoy_under_vmap(first, [witness, *traced.values()])
    # The mark goes on the operation that made the value.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _corner(array: Array) -> Array:
    return lax.slice(array, [0] * array.ndim, [1] * array.ndim).reshape(()) if array.ndim else array


@jax.custom_batching.custom_vmap
def _decoy_under_vmap(result: Array, keep_alive: list[Any]) -> Array:
    """Batched operations are neither small nor plain, so there an idle one takes the mark."""
    return result


@_decoy_under_vmap.def_vmap
def _decoy(size: int, batched: list[Any], result: Array, keep_alive: Any) -> tuple[Array, bool]:
    return lax.max(result, result), batched[0]
