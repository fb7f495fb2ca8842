"""Variables that are sharded along explicit mesh axes.

Such axes allow no flattening or joining of sharded leaves. So the solver runs under automatic axes,
where the compiler lays out the flat vector, and only f itself sees the explicit ones.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec, auto_axes, explicit_axes

from jmfrtr._compilation import partition


def mesh_of(tree: Any) -> Any:
    """The abstract mesh that some leaf lies on, or None."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in partition(tree)[0])
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Put new arrays on the explicit mesh of these, unless the user has set one."""
    mesh = mesh_of(tree)
    if mesh is None or not mesh.explicit_axes or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec


def keeping_shardings(routine: Callable[..., Any]) -> Callable[..., Any]:
    """For `routine(f, numbers, *rest)`: shard like x each part of the output that is like x."""

    @functools.wraps(routine)
    def wrapped(f: Callable[..., Any], numbers: Any, *rest: Any) -> Any:
        with _on_mesh_of((numbers, rest)):
            if any(any(_spec(leaf)) for leaf in jax.tree.leaves(numbers)):
                return _under_automatic_axes(routine, f, numbers, rest)
            return routine(f, numbers, *rest)

    return wrapped


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]


def _under_automatic_axes(
    routine: Callable[..., Any], f: Callable[..., Any], numbers: Any, rest: tuple[Any, ...]
) -> Any:
    arrays, skeleton = partition((numbers, *rest))
    variable_specs = [_spec(leaf) for leaf in jax.tree.leaves(numbers)]
    outline = _outline(numbers)
    found: dict[str, Any] = {}

    def automatic(inner: list[Any]) -> tuple[list[Any], list[Any]]:
        specs = {id(new): _spec(old) for new, old in zip(inner, arrays, strict=True)}

        @functools.wraps(f)
        def explicit_f(*args: Any, **keywords: Any) -> Any:
            operands, call = partition((args, keywords))
            fresh = iter(variable_specs)  # an operand that was not passed in is a leaf of x
            wanted = [specs[id(a)] if id(a) in specs else next(fresh) for a in operands]

            def explicit(operands: list[Any]) -> Any:
                args, keywords = call.fill(operands)
                return f(*args, **keywords)

            return explicit_axes(explicit, in_sharding=(wanted,))(operands)

        output = routine(explicit_f, *skeleton.fill(inner))
        parts, found["structure"] = jax.tree.flatten(output, lambda n: _outline(n) == outline)
        found["like_x"] = [_outline(part) == outline for part in parts]
        pairs = list(zip(parts, found["like_x"], strict=True))
        by_leaf = zip(*(jax.tree.leaves(part) for part, like in pairs if like), strict=True)
        return list(by_leaf), [part for part, like in pairs if not like]

    by_leaf, others = auto_axes(automatic, out_sharding=(variable_specs, PartitionSpec()))(arrays)
    like_x, others = map(outline[0].unflatten, zip(*by_leaf, strict=True)), iter(others)
    return found["structure"].unflatten(
        next(like_x if like else others) for like in found["like_x"]
    )
