"""Compile a solve once for each traced program, whichever Python objects that came from."""

import collections
import dataclasses
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jmfrtr._method import Method
from jmfrtr._tracing.captures import contents
from jmfrtr._tracing.closures import Alike
from jmfrtr._tracing.description import Constant, Survey, survey
from jmfrtr._tracing.detaching import Switchboard, detached, wiring
from jmfrtr._tracing.partition import Skeleton, is_eager, is_ref, is_staging, partition
from jmfrtr._tracing.program import Code, Program, is_program

MAX_PROGRAMS = 64


class _Loan:
    """Hands `jit` a function for the length of one call. To `jit`, all loans are the same."""

    def __init__(self, function: Callable[[list[Any]], Any] | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loan)


class _Solve:
    """A routine on one program. `jit` tells apart devices, shardings and JAX's settings."""

    def __init__(self) -> None:
        def jmfrtr(loan: Any, arrays: list[Any]) -> Any:
            return loan.function(arrays)

        self.jitted = jax.jit(jmfrtr, static_argnums=0)
        self.switchboard = Switchboard()

    def __call__(self, function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
        loan = _Loan(function)
        try:
            return self.jitted(loan, arrays)
        finally:
            loan.function = None

    def run_detached(
        self, function: Callable[[list[Any]], Any], arrays: list[Any], callbacks: list[Any]
    ) -> Any:
        def without_ties(arrays: list[Any]) -> Any:
            jaxpr, output = jax.make_jaxpr(function, return_shape=True)(arrays)
            jaxpr = detached(jaxpr, self.switchboard)
            results = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *arrays)
            return jax.tree.unflatten(jax.tree.structure(output), results)

        self.switchboard.connect(callbacks)
        try:
            output = self(without_ties, arrays)
            if callbacks:  # they are connected only until we return
                jax.block_until_ready(output)
                jax.effects_barrier()
            return output
        finally:
            self.switchboard.connect([])


@dataclasses.dataclass
class _Entry:
    """What is kept of one program. It holds the scalars that the program was first seen with."""

    scalars: list[Hashable]
    solves: dict[Hashable, _Solve] = dataclasses.field(default_factory=dict)


_CACHE: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_LOCK = threading.RLock()


def _entry(key: Hashable, scalars: list[Hashable]) -> _Entry:
    with _LOCK:
        entry = _CACHE[key] = _CACHE.pop(key, _Entry(scalars))
        while len(_CACHE) > MAX_PROGRAMS:
            _CACHE.popitem(last=False)
    return entry


def compiled(routine: Callable[..., Any], *arguments: Any) -> Any:
    """`routine(*arguments)` under `jit`. The arguments hold arrays, settings and `Program`s."""
    arrays, skeleton = partition(arguments)
    programs = list(filter(is_program, jax.tree.leaves(arguments, is_program)))
    # The members of a `vmap` may differ by its index alone, and then no argument is a tracer.
    eager = is_eager(arrays) and not any(program.uses_named_axes for program in programs)
    staged = not eager and is_staging()
    # A solve takes two derivatives of f, and the Hessian of a solution takes a third.
    order = 2 if eager else -1 if staged else 3
    surveys = {c: survey(c.jaxpr, order) for c in skeleton.static if isinstance(c, Code)}
    callbacks = [callback for each in surveys.values() for callback in each.callbacks]
    if staged and (callbacks or any(each.has_rules for each in surveys.values())):
        # The enclosing program may use these Python functions at any time, so it gets its own.
        return _Solve()(lambda arrays: routine(*skeleton.fill(arrays)), arrays)

    literals = [c for each in surveys.values() for _, c in each.constants if c.reader is not None]
    scalars = [contents(literal.value) for literal in literals]
    key = (
        routine,
        _key(skeleton, surveys),
        tuple(map(np.shape, arrays)),
        wiring(callbacks) if eager else tuple(map(Alike, callbacks)),
        tuple(scalars) if staged else eager,
        os.environ.get("JMFRTR_MERGE_KERNELS"),
    )
    entry = _entry(key, scalars)
    changed = zip(literals, scalars, entry.scalars, strict=True)
    level = max((_level(literal) for literal, new, old in changed if new != old), default=0)

    def opened(node: Any) -> Any:
        return _opened(node, surveys[node.code], level) if is_program(node) else node

    arrays, skeleton = partition(jax.tree.map(opened, arguments, is_leaf=is_program))
    # JAX may share the memory of a NumPy array, and return before it has read it.
    arrays = [a.copy() if isinstance(a, np.ndarray) else a for a in arrays]

    def function(arrays: list[Any]) -> Any:
        return routine(*skeleton.fill(arrays))

    # A solve with callbacks serves one call at a time, so it is off the shelf while it runs.
    solve = entry.solves.pop(level, None) if callbacks else entry.solves.get(level)
    solve = solve or _Solve()
    output = solve.run_detached(function, arrays, callbacks) if eager else solve(function, arrays)
    if solve.switchboard.is_reusable:
        entry.solves[level] = solve
    return output


def _key(skeleton: Skeleton, surveys: dict[Code, Survey]) -> Hashable:
    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Code):
            return surveys[leaf].key, _key(leaf.output, {}), leaf.mesh, leaf.recomputes
        return type(leaf), leaf if isinstance(leaf, int | str | Method | Mesh) else Alike(leaf)

    return skeleton.structure, *map(of_leaf, skeleton.static)


def _level(constant: Constant) -> int:
    """How reluctantly a constant becomes an argument of the compiled solve.

    Arrays always are. XLA makes good use of scalars, so they stay in the program until one changes.
    Then all floats leave it, except exponents: like integers, they pick much faster code.
    """
    if constant.reader is None:
        return 0
    is_float = jnp.issubdtype(constant.aval.dtype, jnp.inexact)
    return 1 if is_float and constant.reader != "pow" else 2


def _opened(program: Program, found: Survey, level: int) -> Program:
    """The program with all its constants up to a level among its arrays."""
    code = program.code
    more = [
        (jaxpr, constant)
        for jaxpr, constant in found.constants[len(code.places) :]
        if _level(constant) <= level
    ]
    places = code.places + [(jaxpr, c.position, c.aval) for jaxpr, c in more]
    constants = program.constants + [_as_array(constant) for _, constant in more]
    return Program(dataclasses.replace(code, places=places), program.data, constants)


def _as_array(constant: Constant) -> Any:
    value = constant.value
    if isinstance(value, int):  # which would be taken for a setting
        return np.asarray(value, constant.aval.dtype)
    return value[...] if is_ref(value) else value
