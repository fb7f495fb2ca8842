"""An order of elimination with little fill and a shallow tree, by minimum degree in rounds.

Each round eliminates an independent set of nodes whose degree is near the least. A strict minimum
would eat a chain from its ends, and leave nothing to do side by side.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jmfrtr._jaxprs import Dense

SLACK = 1.5  # a node is a candidate up to this many times the least degree
LEAST_SHARE = 0.3  # and so are at least this many of the nodes
LINKS, GROWTH = 2e6, 20  # the most links of the graph, and the most for each that it began with
SHARED = 50  # entries in the row of a variable that no multiplier waits for


class Tree(NamedTuple):
    order: np.ndarray  # the variables, as they are eliminated
    parents: np.ndarray  # for each position in that order, the position of its parent, or n
    entries: int  # in the factor


def elimination_tree(pattern: Any, variables: int, most_entries: int, patience: float) -> Tree:
    """`pattern` is symmetric. Nodes with the same neighbours are merged, and go together.

    The rows after the `variables` are multipliers, whose pivots are nearly zero until their
    variables have gone. So they wait for those, but for the few that are in many rows.
    """
    n, rng = pattern.shape[0], np.random.default_rng(0)
    graph = sparse.csr_array(pattern + sparse.eye_array(n, dtype=bool))
    names, sizes, leaders = np.arange(n), np.ones(n, int), np.arange(n)
    rounds, links, entries = np.full(n, -1), [], 0
    awaited = graph[variables:, :variables]
    is_left = np.diff(graph.indptr)[:variables] <= SHARED
    while names.size:
        waits = np.zeros(n, bool)
        waits[variables:] = awaited @ is_left
        keys = 4 * (graph @ rng.integers(2**40, size=names.size))
        keys += 2 * (names >= variables) + waits[names]
        _, kept, groups = np.unique(keys, return_index=True, return_inverse=True)
        if kept.size < names.size:
            leaders[names] = names[kept][groups]
            graph, names, sizes = graph[kept][:, kept], names[kept], np.bincount(groups, sizes)
        degrees = graph @ sizes - sizes
        goes = _independent(graph, np.where(waits[names], np.inf, degrees), rng)
        entries += int(sizes[goes] @ (degrees[goes] + (sizes[goes] + 1) / 2))
        if entries + graph.nnz // 2 > most_entries:
            raise Dense
        border = graph[goes][:, ~goes]
        # The graph of a mesh hardly grows as its nodes merge. One that does will fill the factor.
        neighbours = np.diff(border.indptr).astype(float)
        if graph.nnz + neighbours @ neighbours > patience * (LINKS + GROWTH * pattern.nnz):
            raise Dense
        rows, columns = border.nonzero()
        links.append((names[goes][rows], names[~goes][columns]))
        rounds[names[goes]] = len(links)
        leaders = leaders[leaders]
        is_left &= rounds[leaders[:variables]] < 0
        graph = sparse.csr_array(graph[~goes][:, ~goes] + border.T @ border)
        names, sizes = names[~goes], sizes[~goes]

    order = np.lexsort((leaders, rounds[leaders]))
    # The members of a node form a chain, whose last hangs on the first of its earliest neighbour.
    starts = np.full(n, n)
    np.minimum.at(starts, leaders[order], np.arange(n))
    below, above = map(np.concatenate, zip(*links, strict=True))
    next_node = np.full(n, n)
    np.minimum.at(next_node, below, starts[leaders[above]])
    is_last = np.append(np.diff(leaders[order]) != 0, True)
    return Tree(order, np.where(is_last, next_node[leaders[order]], np.arange(1, n + 1)), entries)


def _independent(graph: Any, degrees: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Candidates of which no two are neighbours, the lower degrees first (Luby 1986)."""
    is_open = degrees <= max(
        SLACK * degrees.min(), np.quantile(degrees[degrees < np.inf], LEAST_SHARE)
    )
    ranks, chosen = degrees + rng.random(degrees.size), np.zeros(degrees.size, bool)
    while is_open.any():
        rivals = np.where(is_open, ranks, np.inf)[graph.indices]
        wins = is_open & (ranks <= np.minimum.reduceat(rivals, graph.indptr[:-1]))
        chosen |= wins
        is_open &= ~(graph @ wins)
    return chosen
