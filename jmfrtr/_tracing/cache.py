"""Compile a solve once for each traced program, whichever Python objects that came from.

The cache may miss, but it is never wrong: a program that cannot be shown to equal an earlier one
is compiled again.
"""

import collections
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jmfrtr._jaxprs import (
    Attempts,
    CallbackTable,
    Code,
    Description,
    Program,
    contents,
    detached,
    is_for_host,
    is_program,
)
from jmfrtr._plumbing.partition import Skeleton, is_eager, is_staging, partition
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._tracing.variables import is_same, replace_static

MAX_PROGRAMS = 64


class _Unkeyed:
    """Hands `jit` a function for the length of one call. To `jit`, all of these are equal."""

    def __init__(self, function: Callable[[list[Any]], Any] | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unkeyed)


def _jitted() -> Any:
    def jmfrtr(unkeyed: Any, arrays: list[Any]) -> Any:
        return unkeyed.function(arrays)

    return jax.jit(jmfrtr, static_argnums=0)


class _Solve:
    """A routine on one program. `jit` tells apart devices, shardings and JAX's settings."""

    def __init__(self, tries_host: bool) -> None:
        self.jitted, self.for_host, self.table = _jitted(), _jitted(), CallbackTable()
        self.attempts = Attempts() if tries_host else None

    def __call__(self, function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
        unkeyed = _Unkeyed(function)
        try:
            trace = functools.partial(self.for_host.trace, unkeyed, arrays)
            output = self.attempts and self.attempts.run(trace, arrays)
            return self.jitted(unkeyed, arrays) if output is None else output
        finally:
            unkeyed.function = None

    def run_detached(
        self, function: Callable[[list[Any]], Any], arrays: list[Any], callbacks: list[Any]
    ) -> Any:
        self.table.callbacks = callbacks
        try:
            output = self(functools.partial(detached, function, self.table), arrays)
            if callbacks:  # they are connected only until we return
                jax.block_until_ready(output)
                jax.effects_barrier()
            return output
        finally:
            self.table.callbacks = []


@dataclasses.dataclass
class _Entry:
    """What is kept of one program. It holds the scalars that the program was first seen with."""

    scalars: list[Hashable]
    solves: dict[Hashable, _Solve] = dataclasses.field(default_factory=dict)


_CACHE: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_LOCK = threading.RLock()


def _entry(key: Hashable, scalars: list[Hashable]) -> _Entry:
    with _LOCK:
        entry = _CACHE.setdefault(key, _Entry(scalars))
        _CACHE.move_to_end(key)
        while len(_CACHE) > MAX_PROGRAMS:
            _CACHE.popitem(last=False)
    return entry


@allowing_transfers
def compiled(routine: Callable[..., Any], *arguments: Any, may_use_host: bool = True) -> Any:
    """`routine(*arguments)` under `jit`. The arguments hold arrays, settings and `Program`s."""
    # Indices stand in for the objects in aux, so that each call gets its own objects back.
    objects: list[Any] = []

    def number(value: Any) -> int:
        objects.append(value)
        return next(i for i, other in enumerate(objects) if is_same(value, other))

    def numbered(node: Any) -> Any:
        structure = jax.tree.structure(replace_static(node.output, number))
        output = node.code.output._replace(structure=structure)
        return dataclasses.replace(node, code=dataclasses.replace(node.code, output=output))

    arguments = _map_programs(numbered, replace_static(arguments, number))
    output = _compiled(routine, arguments, may_use_host)
    return replace_static(output, objects.__getitem__) if objects else output


def _map_programs(function: Callable[[Program], Program], tree: Any) -> Any:
    return jax.tree.map(lambda n: function(n) if is_program(n) else n, tree, is_leaf=is_program)


def _compiled(routine: Callable[..., Any], arguments: tuple[Any, ...], may_use_host: bool) -> Any:
    arrays, skeleton = partition(arguments)
    codes = [leaf for leaf in skeleton.static if isinstance(leaf, Code)]
    # The members of a `vmap` may differ by its index alone, and then no argument is a tracer.
    eager = is_eager(arrays) and not any(code.uses_named_axes for code in codes)
    staged = not eager and is_staging()
    descriptions = {code: code.description if eager else code.lasting_description for code in codes}
    callbacks = [callback for each in descriptions.values() for callback in each.callbacks]
    is_complete = all(each.is_complete for each in descriptions.values())
    has_functions = callbacks or not is_complete or any(s.has_rules for s in descriptions.values())
    # Within a `jit`, Python functions may hold its tracers, which must not outlive it.
    if (staged and has_functions) or not all(each.can_recur for each in descriptions.values()):
        return _run(_Solve(eager and may_use_host), routine, arguments)

    # Callbacks can be exchanged only if all are known, and the call is over when it returns.
    exchanged = callbacks if eager and is_complete else []
    literals = [literal for each in descriptions.values() for literal in each.literals]
    scalars = [contents(literal.value) for literal in literals]
    key = (
        routine,
        _key(skeleton, descriptions),
        tuple(map(np.shape, arrays)),
        tuple(map(exchanged.index, exchanged) if exchanged else callbacks),
        tuple(scalars) if staged else eager,
        os.environ.get("JMFRTR_MERGE_KERNELS"),
        is_for_host(),
    )
    entry = _entry(key, scalars)
    changed = zip(literals, scalars, entry.scalars, strict=True)
    level = max((literal.level for literal, new, old in changed if new != old), default=0)

    arguments = _map_programs(lambda p: p.with_constants(descriptions[p.code], level), arguments)
    # A solve that exchanges callbacks serves one call at a time, so it is taken out while it runs.
    solve = entry.solves.pop(level, None) if exchanged else entry.solves.get(level)
    solve = solve or _Solve(eager and may_use_host)
    output = _run(solve, routine, arguments, exchanged if eager else None)
    if solve.table.is_reusable:
        entry.solves[level] = solve
    return output


def _run(
    solve: _Solve, routine: Callable[..., Any], arguments: Any, callbacks: list[Any] | None = None
) -> Any:
    """Given `callbacks`, the solve is detached from the user's objects and connected to these."""
    arrays, skeleton = partition(arguments)
    # JAX may share the memory of a NumPy array, and return before it has read it.
    arrays = [a.copy() if isinstance(a, np.ndarray) else a for a in arrays]

    def function(arrays: list[Any]) -> Any:
        return routine(*skeleton.fill(arrays))

    if callbacks is None:
        return solve(function, arrays)
    return solve.run_detached(function, arrays, callbacks)


def structural_key(skeleton: Skeleton) -> Hashable:
    """Equal for programs that differ only in their arrays, and in floats that they hold."""
    descriptions = {leaf: leaf.description for leaf in skeleton.static if isinstance(leaf, Code)}
    return _key(skeleton, descriptions), *(c for code in descriptions for c in code.fixed_constants)


def _key(skeleton: Skeleton, descriptions: dict[Code, Description]) -> Hashable:
    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Code):
            return descriptions[leaf].key, _key(leaf.output, {}), leaf.mesh, leaf.recomputes
        return type(leaf), leaf

    return skeleton.structure, *map(of_leaf, skeleton.static)
