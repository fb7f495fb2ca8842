"""The loop of a global search. Each trip solves from a batch of starts, by the one local solve.

The runs of a round end as soon as their values are known, and are not checked. The last trip
starts from the lowest distinct ones, and is an ordinary solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.problem import NO_LIMIT, Rough
from jmfrtr._search import moves
from jmfrtr._search.minima import distinct, rounding

# These were chosen on the nine landscapes of benchmarks/search.py.
STAGNANT = 30  # rounds without a new lowest member, after which the population is drawn anew
LEAST_PATIENCE, PATIENCE = 10, 128  # rounds without a lower value: always, and for a full table
ACCURACY = 1e-8  # of a run's value, relative to the differences between minima
ALIKE = 30  # in units of that accuracy: values that count as one
MOST_ITERATIONS = 200  # of a run in a round


class Orders(NamedTuple):
    """For each run of a trip."""

    x0: Array
    rough: Rough
    maxiter: Array


class Ends(NamedTuple):
    """Of each run of a trip."""

    x: Array
    fun: Array
    is_sound: Array  # it is feasible, and no step leads lower or the callback has stopped it
    nfev: Array
    details: Any


class Plan(NamedTuple):
    region: Box
    given: Array  # starts that join the first population
    key: Array
    rounds: Array | None
    target: Array | None


class Table(NamedTuple):
    """The lowest distinct ends so far."""

    x: Array
    fun: Array
    runs: Array


class Search(NamedTuple):
    members: moves.Population
    table: Table
    fallback: Array  # the first starts, which the last trip takes if no run was sound
    accuracy: Array
    rounds: Array
    last_gain: Array  # the round that last lowered the least value
    idle: Array  # rounds since this population last did
    nfev: Array
    is_last: Array  # the next trip
    is_over: Array
    ends: Ends


def search(
    plan: Plan,
    solve: Callable[[Orders], Ends],
    value: Callable[[Array], Array],
    blank: Ends,
    show: Callable[[Array, Array, Array], None] | None,
) -> Search:
    """`blank` has the types of what `solve` returns."""

    def trip(old: Search) -> Search:
        uniform = moves.draws(jax.random.fold_in(plan.key, old.rounds), old.members.x)
        is_first, is_anew = old.rounds == 0, (old.rounds == 0) | (old.idle >= STAGNANT)
        starts, kinds = moves.proposals(old.members, plan.region, uniform)
        are_fresh = (kinds == int(moves.Kind.FRESH)) & ~is_anew & ~old.is_last
        starts = moves.screened(starts, are_fresh, plan.region, uniform, value)
        even = moves.within(plan.region, moves.latin_hypercube(uniform))
        first = jnp.concatenate([plan.given, even[len(plan.given) :]])
        starts = select(is_anew, select(is_first, first, even), starts)
        members = select(is_anew, moves.empty_population(*old.members[:2]), old.members)

        ends = solve(_orders(old, members, starts))
        new = _after_a_round(old._replace(members=members), ends, kinds)
        new = new._replace(fallback=select(is_first, first, old.fallback))
        new = select(old.is_last, old, new._replace(is_last=_has_finished(plan, new)))
        screened = moves.SCREENED * jnp.sum(are_fresh, dtype=jnp.int32)
        nfev = old.nfev + jnp.sum(ends.nfev, dtype=jnp.int32) + screened
        if show is not None:
            show(new.rounds, new.table.fun[0], ~old.is_last)
        return new._replace(nfev=nfev, is_over=old.is_last, ends=ends)

    members, none, no = moves.empty_population(blank.x, blank.fun), jnp.int32(0), jnp.bool_(False)
    table, zero = Table(blank.x, members.fun, blank.nfev), blank.fun[0]
    start = Search(members, table, blank.x, zero, none, none, none, none, no, no, blank)
    return while_loop(lambda now: ~now.is_over, trip, start)


def _orders(now: Search, members: moves.Population, starts: Array) -> Orders:
    table, ones = now.table, jnp.ones_like(members.fun)
    # A run that will end above this changes neither its member nor the table.
    bar = jnp.maximum(members.fun, table.fun[-1])
    limits = jnp.full_like(table.runs, MOST_ITERATIONS)
    in_a_round = Orders(starts, Rough(now.accuracy * ones, bar), limits)
    is_used, is_empty = table.runs > 0, table.runs[0] == 0
    last = Orders(
        x0=select(is_empty, now.fallback, table.x),
        rough=Rough(-ones, bar),
        maxiter=jnp.where(is_used | is_empty, NO_LIMIT, 0 * limits),
    )
    return select(now.is_last, last, in_a_round)


def _after_a_round(old: Search, ends: Ends, kinds: Array) -> Search:
    fun = jnp.where(ends.is_sound, ends.fun, jnp.inf)
    accuracy = jnp.where(old.accuracy > 0, old.accuracy, ACCURACY * _spread(fun))

    def margin(fun: Array) -> Array:
        return ALIKE * accuracy + rounding(jnp.where(jnp.isfinite(fun), fun, 0))

    members = moves.selected(old.members, ends.x, fun, kinds, margin(fun))
    found = Table(ends.x, fun, ends.is_sound.astype(jnp.int32))
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), old.table, found)
    groups = distinct(both.fun, both.runs, lambda *_: ALIKE * accuracy)
    rows, values, runs = (column[: len(fun)] for column in groups)
    least, rounds = jnp.min(fun), old.rounds + 1
    is_fresh = least + margin(least) < jnp.min(old.members.fun)
    return old._replace(
        members=members,
        table=Table(both.x[rows], values, runs),
        accuracy=accuracy,
        rounds=rounds,
        last_gain=jnp.where(least + margin(least) < old.table.fun[0], rounds, old.last_gain),
        idle=jnp.where(is_fresh | (old.idle >= STAGNANT), 0, old.idle + 1),
    )


def _spread(fun: Array) -> Array:
    """How far the lower values lie apart, or 0. A few high ones, as on a plateau, do not count."""
    ordered = jnp.sort(fun)
    middle = ordered[jnp.sum(jnp.isfinite(fun), dtype=jnp.int32) // 2 % len(fun)] - ordered[0]
    return jnp.where(jnp.isfinite(middle) & (middle > rounding(ordered[0])), middle, 0)


def _has_finished(plan: Plan, now: Search) -> Array:
    if plan.rounds is not None:
        has_finished = now.rounds >= plan.rounds
    else:
        # The more minima there are, and the longer gains went on, the longer we wait for another.
        in_use = jnp.sum(now.table.runs > 0, dtype=jnp.int32)
        patience = LEAST_PATIENCE + PATIENCE * in_use // len(now.table.runs)
        has_finished = now.rounds - now.last_gain >= jnp.maximum(patience, now.last_gain)
    return has_finished if plan.target is None else has_finished | (now.table.fun[0] <= plan.target)
