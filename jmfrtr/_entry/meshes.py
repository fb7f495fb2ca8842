"""Spread the rows of a batch over a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

from jmfrtr._jaxprs import is_program
from jmfrtr._plumbing.partition import is_traced, partition
from jmfrtr._plumbing.sharding import mesh_of, under_manual_axes, vary
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.options import Options
from jmfrtr._problem.structure import with_structure
from jmfrtr._tracing.variables import as_floats


def checked_mesh(mesh: Any, inputs: Any) -> Mesh | None:
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or None; got {mesh!r}.")
    if mesh is not None and mesh_of(inputs) is None and get_abstract_mesh().empty:
        # Explicit axes need inputs on the mesh, or `jax.set_mesh`. Automatic ones do not.
        return Mesh(mesh.devices, mesh.axis_names)
    return mesh


def _first_rows(starts: list[Array]) -> list[Array]:
    return [jnp.sum(leaf, 0, leaf.dtype) for leaf in as_floats(starts)]  # only the type counts


def traced_for_one(
    f: Callable[..., Any], starts: Any, others: Any, args: Any, options: Options, mesh: Mesh | None
) -> Call:
    """The functions, traced for one start, as each device will call them."""
    leaves, structure = jax.tree.flatten(starts)
    rows = jax.eval_shape(_first_rows, leaves)
    axes = frozenset(mesh.axis_names if mesh else ())

    def for_one() -> Call:
        kinds = [jax.ShapeDtypeStruct(r.shape, r.dtype) for r in rows] if mesh else rows
        x = jax.tree.unflatten(structure, kinds)
        call = traced_call(f, x, others, args, options, starts=starts, axes=axes)
        return with_structure(call, x) if mesh else call

    if mesh is None:
        return for_one()
    manual = mesh.abstract_mesh.update_axis_types(dict.fromkeys(axes, AxisType.Manual))
    return under_manual_axes(manual, for_one)


def on_mesh(
    solve: Callable[[Any, Any, Array], Any],
    summary: Callable[[Any, Any], Any],
    starts: Any,
    shared: Any,
    mesh: Mesh,
) -> tuple[Any, Any]:
    """The rows of `solve(block, shared, first index)`, and `summary(rows, shared)` on all devices.

    Each device takes an equal block of the starts, padded with copies of the last.
    """
    count = len(jax.tree.leaves(starts)[0])
    block = -(-count // mesh.size)
    axes, whole = mesh.axis_names, PartitionSpec()
    arrays, skeleton = partition(shared)

    def padded(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, block * mesh.size - count)] + [(0, 0)] * (leaf.ndim - 1), "edge")

    def varying(node: Any) -> Any:
        if is_program(node):
            return dataclasses.replace(node, data=vary(node.data, frozenset(axes)))
        return vary(node, frozenset(axes)) if is_traced(node) else node

    def on_device(starts: Any, arrays: list[Array]) -> Any:
        # As varying arrays, the shared ones can take a derivative that each device masks.
        shared = jax.tree.map(varying, skeleton.fill(arrays), is_leaf=is_program)
        return solve(starts, shared, lax.axis_index(axes) * block)

    def spread(starts: Any, arrays: list[Array]) -> tuple[Any, Any]:
        rows = PartitionSpec(axes)
        sharded = jax.shard_map(on_device, in_specs=(rows, whole), out_specs=rows)
        runs = jax.tree.map(
            lambda leaf: leaf[:count], sharded(jax.tree.map(padded, starts), arrays)
        )
        return runs, summary(runs, skeleton.fill(arrays))

    rows = PartitionSpec(axes) if count % mesh.size == 0 else whole
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        if AxisType.Explicit in mesh.axis_types:
            results = jax.sharding.auto_axes(spread, out_sharding=(rows, whole))(starts, arrays)
        else:
            results = spread(starts, arrays)
    place = lax.with_sharding_constraint if mesh.are_all_axes_auto else jax.sharding.reshard
    return place(results, (NamedSharding(mesh, rows), NamedSharding(mesh, whole)))
