"""Newton's system, shifted until its step aims at a minimizer.

    ⎡ H + Σ + δ·D   Jᵀ ⎤ ⎡dx⎤
    ⎣      J       -E  ⎦ ⎣dy⎦

Its inertia is right if n eigenvalues are positive. Every stage solves this one system, and knows
of the linear algebra only `System` and `Factors`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.searches import first_shift_that_serves
from jmfrtr._constrained.interior.matrices import Matrix
from jmfrtr._plumbing.vectors import epsilon, nonzero

# The search for δ is that of Wächter and Biegler (2006), section 3.1.
SHIFT_GROWTH = 8.0
SHIFT_DECAY = 3.0
SURE_SHIFT = 2.0  # D bounds H, so this one fails only if the matrix is not finite


class Solver(NamedTuple):
    """The linear algebra of one scaled system, for any diagonal Σ + δ·D."""

    blank: Any  # factors, for their type
    attempt: Callable[[Array], tuple[Any, Array]]  # the factors, and whether the inertia is right
    solve: Callable[[Any, Array, Array], Array]  # of the factors, the diagonal and a right side
    solve_regularized: Callable[[Any, Array, Array], Array]  # the same with ε^¾ added to E


# Of the factors that scale the problem's own H and J, and of the scaled E.
Algebra = Callable[[Array, Array], Solver]


class System(NamedTuple):
    algebra: Algebra
    units: Array  # by which the model scaled H and J
    stiffness: Array  # the diagonal Σ
    weights: Array  # the diagonal D, which is positive and at least the sums of the rows of |H|
    jacobian: Matrix  # J
    compliance: Array  # the diagonal E
    moves: Array  # which of dx and dy are unknowns; the others are zero
    least_shift: Array  # the δ to try first
    likely_shift: Array  # the one to try near, if that fails
    stabilization: Array  # added to E, relative to the lengths of the rows of J


class Factors(NamedTuple):
    solve: Callable[[Array], Array]
    redundant: Callable[[Array], Array]  # the part of y that Jᵀ takes to zero
    shift: Array  # δ, or zero if the least one gave the right inertia


def factorize(system: System) -> Factors:
    n, eps, moves = system.weights.size, epsilon(system.weights), system.moves
    # On this scale no entry is above 1, whatever the units and the distances to the limits.
    columns = jnp.where(moves[:n], (system.weights + system.stiffness) ** -0.5, 0)
    lengths = system.jacobian.map(jnp.square).times(columns**2) + system.compliance
    rows = jnp.where(lengths > 0, lengths, 1 / jnp.max(system.weights)) ** -0.5
    rows = jnp.where(moves[n:], rows, 0)
    stiffness = jnp.where(moves[:n], system.stiffness * columns**2, 1)
    compliance = jnp.where(moves[n:], system.compliance * rows**2 + system.stabilization, 1)
    weights, scale = system.weights * columns**2, jnp.concatenate([columns, rows])
    solver = system.algebra(scale * system.units, compliance)

    def attempt(shift: Array) -> tuple[Any, Array]:
        found, is_right = solver.attempt(stiffness + (shift + 8 * eps) * weights)
        return found, is_right | ~(shift < SURE_SHIFT)

    def larger(shift: Array) -> Array:
        likely = system.likely_shift / SHIFT_DECAY + 100 * eps
        return jnp.minimum(jnp.maximum(SHIFT_GROWTH * shift, likely), SURE_SHIFT)

    least = system.least_shift
    shift, found = first_shift_that_serves(attempt, larger, least, solver.blank, jnp.bool_(True))
    diagonal = stiffness + shift * weights

    def solve(right: Array) -> Array:
        return scale * solver.solve(found, diagonal, jnp.where(moves, scale * right, 0))

    def redundant(y: Array) -> Array:
        right = (eps**0.75 + system.stabilization) * y / nonzero(rows)
        return -rows * solver.solve_regularized(found, diagonal, jnp.pad(right, (n, 0)))[n:]

    return Factors(solve, redundant, jnp.where(shift > least, shift, 0))
