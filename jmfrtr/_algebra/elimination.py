"""Elimination in plain operations, which for a small matrix are faster than a call to LAPACK.

The second form could serve both uses, but its larger table makes a small root 1.7 times as slow.
"""

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._loops import repeat
from jmfrtr._plumbing.vectors import row


def small_solve(matrix: Array, right: Array) -> Array:
    """Gauss and Jordan's elimination, with the largest pivot among the rows that have had none."""
    n = len(matrix)
    rows = jnp.arange(n, dtype=jnp.int32)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, table, unknowns = carry
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        p = lax.argmax(jnp.where(unknowns < 0, jnp.abs(column), -1), 0, jnp.int32)
        pivot_row = (row(table, p) / row(column, p))[None]
        table = jnp.where((rows == p)[:, None], pivot_row, table - column[:, None] * pivot_row)
        return k + 1, table, jnp.where(rows == p, k, unknowns)

    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    _, table, unknowns = repeat(n, step, (jnp.int32(0), table, jnp.full(n, -1, jnp.int32)))
    return jnp.sum(jnp.where(unknowns[:, None] == rows[None], table[:, -1:], 0), axis=0)


def symmetric_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the number of positive eigenvalues, by Lagrange's reduction.

    For the largest entry A[p, q], the pivot is that of the direction e_p ± e_q. It is at least
    twice the entry, so no multiplier is above 1 and no 2×2 pivot is needed.
    """
    n = len(matrix)
    identity, places = jnp.eye(n, dtype=matrix.dtype), jnp.arange(2 * n, dtype=jnp.int32)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, positive = carry
        p = lax.argmax(jnp.max(jnp.abs(table[:n, :n]), axis=1), 0, jnp.int32)
        first = row(table, p)
        q = lax.argmax(jnp.abs(first[:n]), 0, jnp.int32)
        second = row(table, q)
        diagonal, cross = row(first, p) + row(second, q), row(first, q)
        sign = jnp.where((diagonal < 0) == (cross < 0), 1, -1).astype(matrix.dtype)
        image, pivot = first + sign * second, diagonal + 2 * sign * cross
        rest = table - image[:, None] * (image / pivot)[None]
        is_done = (places[:, None] == p) | (places[None] == p)
        return jnp.where(is_done, 0, rest), positive + (pivot > 0).astype(jnp.int32)

    # Eliminating A from [[A, I], [I, 0]] leaves -A⁻¹.
    table = jnp.block([[matrix, identity], [identity, jnp.zeros_like(identity)]])
    table, positive = repeat(n, step, (table, jnp.int32(0)))
    return -table[n:, n:], positive
