"""`multistart`: one run from each of many starts, on one device or several."""

import dataclasses
import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jmfrtr import _checks as checks
from jmfrtr._entry.batches import as_runner, run_batch
from jmfrtr._entry.meshes import checked_mesh, on_mesh, traced_for_one
from jmfrtr._entry.minimize import solved
from jmfrtr._entry.patience import solved_with_structure
from jmfrtr._entry.schemes import scheme_of
from jmfrtr._plumbing.sharding import keeping_shardings, vary
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import epsilon, frozen
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import Options, checked_options
from jmfrtr._reporting.bars import starts_bar
from jmfrtr._result import Result, with_others
from jmfrtr._search.minima import Minima, has_rows, minima_of, rounding
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import split_variables


class MultistartResult(NamedTuple):
    """What `multistart` found. It prints how many runs reached the best value.

    Attributes:
        runs: A batch in the order of the starts. Each is as it would be alone, up to rounding.
        best: The lowest converged run, or else the lowest of the most feasible ones.
    """

    runs: Result
    best: Result

    @allowing_transfers
    def minima(self) -> Minima:
        """The distinct minimizers among the runs, with as many rows as there are runs."""
        return minima_of(self.runs)

    @allowing_transfers
    def __str__(self) -> str:
        lines, status = [f"{self.runs}", f"best run: {self.best}"], self.runs.status
        if not isinstance(status, jax.core.Tracer) and status.ndim == 1 and status.size:
            _, _, count, size = self.minima()
            kinds = "1 distinct minimum" if size == 1 else f"{size} distinct minima"
            lines.append(f"{count[0]} of {status.size} runs reached the best value, among {kinds}.")
            is_lower = self.runs.fun < self.best.fun - rounding(self.best.fun)
            if lower := jnp.sum(is_lower & is_feasible(self.runs, None)):
                lines.append(f"{lower} of {status.size} runs ended lower, without converging.")
        return "\n".join(lines)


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
        starts: A pytree like x0, with one more leading axis on each array. An array that is not
            trained is shared by all runs if it has no such axis. Its length alone shows that, so
            pass a shared array in `args` if it may be as long as the starts are many.
        args: As for `minimize`, and shared by all runs. To vary them, use `jax.vmap(minimize)`.
        lanes: How many runs each device advances at once. None chooses by the back end and the
            size of the problem, as it always does if each start has untrained arrays of its own.
        mesh: Devices to spread the starts over, along all of its axes.
        **options: Those of `minimize`, shared by all runs. `progress` shows one bar for all.

    Examples:
        >>> def tilted_wells(x):
        ...     return (x**2 - 1) ** 2 + x / 4
        >>> runs, best = jmfrtr.multistart(tilted_wells, jnp.array([-1.5, 1.5]))
        >>> print(runs.x.round(2), f"{best.x:.2f}")
        [-1.03  0.97] -1.03
    """
    checks.function("f", f)
    lanes, trainable = checks.lanes(lanes), options.pop("trainable", None)
    numbers, others = split_variables(starts, "starts", trainable, batched=True)
    mesh = checked_mesh(mesh, (numbers, args))
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(numbers)]
    if not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every array in `starts` needs a leading axis of the same length, with a row for each "
            f"start; got shapes {shapes[:8]}. For a list of starts, pass jnp.array(starts)."
        )
    checked = checked_options(Goal.MINIMUM, ("lanes", "mesh", "trainable"), **options)
    if jax.export.is_symbolic_dim(shapes[0][0]) and (mesh is not None or checked.progress):
        raise TypeError(
            f"`mesh` and `progress` need a fixed number of starts; got the symbolic {shapes[0][0]}."
        )
    constants = (leaf for leaf in jax.tree.leaves(others) if has_rows(leaf, shapes[0][0]))
    if any(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in constants):
        return _with_own_constants(f, numbers, others, args, checked, mesh)
    call = traced_for_one(f, numbers, others, args, checked, mesh)
    routine = _multistart if mesh else _multistart_in_place

    def solve(call: Call) -> tuple[Result, Result]:
        return compiled(routine, call, numbers, lanes, mesh)

    results = solve(call) if mesh else solved_with_structure(solve, call, numbers, itemgetter(0))
    return MultistartResult(*(with_others(result, others) for result in results))


def _with_own_constants(
    f: Callable[..., Any], numbers: Any, others: Any, args: Any, options: Options, mesh: Mesh | None
) -> MultistartResult:
    """Leaves that are not trained differ between the starts, so each run has its own f."""
    leaves, structure = jax.tree.flatten(others)
    own = {i: a for i, a in enumerate(leaves) if has_rows(a, len(jax.tree.leaves(numbers)[0]))}

    def with_rows(own: dict[int, Any]) -> Any:
        return jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])

    def solve_one(start: tuple[Any, Any]) -> Result:
        result = solved(traced_call(f, start[0], with_rows(start[1]), args, options), start[0])
        return dataclasses.replace(result, x=(result.x, start[1]))

    def solve(starts: Any, *_: Any) -> Result:
        return jax.vmap(solve_one)(starts)

    if mesh is None:
        runs = solve((numbers, own))
        results = runs, best_run(runs, options.ctol)
    else:
        spread = functools.partial(on_mesh, solve, best_run, mesh=mesh)
        results = jax.jit(spread)((numbers, own), options.ctol)
    return MultistartResult(
        *(with_others(dataclasses.replace(r, x=r.x[0]), with_rows(r.x[1])) for r in results)
    )


def _multistart(
    call: Call, starts: Any, lanes: int | None, mesh: Mesh | None
) -> tuple[Result, Result]:
    count = jax.tree.leaves(starts)[0].shape[0]
    bar = starts_bar(count) if call.options.progress else None

    def solve(starts: Any, call: Call, first_index: Array | int) -> Result:
        first = jax.tree.map(lambda leaf: leaf[0], starts)
        problem, _, result, constraints = scheme = scheme_of(call, first)

        def report(indices: Array) -> None:
            assert bar is not None
            bar(jnp.sum((indices >= 0) & (first_index + indices < count)))

        rows = vary(frozen(jax.vmap(problem.layout.flatten)(starts)), problem.axes)
        runner, (_, common) = as_runner(problem, scheme.solve, rows[0], constraints)
        batched = True, [False] * len(common)
        ends = run_batch(runner, (rows, common), batched, rows.shape[0], lanes, bar and report)
        return jax.vmap(result)(ends)

    if mesh is None:
        runs = solve(starts, call, 0)
        return runs, best_run(runs, call.options.ctol)
    return on_mesh(solve, lambda runs, call: best_run(runs, call.options.ctol), starts, call, mesh)


_multistart_in_place = keeping_shardings(_multistart)


def _allowed_violation(violation: Array, ctol: Any) -> Any:
    return epsilon(violation) ** 0.5 if ctol is None else jnp.asarray(ctol, violation.dtype)


def is_feasible(runs: Result, ctol: Any) -> Array | bool:
    return runs.violation is None or runs.violation <= _allowed_violation(runs.violation, ctol)


def best_index(runs: Result, ctol: Any) -> Array:
    eligible = jnp.isfinite(runs.fun)
    if runs.violation is not None:
        least = jnp.min(jnp.where(eligible & (runs.violation >= 0), runs.violation, jnp.inf))
        eligible &= runs.violation <= jnp.maximum(least, _allowed_violation(least, ctol))
    eligible = jnp.where(jnp.any(runs.success), runs.success, eligible)
    return jnp.argmin(jnp.where(eligible, runs.fun, jnp.inf))


def best_run(runs: Result, ctol: Any = None) -> Result:
    index = best_index(runs, ctol)
    return jax.tree.map(lambda leaf: leaf[index], runs)
