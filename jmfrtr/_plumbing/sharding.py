"""Arrays that are sharded along explicit mesh axes, or differ between the devices of a `shard_map`.

Explicit axes allow no flattening or joining of sharded leaves. So the solver runs under automatic
ones, where the compiler lays out the flat vector, and only the user's functions see the others.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import (
    AxisType,
    ManualAxisType,
    NamedSharding,
    PartitionSpec,
    auto_axes,
    explicit_axes,
    get_abstract_mesh,
)

from jmfrtr._plumbing.partition import partition

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes of an enclosing `shard_map` along which any leaf differs."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: T, axes: frozenset[Any]) -> T:
    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def vary_like(arrays: list[Any], types: list[Any]) -> list[Any]:
    """The operands of a jaxpr, made to differ between devices as those it was traced with did."""
    return [vary(a, t.manual_axis_type.varying) for a, t in zip(arrays, types, strict=True)]


def mesh_of(tree: Any) -> Any:
    """The abstract mesh that some leaf lies on, or None."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def may_be_sharded() -> bool:
    """Whether the compiler may spread an array of this trace over devices."""
    mesh = get_abstract_mesh()
    return jax.device_count() > 1 if mesh.empty else not mesh.are_all_axes_manual


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Put new arrays on the explicit mesh of these, unless the user has set one."""
    mesh = mesh_of(tree)
    if mesh is None or not mesh.explicit_axes or not get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def abstract(aval: Any) -> jax.ShapeDtypeStruct:
    """An argument of this type, to trace with."""
    return jax.ShapeDtypeStruct(
        aval.shape,
        aval.dtype,
        sharding=None if aval.sharding.mesh.empty else aval.sharding,
        weak_type=aval.weak_type,
        manual_axis_type=aval.manual_axis_type,
        is_ref=isinstance(aval, jax.ref.AbstractRef),
    )


def varying_type(leaf: Any, axes: frozenset[Any]) -> jax.ShapeDtypeStruct:
    """The type of an array, or of a type, once it differs along these manual axes."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(
        aval.shape,
        aval.dtype,
        sharding=NamedSharding(get_abstract_mesh(), _without(axes, aval.sharding.spec)),
        weak_type=aval.weak_type,
        manual_axis_type=ManualAxisType(varying=axes | aval.manual_axis_type.varying),
    )


def _groups(spec: PartitionSpec) -> list[tuple[Any, ...]]:
    return [entry if isinstance(entry, tuple) else (entry,) for entry in spec]


def _without(axes: frozenset[Any], spec: PartitionSpec) -> PartitionSpec:
    return PartitionSpec(
        *(tuple(a for a in g if a and a not in axes) or None for g in _groups(spec))
    )


def idle_axes(types: Iterable[Any], mesh: Any) -> set[Any]:
    """The explicit axes of the mesh along which none of these types is sharded."""
    idle = set(mesh.explicit_axes)
    for kind in types if idle else ():
        if hasattr(kind, "sharding"):
            idle.difference_update(*_groups(kind.sharding.spec))
    return idle


def under_manual_axes(mesh: Any, compute: Callable[[], T]) -> T:
    """Call `compute`, which only traces, as within a `shard_map` over the mesh's manual axes."""
    missing = frozenset(mesh.manual_axes) - frozenset(get_abstract_mesh().manual_axes)
    if not missing:
        return compute()
    outside = mesh.update_axis_types(dict.fromkeys(missing, AxisType.Auto))
    results: list[T] = []
    within = jax.shard_map(
        lambda: results.append(compute()),
        mesh=outside,
        in_specs=(),
        out_specs=None,
        axis_names=missing,
    )
    with jax.sharding.use_abstract_mesh(outside):
        jax.eval_shape(within)
    return results.pop()


def as_traced(function: Callable[..., T], mesh: Any, avals: tuple[Any, ...]) -> Callable[..., T]:
    """For a function traced on `mesh`: give it back the explicit axes, and these types."""
    axes = tuple(axis for axis in mesh.explicit_axes if axis in get_abstract_mesh().auto_axes)
    if not axes:
        return function
    specs = jax.tree.map(lambda aval: aval.sharding.spec, avals)
    return explicit_axes(function, axes=axes, in_sharding=specs)


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec


def keeping_shardings(routine: Callable[..., Any]) -> Callable[..., Any]:
    """For `routine(f, numbers, *rest)`: shard like x each part of the output that is like x."""

    @functools.wraps(routine)
    def wrapped(*arguments: Any) -> Any:
        with on_mesh_of(arguments):
            if get_abstract_mesh().explicit_axes and mesh_of(arguments) is not None:
                return _under_automatic_axes(routine, arguments)
            return routine(*arguments)

    return wrapped


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [getattr(leaf, "shape", ()) for leaf in leaves]


def _under_automatic_axes(routine: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    arrays, skeleton = partition(arguments)
    variable_specs = [_spec(leaf) for leaf in jax.tree.leaves(arguments[1])]
    outline = _outline(arguments[1])
    found: dict[str, Any] = {}

    def automatic(inner: list[Any]) -> tuple[list[Any], list[Any]]:
        output = routine(*skeleton.fill(inner))
        parts, found["structure"] = jax.tree.flatten(output, lambda n: _outline(n) == outline)
        found["like_x"] = [_outline(part) == outline for part in parts]
        pairs = list(zip(parts, found["like_x"], strict=True))
        like_x = [jax.tree.leaves(part) for part, like in pairs if like]
        by_leaf = [[leaves[i] for leaves in like_x] for i in range(len(variable_specs))]
        return by_leaf, [part for part, like in pairs if not like]

    axes, specs = get_abstract_mesh().explicit_axes, (variable_specs, PartitionSpec())
    by_leaf, others = auto_axes(automatic, axes=axes, out_sharding=specs)(arrays)
    like_x, others = map(outline[0].unflatten, zip(*by_leaf, strict=True)), iter(others)
    return found["structure"].unflatten(
        next(like_x if like else others) for like in found["like_x"]
    )
