"""Which variables each entry of an array depends on."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jmfrtr._jaxprs.host.runs import current_run

# The entries that one operation may handle, for each variable and for each number that it makes.
PER_VARIABLE, PER_NUMBER = 400, 40
ENTRIES_IN_A_NUMBER = 4  # of a table, that take as long and as much memory as a number of an array


class Dense(Exception):
    """There is no structure, or none that is worth its cost."""


class Reads(NamedTuple):
    """Entries that depend on the same variables share a row, so a broadcast costs nothing."""

    rows: np.ndarray  # for each entry, a row of the table
    table: Any  # a Boolean CSR matrix with a column for each variable; row 0 is empty

    @property
    def entries(self) -> int:
        return int(np.diff(self.table.indptr)[self.rows].sum())

    def matrix(self) -> Any:
        _afford(self.entries, self.rows.size, self.table)
        return self.table[self.rows.ravel()]


def own_reads(n: int) -> Reads:
    return Reads(np.arange(1, n + 1), sparse.eye_array(n + 1, n, k=-1, dtype=bool, format="csr"))


def _afford(entries: int, numbers: int, table: Any) -> None:
    if entries > PER_VARIABLE * table.shape[1] + PER_NUMBER * numbers:
        raise Dense
    current_run().spend(entries / ENTRIES_IN_A_NUMBER)


def in_one_table(parts: Sequence[Reads | None], shapes: Sequence[Any]) -> tuple[list[Any], Any]:
    """The rows of each part, and the table. None depends on nothing."""
    tables = {id(part.table): part.table for part in parts if part is not None}
    starts = dict(zip(tables, np.cumsum([0, *(t.shape[0] for t in tables.values())]), strict=False))
    rows = [
        np.zeros(shape, int)
        if part is None
        else np.where(part.rows, part.rows + starts[id(part.table)], 0)
        for part, shape in zip(parts, shapes, strict=True)
    ]
    first, *others = tables.values()
    return rows, sparse.vstack([first, *others], "csr") if others else first


def union(parts: Sequence[Reads | None], shape: tuple[int, ...]) -> Reads | None:
    def of_two(a: Reads, b: Reads) -> Reads:
        if a.table is b.table and np.array_equal(a.rows, b.rows):
            return a
        width = b.table.shape[0]
        pairs, rows = np.unique(np.append(0, a.rows * width + b.rows), return_inverse=True)
        tables = Reads(pairs // width, a.table).matrix(), Reads(pairs % width, b.table).matrix()
        return Reads(rows[1:].reshape(shape), tables[0] + tables[1])

    given = [Reads(np.broadcast_to(p.rows, shape), p.table) for p in parts if p is not None]
    return functools.reduce(of_two, given) if given else None


def collected(reads: Reads, places: np.ndarray, shape: tuple[int, ...]) -> Reads:
    """An array of this shape. Each entry of `reads` adds to its flat place there, if it has one."""
    rows, places = (a.ravel() for a in np.broadcast_arrays(reads.rows, places))
    size = math.prod(shape)
    counts = (rows > 0) & (places >= 0)
    links = np.ones(counts.sum(), bool), (places[counts] + 1, rows[counts])
    sums = sparse.csr_array(links, (size + 1, reads.table.shape[0]))
    _afford(Reads(sums.indices, reads.table).entries, sums.nnz, reads.table)
    is_used = np.diff(sums.indptr)[1:] > 0
    return Reads((np.arange(1, size + 1) * is_used).reshape(shape), sums @ reads.table)


def summed(reads: Reads, axes: Sequence[int]) -> Reads:
    """The union along these axes, which keep a length of one."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(reads.rows.shape))
    return collected(reads, np.arange(math.prod(shape)).reshape(shape), shape)
