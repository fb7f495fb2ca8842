"""Ask XLA's CPU back end to compile each run of small operations into one kernel.

Left alone, it compiles and launches a kernel for almost every scalar of the iteration, which costs
ten times the arithmetic. It merges tiny loops itself by marking them as a "small call", and this
module sets the same mark more widely. XLA cannot honour the mark on every operation, so it is set
only on those that `plain.py` admits. From JAX 0.12 on, XLA needs no such help.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jmfrtr._jaxprs.cpu.marks import IS_RECENT, MAX_ENTRIES, as_one_kernel, sets_marks
from jmfrtr._jaxprs.cpu.plain import can_merge, rule_in_kernel
from jmfrtr._jaxprs.cpu.rewriting import by_groups, contains, few_groups, rewritten, unless_batched
from jmfrtr._jaxprs.evaluation import (
    opened,
    run,
)
from jmfrtr._jaxprs.primitives import (
    name_of,
    shapes,
)
from jmfrtr._plumbing.vectors import Tree

MIN_OPERATIONS = 8  # XLA fuses fewer by itself, and compiles them sooner


def fits_one_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    """Roughly whether a loop around it becomes one kernel, by our marks or by XLA's own."""
    merges = IS_RECENT or sets_marks()
    return merges and all(map(can_merge, opened(function, *arguments).jaxpr.eqns))


def in_few_kernels(function: Callable[..., Tree], *arguments: Any, is_body: bool = False) -> Tree:
    """`function(*arguments)`. The body of a loop that is all plain is left to merge with it."""
    if not sets_marks():
        return function(*arguments)
    whole = opened(function, *arguments)
    jaxpr, operands = whole.jaxpr, [*whole.constants, *jax.tree.leaves(arguments)]
    if is_body and all(map(can_merge, jaxpr.eqns)):
        results = rewritten(jaxpr, operands, rule_in_kernel)
    else:
        results = by_groups(jaxpr, operands, few_groups(jaxpr, _joins_a_kernel), _as_kernel)
    return whole.unflatten(results)


def _joins_a_kernel(equation: JaxprEqn) -> bool:
    return can_merge(equation) and not contains(equation, _updates_large_array)


def _updates_large_array(equation: JaxprEqn) -> bool:
    """A kernel cannot overwrite an operand, so it would copy the array to change one row."""
    is_update = name_of(equation) == "dynamic_update_slice"
    return is_update and math.prod(shapes(equation)[0]) > MAX_ENTRIES


def _as_kernel(part: Jaxpr, operands: list[Any]) -> list[Any]:
    has_loop = any(name_of(equation) in ("scan", "while") for equation in part.eqns)
    traced = [a for a in operands if isinstance(a, jax.core.Tracer)]
    # The program keeps the kernel, which therefore must hold no tracer.
    constants = [None if isinstance(a, jax.core.Tracer) else a for a in operands]
    if not (traced and (len(part.eqns) >= MIN_OPERATIONS or has_loop)):
        return run(part, *operands)

    # XLA aborts on a small call with an operand that its own simplifications left unused. So a
    # barrier keeps it from moving constants in, and the call hands all its operands back.
    @jax.jit
    def kernel(*arrays: Array) -> tuple[list[Array], tuple[Array, ...]]:
        given = iter(arrays)
        inputs = [next(given) if constant is None else constant for constant in constants]
        return rewritten(part, inputs, rule_in_kernel), arrays

    def marked(*arrays: Array) -> list[Array]:
        first, *rest = kernel(*arrays)[0]
        return [as_one_kernel(first), *rest]

    # Batched operations are neither small nor plain. The wrapper also keeps the kernel whole: from
    # a bare call JAX would drop unused results, and hoist constants out of a `scan`.
    return unless_batched(marked, lambda *arrays: kernel(*arrays)[0])(*_behind_barrier(traced))


def _behind_barrier(arrays: list[Any]) -> list[Array]:
    """A shared barrier would make all vary along the mesh axes that any of them does."""
    if any(jax.typeof(array).manual_axis_type.varying for array in arrays):
        return list(map(lax.optimization_barrier, arrays))
    return lax.optimization_barrier(arrays)
