"""What the augmented Lagrangian of Powell, Hestenes and Rockafellar adds to f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.vectors import nonzero
from jmfrtr._problem.bounds import Box


class Penalty(NamedTuple):
    """Σ y·r + ½ρ·r², where r = c - clip(c + y/ρ, lower, upper). A function of c."""

    multipliers: Array  # y
    weights: Array  # ρ
    limits: Box

    def _sides(self, values: Array) -> tuple[Array, Array]:
        """Which constraints pull, and towards which limit. Forming c + y/ρ would round y away."""
        (lower, upper), y, rho = self.limits, self.multipliers, self.weights
        above, below = y + rho * (values - upper) > 0, y + rho * (values - lower) < 0
        return above | below | (lower == upper), jnp.where(above, upper, lower)

    def residuals(self, values: Array) -> Array:
        """Zero just where c is feasible, and y is zero unless c is on the limit of its sign."""
        pulls, limit = self._sides(values)
        return jnp.where(pulls, values - limit, -self.multipliers / nonzero(self.weights))

    def value(self, values: Array) -> Array:
        r = self.residuals(values)
        return jnp.sum(r * (self.multipliers + 0.5 * self.weights * r))

    def slopes(self, values: Array) -> Array:
        """The derivatives, which are the next estimate of the multipliers."""
        pulls, limit = self._sides(values)
        return jnp.where(pulls, self.multipliers + self.weights * (values - limit), 0)

    def curvatures(self, values: Array) -> Array:
        return jnp.where(self._sides(values)[0], self.weights, 0)


def lagrangian_term(multipliers: Array) -> Penalty:
    """yᵀc."""
    zeros = jnp.zeros_like(multipliers)
    return Penalty(multipliers, zeros, Box(zeros, zeros))
