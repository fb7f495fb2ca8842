"""The tridiagonal subproblem of GLTR (Gould, Lucidi, Roma and Toint, 1999, section 5).

    minimize -b·h₁ + ½hᵀTh  subject to ‖h‖ ≤ 1,  so that (T + λI)h = b·e₁.

Many multipliers λ are tried at once, each in a column. So the search needs no safeguards, and its
work is a few operations on whole arrays.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmfrtr._loops import by_platform, while_loop
from jmfrtr._plumbing.vectors import epsilon, row

SHIFTS = 16  # so a pass of the search gains four bits
ROWS_IN_A_KERNEL = 8  # of an accelerator; more save few launches, and are slow to compile


class Tridiagonal(NamedTuple):
    alpha: Array  # the diagonal
    beta: Array  # minus the entries beside it; the last one in use leads out of the matrix
    size: Array  # the rows in use


class Elimination(NamedTuple):
    """T + λI = LDLᵀ down to some row, with a column for each λ."""

    pivots: Array  # the last entry of D
    lengths: Array  # the last entry of h
    directions: Array  # the last column of L⁻ᵀ, along which the curvature is the pivot
    solutions: Array  # h, or NaN unless every pivot is positive


def no_rows(rows: int, shifts: Array) -> Elimination:
    zeros = jnp.zeros((rows, shifts.size), shifts.dtype)
    return Elimination(jnp.ones_like(shifts), zeros[0], zeros, zeros)


def eliminate(
    old: Elimination, shifts: Array, k: Array, alpha: Array, beta_above: Array, right: Array
) -> Elimination:
    """Take in row k of (T + λI)h = b, whose entry of b is `right`."""
    factors = beta_above / _positive(old.pivots)
    pivots = alpha + shifts - factors * beta_above
    lengths = (right + beta_above * old.lengths) / _positive(pivots)
    is_new = (jnp.arange(len(old.directions), dtype=jnp.int32) == k)[:, None]
    directions = jnp.where(is_new, 1, factors[None] * old.directions)
    return Elimination(pivots, lengths, directions, old.solutions + lengths[None] * directions)


def _positive(pivots: Array) -> Array:
    return jnp.where(pivots > 0, pivots, jnp.nan)


def solve(matrix: Tridiagonal, shifts: Array, right: Array) -> Array:
    """(T + λI)⁻¹·`right` in a column for each λ, or NaN where T + λI is not positive definite."""
    indices = jnp.arange(right.size, dtype=jnp.int32)
    in_use, betas_above = indices < matrix.size, jnp.pad(matrix.beta[:-1], (1, 0))

    def rows_in_use(start: Elimination) -> Elimination:
        def next_row(carry: tuple[Array, Elimination]) -> tuple[Array, Elimination]:
            k, old = carry
            entries = (row(array, k) for array in (matrix.alpha, betas_above, right))
            return k + 1, eliminate(old, shifts, k, *entries)

        return while_loop(lambda carry: carry[0] < matrix.size, next_row, (jnp.int32(0), start))[1]

    def all_rows(start: Elimination) -> Elimination:
        """An accelerator would wait for each test of a loop, so the unused rows are those of I."""
        padded = [
            jnp.where(in_use, *pair) for pair in ((matrix.alpha, 1), (betas_above, 0), (right, 0))
        ]
        return lax.scan(
            lambda old, entries: (eliminate(old, shifts, *entries), None),
            start,
            (indices, *padded),
            unroll=ROWS_IN_A_KERNEL,
        )[0]

    return by_platform(rows_in_use, all_rows, no_rows(right.size, shifts)).solutions


class Search(NamedTuple):
    bracket: Array  # a multiplier that is too small, and the one of `solution`
    solution: Array  # h
    going: Array


def minimize(
    matrix: Tridiagonal, b: Array, slack: Array | float, wanted: Array, interior: Array
) -> Search:
    """The least multiplier at which h fits. On the boundary, ‖h‖ is at least 1 - `slack`.

    Close to the hard case no floating-point multiplier gives that length, and h stays shorter.
    Unless a search is `wanted`, the answer is `interior`, with a multiplier of 0.
    """
    eps, rows = epsilon(b), jnp.arange(matrix.alpha.size, dtype=jnp.int32)
    right = jnp.where(rows == 0, b, 0)
    depths = np.linspace(-1, 0, SHIFTS, dtype=b.dtype)

    def narrow(old: Search) -> Search:
        lower, upper = old.bracket
        shifts = upper * jnp.exp(depths * jnp.log(jnp.minimum(upper / lower, 1 / eps)))
        shifts = jnp.where(depths == -1, lower, shifts)
        solutions = solve(matrix, shifts, right)
        squares = jnp.sum(solutions**2, 0)
        first = jnp.argmax(squares <= 1).astype(jnp.int32)
        bracket = jnp.stack([row(shifts, jnp.maximum(first - 1, 0)), row(shifts, first)])
        # Near underflow all the shifts within can be flushed to zero, and the bracket stays.
        width = bracket[1] - bracket[0]
        has_room = (width < upper - lower) & (width > 4 * eps * jnp.maximum(bracket[1], eps * b))
        going = wanted & has_room & (row(squares, first) < (1 - slack) ** 2)
        return Search(bracket, row(solutions.T, first), going)

    # By Gershgorin's theorem, this multiplier puts every curvature above b.
    deficits = matrix.beta + jnp.pad(matrix.beta[:-1], (1, 0)) - matrix.alpha
    upper = (b + jnp.max(jnp.where(rows < matrix.size, deficits, 0), initial=0)) * (1 + 8 * eps)
    start = Search(jnp.array([0, 1], b.dtype) * jnp.where(wanted, upper, 0), interior, wanted)
    return while_loop(lambda search: search.going, narrow, start)
