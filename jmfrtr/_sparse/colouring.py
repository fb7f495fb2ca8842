"""Colours for the columns of a pattern, so that a product for each colour gives every entry."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jmfrtr._jaxprs import Dense

MAX_COLOURS = 600
LONG_ROW = 100  # entries of a residual, beyond which it may be left to the products
ROW_PRICE = 10  # in colours: each row that is left out costs a solve in every step


class Colouring(NamedTuple):
    rows: np.ndarray  # of the entries
    columns: np.ndarray
    colours: np.ndarray  # of all columns
    sources: np.ndarray  # of the entries, in the flat table of the products
    is_formed: np.ndarray  # which rows


def _long_rows(pattern: Any, price: int) -> np.ndarray:
    """Those that are cheaper to treat apart. A row needs as many colours as it has entries."""
    lengths = np.diff(pattern.indptr)
    longest = np.pad(np.sort(lengths)[::-1], (0, 1))
    costs = longest + price * np.arange(longest.size)
    if costs.min() > min(MAX_COLOURS, pattern.shape[1] / 4):
        raise Dense
    return lengths > longest[np.argmin(costs)]


def _greedy(pattern: Any) -> np.ndarray:
    """Columns that share a row differ. The colours in a row are the bits of an integer."""
    by_column = sparse.csc_array(pattern)
    taken, rows, colours = [0] * pattern.shape[0], by_column.indices.tolist(), []
    for start, end in itertools.pairwise(by_column.indptr.tolist()):
        forbidden = 0
        for i in rows[start:end]:
            forbidden |= taken[i]
        bit = ~forbidden & (forbidden + 1)
        for i in rows[start:end]:
            taken[i] |= bit
        colours.append(bit.bit_length() - 1)
    return np.array(colours)


def _without(pattern: Any, rows: np.ndarray) -> Any:
    return sparse.csr_array(sparse.diags_array(~rows, dtype=bool) @ pattern)


def of_symmetric(pattern: Any) -> Colouring:
    """For one triangle. A long row is read from its column, which has a colour of its own."""
    is_long = _long_rows(pattern, 1)
    colours = _greedy(_without(_without(pattern, is_long).T, is_long))
    colours[is_long] = colours.max() + 1 + np.arange(is_long.sum())
    rows, columns = sparse.triu(pattern, format="csr").nonzero()
    rows, columns = np.where(is_long[rows], (columns, rows), (rows, columns))
    sources = colours[columns] * pattern.shape[0] + rows
    return Colouring(rows, columns, colours, sources, np.ones_like(is_long))


def of_jacobian(pattern: Any) -> Colouring:
    """Without the long rows, which would fill JᵀJ. The entries are in the order of the rows."""
    is_long = _long_rows(pattern, ROW_PRICE) & (np.diff(pattern.indptr) > LONG_ROW)
    pattern = _without(pattern, is_long)
    (rows, columns), colours = pattern.nonzero(), _greedy(pattern)
    return Colouring(rows, columns, colours, colours[columns] * pattern.shape[0] + rows, ~is_long)
