"""`global_search`: rounds of local solves, from starts that the earlier ones suggest."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._entry.batches import Race, as_runner, run_batch
from jmfrtr._entry.meshes import checked_mesh, on_mesh, traced_for_one
from jmfrtr._entry.multistart import best_index, is_feasible
from jmfrtr._entry.regions import checked_region, checked_starts
from jmfrtr._entry.schemes import Scheme, scheme_of
from jmfrtr._jaxprs import laid_out
from jmfrtr._plumbing.sharding import keeping_shardings, vary
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import frozen, largest, nonzero, power_of_two
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.call import Call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.options import checked_options
from jmfrtr._problem.problem import Problem, Rough
from jmfrtr._problem.structure import with_structure
from jmfrtr._reporting.bars import rounds_bar
from jmfrtr._result import Result, Status, with_others
from jmfrtr._search.minima import Minima, minima_of, rounding
from jmfrtr._search.rounds import Ends, Orders, Plan, search
from jmfrtr._sensitivity.implicit import without_derivatives
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import join_variables

POPULATION = 16
# An accelerator gets a larger one, as far as it has room for this many variables in all.
ACCELERATOR_POPULATION, ACCELERATOR_VARIABLES = 256, 2**16


class SearchResult(NamedTuple):
    """What `global_search` found.

    Attributes:
        best: The lowest minimizer, with the derivatives of a solution. Its counts and history are
            those of the last run, which polished it.
        minima: The lowest distinct minimizers, each of which has passed the full check.
        rounds: How many the search took.
        nfev: The values of f that all its runs computed.

    Examples:
        >>> found = jmfrtr.global_search(lambda x: (x**2 - 1) ** 2 + x / 4, (-2.0, 3.0), rounds=3)
        >>> print(found.rounds, found.minima.size, f"{found.best.x:.2f}")
        3 2 -1.03
    """

    best: Result
    minima: Minima
    rounds: Array
    nfev: Array

    def __str__(self) -> str:
        totals = f"{self.rounds} rounds and {self.nfev} evaluations"
        return f"best run: {self.best}\nthe lowest minima, after {totals}:\n{self.minima}"


class _Settings(NamedTuple):
    x0: Any  # None, or a row for each start
    key: Array  # its data, since keys cannot be placed on a mesh as arrays are
    generator: str
    rounds: Any
    target: Any
    population: int
    lanes: int | None


@allowing_transfers
def global_search(
    f: Callable[..., Any],
    region: tuple[Any, Any],
    args: Any = (),
    *,
    key: Array | None = None,
    x0: Any = None,
    rounds: ArrayLike | None = None,
    population: int | None = None,
    target: ArrayLike | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> SearchResult:
    """Look for the lowest minimizer of `f(x, *args)`, and list the next lowest ones.

    Success says that `best` is a local minimizer. No search can prove it to be the global one.

    Args:
        f: As for `minimize`.
        region: `(lower, upper)`, finite pytrees shaped like x. Starts are drawn there, and its
            widths are the variables' units. A run may leave it, unless `bounds` are given as well.
        args: As for `minimize`.
        key: A JAX key, which decides the result. None is a fixed one.
        x0: A start, or a batch of them, to join the first population.
        rounds: The most rounds; may be traced. None ends the search when it has stopped finding
            lower values.
        population: The runs in each round, and the rows of `minima`; at most 2¹⁴. None is 16 on a
            CPU, and up to 256 on an accelerator.
        target: End once f is at most this; may be traced. Runs that have not begun by then are
            dropped, so `minima` may list only the best.
        mesh: Devices to spread the population over.
        **options: Those of `multistart`, constraints too. `progress` shows the rounds and the least
            value.

    Examples:
        >>> def ripples(x):
        ...     return jnp.sum((x - 1) ** 2 - 10 * jnp.cos(6 * (x - 1)))
        >>> found = jmfrtr.global_search(ripples, (jnp.full(3, -5.0), jnp.full(3, 5.0)))
        >>> print(found.best.success, found.best.x.round(3))
        True [1. 1. 1.]
    """
    checks.function("f", f)
    trainable, lanes = options.pop("trainable", None), checks.lanes(options.pop("lanes", None))
    corners, others = checked_region(region, trainable)
    starts = None if x0 is None else checked_starts(x0, corners, trainable)
    mesh, lower = checked_mesh(mesh, (corners, args)), jax.tree.map(lambda a: a[0], corners)
    key = checks.key(jax.random.key(0) if key is None else key)
    settings = _Settings(
        x0=starts,
        key=jax.random.key_data(key),
        generator=str(jax.random.key_impl(key)),
        rounds=checks.limit("rounds", rounds, least=1),
        target=None if target is None else checks.target(target),
        population=_population(population, starts, lower, mesh),
        lanes=lanes,
    )
    own = "key", "x0", "rounds", "population", "target", "mesh", "lanes", "trainable"
    checked = checked_options(Goal.MINIMUM, own, **options)
    call = traced_for_one(f, corners, others, args, checked, mesh)
    routine, call = (_on_mesh, call) if mesh else (_in_place, with_structure(call, lower))
    # The last digits decide a search's path, so with one key it must always run one way.
    found = compiled(routine, call, corners, settings, mesh, may_use_host=False)
    minima = found.minima._replace(x=join_variables(found.minima.x, others))
    return found._replace(best=with_others(found.best, others), minima=minima)


def _population(given: Any, starts: Any, lower: Any, mesh: Mesh | None) -> int:
    count = 0 if starts is None else len(jax.tree.leaves(starts)[0])
    if given is not None:
        checks.count("population", given, least=1)
        if count > given:
            raise ValueError(f"`x0` has {count} starts, which is more than `population`, {given}.")
        return int(given)
    size = POPULATION
    if jax.default_backend() != "cpu":
        variables = sum(leaf.size for leaf in jax.tree.leaves(lower))
        size = int(np.clip(ACCELERATOR_VARIABLES // variables, size, ACCELERATOR_POPULATION))
    devices = mesh.size if mesh else 1
    return -(-max(size, count + size // 2) // devices) * devices


@keeping_shardings
def _in_place(call: Call, corners: Any, settings: _Settings, mesh: None) -> SearchResult:
    return _search(call, corners, settings, None)


def _on_mesh(call: Call, corners: Any, settings: _Settings, mesh: Mesh) -> SearchResult:
    """Each device keeps the whole search, and solves from its share of the starts."""

    def on_device(_: Array, shared: tuple[Call, Any, _Settings], index: Array) -> SearchResult:
        found = _search(*shared, mesh)
        return jax.tree.map(lambda leaf: vary(leaf, frozenset(mesh.axis_names))[None], found)

    def first(rows: SearchResult, _: Any) -> SearchResult:
        return jax.tree.map(lambda leaf: leaf[0], rows)

    return on_mesh(on_device, first, np.zeros(mesh.size), (call, corners, settings), mesh)[1]


def _search(call: Call, corners: Any, settings: _Settings, mesh: Mesh | None) -> SearchResult:
    scheme = scheme_of(call, jax.tree.map(lambda leaf: leaf[0], corners))
    problem, size = scheme.problem, settings.population
    plan = _plan(problem, corners, settings)
    bar = rounds_bar(mesh) if call.options.progress else None

    def loop() -> Any:
        solve, blank = _batch_solver(scheme, call, plan, settings, mesh)
        value = laid_out(lambda x: problem.objective(problem.feasible(x))[0], plan.region.lower)
        return search(plan, solve, value, vary(blank, problem.axes), bar)

    end = without_derivatives(loop)
    runs, is_used = end.ends.details[1], (end.table.runs > 0) | (end.table.runs[0] == 0)
    runs = dataclasses.replace(runs, status=jnp.where(is_used, runs.status, int(Status.MAXITER)))
    # A kink, or a callback's stop, can be lower than every minimizer. The status then says so.
    values = jnp.where(is_used & end.ends.is_sound, runs.fun, jnp.inf)
    index, lowest = best_index(runs, call.options.ctol), jnp.argmin(values)
    is_lower = values[lowest] + rounding(values[lowest]) + end.accuracy < values[index]
    index = jnp.where(is_lower, lowest, index)
    best = scheme.result(jax.tree.map(lambda leaf: leaf[index], end.ends.details[0]))
    minima = minima_of(runs, jnp.maximum(end.table.runs, jnp.ones(size, jnp.int32)))
    return SearchResult(best, minima, end.rounds, end.nfev)


def _plan(problem: Problem, corners: Any, settings: _Settings) -> Plan:
    def flat(rows: Any) -> Array:
        return vary(frozen(jax.vmap(problem.layout.flatten)(rows)), problem.axes)

    lower, upper = flat(corners)
    # A traced region could not be checked. If it is none, every start is NaN.
    is_valid = jnp.all((lower <= upper) & jnp.isfinite(upper - lower))
    lower, upper = (jnp.where(is_valid, problem.feasible(a), jnp.nan) for a in (lower, upper))
    kind = problem.objective.output[0].dtype
    return Plan(
        region=frozen(Box(lower, upper)),
        given=lower[None][:0] if settings.x0 is None else flat(settings.x0),
        key=jax.random.wrap_key_data(settings.key, impl=settings.generator),
        rounds=None if settings.rounds is None else jnp.asarray(settings.rounds).astype(jnp.int32),
        target=None if settings.target is None else jnp.asarray(settings.target).astype(kind),
    )


def _batch_solver(
    scheme: Scheme, call: Call, plan: Plan, settings: _Settings, mesh: Mesh | None
) -> tuple[Callable[[Orders], Ends], Ends]:
    """The solve of one trip, and zeros of the types that it returns."""
    problem, size, region = scheme.problem, settings.population, plan.region
    widths = region.upper - region.lower
    unit = power_of_two(jnp.where(widths > 0, widths, nonzero(largest(widths))))

    def solve_one(orders: Orders) -> Any:
        own = problem._replace(maxiter=jnp.minimum(problem.maxiter, orders.maxiter))
        if not scheme.constraints:  # that method finds its own units, and has no cheaper stop
            own = own._replace(rough=orders.rough, unit=unit)
        return scheme.run(own, orders.x0)

    zero = jnp.zeros((), problem.objective.output[0].dtype)
    one = vary(Orders(region.lower, Rough(zero, zero), jnp.int32(0)), problem.axes)
    runner, (_, common) = as_runner(problem, solve_one, one, scheme.constraints)
    batched = jax.tree.map(lambda _: True, one), [False] * len(common)

    race: Race | None = Race(
        has_won=lambda ends: (ends.status == int(Status.CONVERGED)) & (ends.fun <= plan.target),
        cut_short=lambda inputs: (inputs[0]._replace(maxiter=0 * inputs[0].maxiter), inputs[1]),
    )
    race = None if plan.target is None else race

    def run_all(orders: Orders) -> Any:
        inputs, count = (orders, common), len(orders.x0)
        return run_batch(runner, inputs, batched, count, settings.lanes, race=race)

    def outcomes(orders: Orders) -> Any:
        if mesh is None:
            return run_all(orders)
        block = -(-size // mesh.size)
        rows = jnp.minimum(
            lax.axis_index(mesh.axis_names) * block + jnp.arange(block, dtype=jnp.int32), size - 1
        )
        ends = run_all(jax.tree.map(lambda leaf: leaf[rows], orders))
        return jax.tree.map(lambda a: lax.all_gather(a, mesh.axis_names, tiled=True)[:size], ends)

    def described(ends: Any) -> Ends:
        runs = jax.vmap(scheme.result)(ends)
        is_held = (runs.status == int(Status.STALLED)) | (runs.status == int(Status.STOPPED))
        is_held &= is_feasible(runs, call.options.ctol)
        is_sound = (runs.success | is_held) & jnp.isfinite(runs.fun)
        x = jax.vmap(problem.layout.flatten)(runs.x)
        return Ends(x, runs.fun, is_sound, runs.nfev, (ends, runs))

    def zeros(kind: Any) -> Array:
        return jnp.zeros((size, *kind.shape), kind.dtype)

    types = jax.eval_shape(
        lambda: described(vary(jax.tree.map(zeros, runner.output), problem.axes))
    )
    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), types)
    return lambda orders: described(outcomes(orders)), blank
