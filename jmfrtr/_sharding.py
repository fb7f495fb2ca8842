"""Sharded variables: the compiler lays out the flat vector, and x comes back as it was given."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec, auto_axes, explicit_axes

from jmfrtr._compilation import partition
from jmfrtr._result import Result


def mesh_of(tree: Any) -> Any:
    """The abstract mesh that some leaf lies on, or None."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in partition(tree)[0])
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _specs(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def is_explicitly_sharded(tree: Any) -> bool:
    return any(any(jax.typeof(leaf).sharding.spec) for leaf in partition(tree)[0])


def keeping_shardings(solve: Callable[..., Result]) -> Callable[..., Result]:
    """For `solve(f, numbers, *rest)`: shard the result's x and jac like `numbers`."""

    @functools.wraps(solve)
    def wrapped(f: Callable[..., Any], numbers: Any, *rest: Any) -> Result:
        mesh = mesh_of(numbers)
        if mesh is None or mesh.manual_axes:
            return solve(f, numbers, *rest)
        if is_explicitly_sharded(numbers):
            with jax.sharding.use_abstract_mesh(mesh):
                return _with_automatic_axes(solve, f, numbers, rest)
        result = solve(f, numbers, *rest)
        x, jac = (
            jax.tree.map(lambda new, old: shard_alike(new, old)[0], tree, numbers)
            for tree in (result.x, result.jac)
        )
        return dataclasses.replace(result, x=x, jac=jac)

    return wrapped


def _with_automatic_axes(
    solve: Callable[..., Result], f: Callable[..., Any], numbers: Any, rest: tuple[Any, ...]
) -> Result:
    """Explicit axes cannot flatten or join sharded leaves, so only f itself runs under them."""
    arrays, skeleton = partition((numbers, *rest))
    variable_specs, args_specs = _specs(jax.tree.leaves(numbers)), _specs(partition(rest[1])[0])

    def explicit_f(x: Any, *args: Any) -> Any:
        (x_arrays, x_skeleton), (arrays, skeleton) = partition(x), partition(args)
        specs = variable_specs if len(x_arrays) == len(variable_specs) else _specs(x_arrays)
        return explicit_axes(
            lambda x, args: f(x_skeleton.fill(x), *skeleton.fill(args)),
            in_sharding=(specs, args_specs),
        )(x_arrays, arrays)

    def solve_automatically(arrays: list[Any]) -> tuple[Any, Any, Result]:
        result = solve(explicit_f, *skeleton.fill(arrays))
        return result.x, result.jac, dataclasses.replace(result, x=None, jac=None)

    shardings = _specs(numbers), _specs(numbers), PartitionSpec()
    x, jac, result = auto_axes(solve_automatically, out_sharding=shardings)(arrays)
    return dataclasses.replace(result, x=x, jac=jac)
