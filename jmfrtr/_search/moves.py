"""New starts from a population of minimizers. A kind of move is tried as often as it pays."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._loops import if_any_lane
from jmfrtr._plumbing.vectors import epsilon
from jmfrtr._problem.bounds import Box

# These were chosen on the nine landscapes of benchmarks/search.py.
FIRST_HOP = 0.05  # of the region's width, for each variable
LONGER, SHORTER = 1.3, 0.9  # after a hop that came back, and after one that ended higher
CREDIT_KEPT = 0.9
BY_CREDIT = 0.8  # the share of the moves; the rest are spread evenly
SCREENED = 32  # points, of which a fresh start is the lowest


class Kind(enum.IntEnum):
    TOWARDS = 0  # half way to a better member, or as far from a worse one
    HOP = 1  # as in basin hopping (Wales and Doye 1997)
    FEW = 2  # a few variables are drawn anew, or taken from another member
    FRESH = 3


class Population(NamedTuple):
    x: Array
    fun: Array  # infinite for a member that has no minimizer yet
    hops: Array  # the length of each member's
    credit: Array  # of each kind of move


def empty_population(x: Array, fun: Array) -> Population:
    """The arguments give only the types."""
    hops, credit = jnp.full(len(x), FIRST_HOP, x.dtype), jnp.ones(len(Kind), x.dtype)
    return Population(x, jnp.full_like(fun, jnp.inf), hops, credit)


def within(region: Box, shares: Array) -> Array:
    return jnp.minimum(region.lower[None] + shares * _widths(region), region.upper[None])


def _widths(region: Box) -> Array:
    return (region.upper - region.lower)[None]


def draws(key: Array, like: Array) -> Array:
    """All the uniform numbers of a round. Each call of the generator would be slow to compile."""
    return jax.random.uniform(key, (len(like), 2 * like.shape[1] + 4), like.dtype)


def _for_variables(uniform: Array) -> list[Array]:
    """Two numbers for each variable. The first four of a row are for the member as a whole."""
    return jnp.split(uniform[:, 4:], 2, axis=1)


def latin_hypercube(uniform: Array) -> Array:
    """Shares of the region, of which each variable has one in each of as many slices as points."""
    first, second = _for_variables(uniform)
    return (jnp.argsort(first, axis=0).astype(first.dtype) + second) / len(first)


def proposals(members: Population, region: Box, uniform: Array) -> tuple[Array, Array]:
    """A start for each member, and the kind of its move. A fresh one is left to `screened`."""
    (x, fun, hops, credit), (size, n) = members, members.x.shape
    choice, partner, variable, coin = uniform[:, :4].T
    first, second = _for_variables(uniform)
    chances = BY_CREDIT * credit / jnp.sum(credit) + (1 - BY_CREDIT) / len(Kind)
    kinds = jnp.sum(choice[:, None] > jnp.cumsum(chances)[None, :-1], 1, jnp.int32)
    kinds = jnp.where(jnp.isfinite(fun), kinds, int(Kind.FRESH))

    own = jnp.arange(size, dtype=jnp.int32)
    other = (own + 1 + (partner * (size - 1)).astype(jnp.int32)) % size
    other = jnp.where(jnp.isfinite(fun[other]), other, own)
    towards = x + jnp.where((fun > fun[other])[:, None], 0.5, -0.5).astype(x.dtype) * (x[other] - x)
    normal = 2**0.5 * lax.erf_inv((2 * first - 1) * (1 - epsilon(x)))
    hopped = x + hops[:, None] * _widths(region) * normal
    is_drawn = jnp.arange(n, dtype=jnp.int32)[None] == (variable * n).astype(jnp.int32)[:, None]
    drawn = jnp.where((coin < 0.5)[:, None], x[other], within(region, second))
    changed = jnp.where(is_drawn | (first < 1 / n), drawn, x)
    moved = lax.select_n(jnp.broadcast_to(kinds[:, None], x.shape), towards, hopped, changed, x)
    return moved, kinds


def screened(
    starts: Array, are_fresh: Array, region: Box, uniform: Array, value: Callable[[Array], Array]
) -> Array:
    """A fresh start is the lowest point of a random lattice. That helps where f is mostly flat."""

    def one_start(row: tuple[Array, Array, Array, Array]) -> Array:
        start, is_fresh, shift, stride = row

        def lowest() -> Array:
            steps = jnp.arange(SCREENED, dtype=start.dtype)[:, None]
            points = within(region, (shift[None] + steps * stride[None]) % 1)
            values = lax.map(value, points)
            best = points[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]
            return jnp.where(is_fresh, best, start)

        return if_any_lane(is_fresh, lowest, start)

    return lax.map(one_start, (starts, are_fresh, *_for_variables(uniform)))


def selected(old: Population, x: Array, fun: Array, kinds: Array, margin: Array) -> Population:
    """A run replaces its member if it ended lower, at a value that no other has."""
    is_known = jnp.abs(fun[:, None] - old.fun[None]) <= margin[:, None]
    is_twin = jnp.tril(jnp.abs(fun[:, None] - fun[None]) <= margin[:, None], -1)
    is_better = (fun < old.fun) & ~jnp.any(is_known | is_twin, 1)
    factor = jnp.where(jnp.diagonal(is_known), LONGER, jnp.where(is_better, 1, SHORTER))
    hops = jnp.where(kinds == int(Kind.HOP), factor.astype(x.dtype) * old.hops, old.hops)
    # A member that had nothing gains by any move, which says nothing of that move.
    tried = (kinds[None] == jnp.arange(len(Kind), dtype=jnp.int32)[:, None]) & jnp.isfinite(
        old.fun
    )[None]
    paid, tries = (jnp.sum(each, 1, x.dtype) for each in (tried & is_better[None], tried))
    return Population(
        x=jnp.where(is_better[:, None], x, old.x),
        fun=jnp.where(is_better, fun, old.fun),
        hops=jnp.minimum(hops, 1),
        credit=CREDIT_KEPT * old.credit + paid / jnp.maximum(tries, 1) + epsilon(x),
    )
