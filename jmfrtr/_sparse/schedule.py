"""The analysis of a structure: its factorization as a list of operations on square tiles.

Variables that are near each other in the elimination tree share a tile. The operations of one level
of the tree are independent, and are cut into steps of equal size. So one short loop runs them all.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jmfrtr._jaxprs import Dense
from jmfrtr._sparse.ordering import Tree, elimination_tree

MAX_BYTES = 2**31  # for the factor and the schedule
# Measured on one core, in ns: a product of two tiles of each size, and the overhead of a step.
PRODUCT_TIMES = {2: 25, 3: 36, 4: 42, 8: 170, 16: 850}
STEP_OVERHEAD = 2000
PRODUCTS_FOR_A_PIVOT = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    """The store has the T diagonal tiles, the F below them, those F in the factor, and a spare.

    A tile is stored transposed. An operation that only fills up a step works on the spare.
    """

    slots: Any  # of each variable, in a vector that is padded to whole tiles
    pivots: Any  # (steps, ·): the diagonal tiles to factorize
    products: Any  # (steps, 4, ·): target -= left·signs·rightᵀ, with the signs of a diagonal tile
    sweep: Any  # (steps, 4, ·): the same for a solve, where the target and the right are vectors
    size: int = dataclasses.field(metadata={"static": True})  # of a tile
    diagonal: int = dataclasses.field(metadata={"static": True})  # T
    below: int = dataclasses.field(metadata={"static": True})  # F

    @property
    def tiles(self) -> int:
        return self.diagonal + 2 * self.below + 1

    @property
    def nanoseconds(self) -> float:
        """A rough time for one factorization and two solves, on a CPU."""
        steps, _, width = self.products.shape
        solves = 4 * self.sweep[:, 0].size * (self.size**2 + 10)
        return steps * (STEP_OVERHEAD + width * PRODUCT_TIMES[self.size]) + solves


class Analysis(NamedTuple):
    schedule: Schedule
    entries: int  # in the factor, without padding
    keys: np.ndarray  # column·T + row of each tile below the diagonal, in order

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries, or their mirror images, lie in the flat store."""
        slots, size, count = self.schedule.slots, self.schedule.size, self.schedule.diagonal
        low, high = np.maximum(slots[rows], slots[columns]), np.minimum(slots[rows], slots[columns])
        tiles = _tile_at(self.keys, count, low // size, high // size)
        return ((tiles * size + high % size) * size + low % size).astype(np.int32)


def _tile_at(keys: np.ndarray, count: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    found = np.searchsorted(keys, columns.astype(np.int64) * count + rows)
    return np.where(rows == columns, rows, count + found)


def analyse(pattern: Any, variables: int, patience: float) -> Analysis:
    """Of a symmetric pattern. Raises `Dense` beyond the limit of memory."""
    tree = elimination_tree(pattern, variables, MAX_BYTES // 64, patience)
    entries, best = sparse.triu(pattern).nonzero(), None
    # A tile pays for its padding only where the columns are long.
    for size in (s for s in PRODUCT_TIMES if s <= max(4, tree.entries / len(tree.order) / 2)):
        slots = _slots(tree, size)
        columns = _filled(
            slots[entries[0]] // size, slots[entries[1]] // size, slots.max() // size + 1
        )
        lengths = np.fromiter(map(len, columns), int)
        products = int(lengths @ (lengths + 3)) // 2
        time = (products + PRODUCTS_FOR_A_PIVOT * lengths.size) * PRODUCT_TIMES[size]
        fits = 16 * products + 40 * size**2 * lengths.sum() <= MAX_BYTES
        if fits and (best is None or time < best[0]):
            best = time, size, slots, columns
    if best is None:
        raise Dense
    schedule, keys = _schedule(*best[1:])
    return Analysis(schedule, tree.entries, keys)


def _slots(tree: Tree, size: int) -> np.ndarray:
    """Each tile is a connected piece of the tree, so it adds no link between its branches."""
    n, parents = len(tree.order), tree.parents.tolist()
    counts, tops = [1] * n + [size], list(range(n))
    # A node's last child is the one most like it, and so gets the first offer.
    children: list[list[int]] = [[] for _ in range(n + 1)]
    for node in range(n):
        for child in reversed(children[node]):
            if counts[node] + counts[child] <= size:
                counts[node], tops[child] = counts[node] + counts[child], node
        children[parents[node]].append(node)
    for node in reversed(range(n)):
        tops[node] = tops[tops[node]]
    tiles = np.unique(tops, return_inverse=True)[1]
    by_tile = np.argsort(tiles, kind="stable")
    within = np.arange(n) - np.searchsorted(tiles[by_tile], tiles[by_tile])
    slots = np.empty(n, np.int32)
    slots[tree.order[by_tile]] = size * tiles[by_tile] + within
    return slots


def _filled(rows: np.ndarray, columns: np.ndarray, count: int) -> list[set[int]]:
    """For each column of the factor, its rows below the diagonal."""
    links = np.ones(rows.size, bool), (np.minimum(rows, columns), np.maximum(rows, columns))
    upper = sparse.csr_array(links, (count, count))
    indices = upper.indices.tolist()
    filled = [set(indices[a:b]) for a, b in itertools.pairwise(upper.indptr.tolist())]
    for j, column in enumerate(filled):
        column.discard(j)
        if column:
            filled[min(column)] |= column
    return filled


def pairs_within(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs a ≥ b of positions that lie between the same two of `starts`."""
    firsts = np.repeat(starts[:-1], np.diff(starts))
    counts = np.arange(firsts.size) - firsts + 1
    a = np.repeat(np.arange(firsts.size, dtype=np.int32), counts)
    return a, np.arange(a.size) - (np.cumsum(counts) - counts - firsts)[a]


def _schedule(size: int, slots: np.ndarray, filled: list[set[int]]) -> tuple[Schedule, np.ndarray]:
    count, lengths = len(filled), np.fromiter(map(len, filled), int)
    heights = [0] * count
    for j, column in enumerate(filled):
        if column:
            parent = min(column)
            heights[parent] = max(heights[parent], heights[j] + 1)
    levels, own = np.array(heights), np.arange(count)
    rows = np.fromiter(itertools.chain.from_iterable(map(sorted, filled)), int)
    columns, below = np.repeat(own, lengths), count + np.arange(rows.size)
    keys, factor, spare = columns * count + rows, below + rows.size, count + 2 * rows.size
    a, b = pairs_within(np.append(0, np.cumsum(lengths)))

    # The signs of tile T are all -1, which turns a subtraction into a plain product.
    scalings = factor, below, columns, np.full(rows.size, count)
    updates = _tile_at(keys, count, rows[a], rows[b]), factor[a], factor[b], columns[a]
    phases = np.concatenate([3 * levels[columns] + 1, 3 * levels[columns[a]] + 2])
    width = _width(phases, PRODUCT_TIMES[size])
    pivot_width = max(1, min(width // 2, round(width * count / (phases.size + 1))))
    # A step factorizes its pivots before its products, so the last of them can share one.
    needs = _steps_needed(phases, width, 3 * int(levels.max()) + 3)
    pivot_needs = _steps_needed(3 * levels, pivot_width, needs.size)
    spans = needs + pivot_needs
    spans[::3] -= needs[1::3] > 0
    starts = np.append(0, np.cumsum(spans))
    operations = np.concatenate([scalings, updates], axis=1, dtype=np.int32)
    products = _in_steps(operations, phases, starts, width, [spare, spare, spare, count])
    pivots = _in_steps(own[None], 3 * levels, starts, pivot_width, [spare])[:, 0]

    # A solve has a right side in T pieces, its image in T more, and a spare.
    operations = np.hstack(
        [[own + count, own, own, 0 * own + count], [rows, factor, columns + count, columns]]
    )
    phases = np.concatenate([2 * levels, 2 * levels[columns] + 1])
    width = _width(phases, 4 * (size**2 + 10))
    starts = np.append(0, np.cumsum(_steps_needed(phases, width, 0)))
    sweep = _in_steps(operations, phases, starts, width, [2 * count, spare, 2 * count, count])
    return Schedule(slots, pivots, products, sweep, size, count, rows.size), keys


def _steps_needed(phases: np.ndarray, width: int, least: int) -> np.ndarray:
    return -(-np.bincount(phases, minlength=least) // width)


def _width(phases: np.ndarray, time: float) -> int:
    """Wide steps waste operations at the end of each phase, and narrow ones are many."""
    counts = np.bincount(phases)
    widths = (2**k for k in range(1, 11))
    return min(widths, key=lambda w: np.sum(-(-counts // w)) * (STEP_OVERHEAD + w * time))


def _in_steps(
    operations: np.ndarray, phases: np.ndarray, starts: np.ndarray, width: int, idle: list[int]
) -> np.ndarray:
    """`operations` has a column for each. Those of a phase begin at its step in `starts`."""
    order, counts = np.argsort(phases, kind="stable"), np.bincount(phases)
    offsets = width * starts[: counts.size] - (np.cumsum(counts) - counts)
    table = np.repeat(np.array(idle, np.int32)[:, None], starts[-1] * width, axis=1)
    table[:, np.arange(phases.size) + np.repeat(offsets, counts)] = operations[:, order]
    return np.ascontiguousarray(table.reshape(len(idle), -1, width).swapaxes(0, 1))
