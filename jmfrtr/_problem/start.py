"""Leave a start at which the residuals are finite and their slope is not, as that of q·|q|^0.85."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import largest, pseudo_random, typical_size
from jmfrtr._problem.problem import Problem


def with_finite_slope(problem: Problem, x0: Array, accepts_zero: bool = False) -> Array:
    """x₀, or a point beside it on either side, as near as that of a forward difference."""
    if not problem.moves_start:
        return x0
    size = jnp.maximum(jnp.abs(x0), typical_size(largest(x0)))
    # The lengths differ, since the pole may be where two variables are equal.
    nudge = problem.layout.precision() ** 0.5 * size * jnp.abs(pseudo_random(x0))

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, _, step, _ = carry
        x = problem.feasible(x0 + step)
        value, gradient, _ = problem.fast_gradient(x0)(x)
        is_lost = ~jnp.isfinite(problem.projected(x, gradient))
        serves = jnp.isfinite(value) & (~jnp.any(is_lost) | (accepts_zero & (value == 0)))
        first = jnp.where(is_lost & jnp.isfinite(value), nudge, 0)
        return count + 1, jnp.where(serves, x, x0), jnp.where(count == 0, first, -step), serves

    start = jnp.int32(0), x0, jnp.zeros_like(x0), jnp.bool_(False)
    return while_loop(lambda carry: ~carry[3] & (carry[0] < 3), attempt, start)[1]
