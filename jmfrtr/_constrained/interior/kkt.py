"""Newton's system, shifted until its step aims at a minimizer.

    ⎡ H + Σ + δ·D   Jᵀ ⎤ ⎡dx⎤
    ⎣      J       -E  ⎦ ⎣dy⎦

Its inertia is right if n eigenvalues are positive. Every stage solves this one system, and knows
of the linear algebra only `System` and `Factors`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.dense import condensed, inverse_with_inertia
from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import epsilon, matmul, nonzero

# The search for δ is that of Wächter and Biegler (2006), section 3.1.
SHIFT_GROWTH = 8.0
SHIFT_DECAY = 3.0
SURE_SHIFT = 2.0  # D bounds H, so this one fails only if the matrix is not finite


class System(NamedTuple):
    hessian: Array  # H
    stiffness: Array  # the diagonal Σ
    weights: Array  # the diagonal D, which is positive and at least the sums of the rows of |H|
    jacobian: Array  # J
    compliance: Array  # the diagonal E
    moves: Array  # which of dx and dy are unknowns; the others are zero
    least_shift: Array  # the δ to try first
    likely_shift: Array  # the one to try near, if that fails
    stabilization: Array  # added to E, beside the lengths of the rows of J


class Factors(NamedTuple):
    solve: Callable[[Array], Array]
    redundant: Callable[[Array], Array]  # the part of y that Jᵀ takes to zero
    shift: Array  # δ, or zero if the least one gave the right inertia


def factorize(system: System) -> Factors:
    n, eps, moves = system.weights.size, epsilon(system.weights), system.moves
    # On this scale no entry is above 1, whatever the units and the distances to the limits.
    columns = jnp.where(moves[:n], (system.weights + system.stiffness) ** -0.5, 0)
    jacobian = system.jacobian * columns[None]
    lengths = jnp.sum(jacobian**2, axis=1) + system.compliance
    rows = jnp.where(lengths > 0, lengths, 1 / jnp.max(system.weights)) ** -0.5
    rows = jnp.where(moves[n:], rows, 0)
    jacobian *= rows[:, None]
    hessian = columns[:, None] * system.hessian * columns[None]
    stiffness = jnp.where(moves[:n], system.stiffness * columns**2, 1)
    compliance = jnp.where(moves[n:], system.compliance * rows**2 + system.stabilization, 1)
    weights = system.weights * columns**2

    # The two terms of rounding size admit redundant constraints and flat directions.
    reduced = condensed(hessian, jacobian, compliance + eps**0.75)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        shift = carry[1]
        top = reduced.hessian + jnp.diag(stiffness + (shift + 8 * eps) * weights)
        inverse, is_right = inverse_with_inertia(top, reduced.jacobian, reduced.compliance)
        larger = jnp.maximum(SHIFT_GROWTH * shift, system.likely_shift / SHIFT_DECAY + 100 * eps)
        return shift, jnp.minimum(larger, SURE_SHIFT), inverse, is_right | ~(shift < SURE_SHIFT)

    least, size = system.least_shift, n + reduced.compliance.size
    start = least, least, jnp.zeros((size, size), weights.dtype), least < 0
    shift, _, inverse, _ = while_loop(lambda carry: ~carry[3], attempt, start)
    scale = jnp.concatenate([columns, rows])

    def solve(right: Array) -> Array:
        right = jnp.where(moves, scale * right, 0)
        first = reduced.solve(inverse, right)
        dx, dy = first[:n], first[n:]
        # One refinement takes those two terms out again.
        top = matmul(hessian, dx) + (stiffness + shift * weights) * dx + matmul(dy, jacobian)
        rest = right - jnp.concatenate([top, matmul(jacobian, dx) - compliance * dy])
        return scale * (first + reduced.solve(inverse, rest))

    def redundant(y: Array) -> Array:
        right = (eps**0.75 + system.stabilization) * y / nonzero(rows)
        return -rows * reduced.solve(inverse, jnp.pad(right, (n, 0)))[n:]

    return Factors(solve, redundant, jnp.where(shift > least, shift, 0))
