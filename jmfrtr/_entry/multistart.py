"""`multistart`: one run from each of many starts, on one device or several."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

from jmfrtr import _checks as checks
from jmfrtr._entry.batches import as_runner, run_batch
from jmfrtr._entry.patience import solved_with_structure
from jmfrtr._entry.schemes import scheme_of
from jmfrtr._jaxprs import is_program
from jmfrtr._plumbing.partition import is_traced, partition
from jmfrtr._plumbing.sharding import keeping_shardings, mesh_of, under_manual_axes, vary
from jmfrtr._plumbing.vectors import epsilon, frozen
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.options import Options, checked_options
from jmfrtr._problem.structure import with_structure
from jmfrtr._reporting.bars import starts_bar
from jmfrtr._result import Result, with_others
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import as_floats, split_variables


class MultistartResult(NamedTuple):
    runs: Result  # batched, in the order of the starts
    best: Result  # the lowest converged run, or else the lowest of the most feasible ones

    def __str__(self) -> str:
        return f"{self.runs}\nbest run: {self.best}"


def multistart(
    f: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> MultistartResult:
    """Run `minimize` from each row of `starts`.

    Args:
        f: As for `minimize`.
        starts: A pytree like x0, with one more leading axis on each array.
        args: As for `minimize`, and shared by all runs.
        lanes: How many runs each device advances at once. A lane that finishes takes the next
            start. None chooses by the back end and the size of the problem.
        mesh: Devices to spread the starts over, along all of its axes.
        **options: Those of `minimize`, shared by all runs.

    Example:
        >>> def tilted_wells(x):
        ...     return (x**2 - 1) ** 2 + x / 4
        >>> runs, best = jmfrtr.multistart(tilted_wells, jnp.array([-1.5, 1.5]))
        >>> print(runs.x.round(2), f"{best.x:.2f}")
        [-1.03  0.97] -1.03
    """
    checks.function("f", f)
    if lanes is not None:
        checks.count("lanes", lanes, least=1)
        lanes = int(lanes)
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or None; got {mesh!r}.")
    numbers, others = split_variables(starts, "starts", batched=True)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(numbers)]
    if not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every array in `starts` needs a leading axis of the same length, with a row for each "
            f"start; got shapes {shapes[:8]}. For a list of starts, pass jnp.array(starts)."
        )
    checked = checked_options(**options)
    if jax.export.is_symbolic_dim(shapes[0][0]) and (mesh is not None or checked.progress):
        raise TypeError(
            f"`mesh` and `progress` need a fixed number of starts; got the symbolic {shapes[0][0]}."
        )
    if mesh is not None and mesh_of((numbers, args)) is None and get_abstract_mesh().empty:
        # Explicit axes need inputs on the mesh, or `jax.set_mesh`. Automatic ones do not.
        mesh = Mesh(mesh.devices, mesh.axis_names)
    call = _traced(f, numbers, others, args, checked, mesh)
    routine = _multistart if mesh else _multistart_in_place

    def solve(call: Call) -> tuple[Result, Result]:
        return compiled(routine, call, numbers, lanes, mesh)

    results = solve(call) if mesh else solved_with_structure(solve, call, numbers, itemgetter(0))
    return MultistartResult(*(with_others(result, others) for result in results))


def _first_rows(starts: list[Array]) -> list[Array]:
    return [jnp.sum(leaf, 0, leaf.dtype) for leaf in as_floats(starts)]  # only the type counts


def _traced(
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


def _multistart(
    call: Call, starts: Any, lanes: int | None, mesh: Mesh | None
) -> tuple[Result, Result]:
    count = jax.tree.leaves(starts)[0].shape[0]
    bar = starts_bar(count) if call.options.progress else None

    def solve(starts: Any, call: Call, first_index: Array | int) -> Result:
        first = jax.tree.map(lambda leaf: leaf[0], starts)
        problem, solve_one, result, constraints = scheme_of(call, first)

        def report(indices: Array) -> None:
            assert bar is not None
            bar(jnp.sum((indices >= 0) & (first_index + indices < count)))

        rows = vary(frozen(jax.vmap(problem.layout.flatten)(starts)), problem.axes)
        runner, (_, common) = as_runner(problem, solve_one, rows[0], constraints)
        batched = True, [False] * len(common)
        ends = run_batch(runner, (rows, common), batched, rows.shape[0], lanes, bar and report)
        return jax.vmap(result)(ends)

    if mesh is None:
        runs = solve(starts, call, 0)
        return runs, best_run(runs, call.options.ctol)
    return _on_mesh(solve, starts, call, mesh)


_multistart_in_place = keeping_shardings(_multistart)


def best_run(runs: Result, ctol: Any = None) -> Result:
    eligible = jnp.isfinite(runs.fun)
    if runs.violation is not None:
        least = jnp.min(jnp.where(eligible & (runs.violation >= 0), runs.violation, jnp.inf))
        allowed = epsilon(least) ** 0.5 if ctol is None else jnp.asarray(ctol, least.dtype)
        eligible &= runs.violation <= jnp.maximum(least, allowed)
    eligible = jnp.where(jnp.any(runs.success), runs.success, eligible)
    index = jnp.argmin(jnp.where(eligible, runs.fun, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], runs)


def _on_mesh(
    solve: Callable[..., Result], starts: Any, call: Call, mesh: Mesh
) -> tuple[Result, Result]:
    """Each device takes an equal block of the starts, padded with copies of the last."""
    count = len(jax.tree.leaves(starts)[0])
    block = -(-count // mesh.size)
    axes, whole = mesh.axis_names, PartitionSpec()
    arrays, skeleton = partition(call)

    def padded(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, block * mesh.size - count)] + [(0, 0)] * (leaf.ndim - 1), "edge")

    def varying(node: Any) -> Any:
        if is_program(node):
            return dataclasses.replace(node, data=vary(node.data, frozenset(axes)))
        return vary(node, frozenset(axes)) if is_traced(node) else node

    def on_device(starts: Any, arrays: list[Array]) -> Result:
        # As varying arrays, the shared ones can take a derivative that each device masks.
        shared = jax.tree.map(varying, skeleton.fill(arrays), is_leaf=is_program)
        return solve(starts, shared, lax.axis_index(axes) * block)

    def spread(starts: Any, arrays: list[Array]) -> tuple[Result, Result]:
        rows = PartitionSpec(axes)
        sharded = jax.shard_map(on_device, in_specs=(rows, whole), out_specs=rows)
        runs = jax.tree.map(
            lambda leaf: leaf[:count], sharded(jax.tree.map(padded, starts), arrays)
        )
        return runs, best_run(runs, skeleton.fill(arrays).options.ctol)

    rows = PartitionSpec(axes) if count % mesh.size == 0 else whole
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        if AxisType.Explicit in mesh.axis_types:
            results = jax.sharding.auto_axes(spread, out_sharding=(rows, whole))(starts, arrays)
        else:
            results = spread(starts, arrays)
    place = lax.with_sharding_constraint if mesh.are_all_axes_auto else jax.sharding.reshard
    return place(results, (NamedSharding(mesh, rows), NamedSharding(mesh, whole)))
