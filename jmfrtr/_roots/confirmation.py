"""Is the point at which Newton's steps ended a root? Only values of F decide, and no slope.

A pole is so steep that rounding x would explain any residual. And an unknown far below its unit
seems to be at zero, though it may have a small value of its own.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import pseudo_random, row
from jmfrtr._problem.problem import Problem
from jmfrtr._roots.newton import Ending, sizes_at

# The largest residual, as a share of its values on both sides of x.
SMALL, SMALL_AT_A_CROSSING = 1e-3, 0.1


def confirmation(problem: Problem, end: Ending, wanted: Array) -> tuple[Array, Array, Array]:
    """Whether each unknown has settled, whether each residual is small, and the evaluations."""
    x, (values, is_explained, is_fading) = end.x, end.evidence
    sizes, residuals = sizes_at(x, end.tally.widest), jnp.abs(values)
    eps = jnp.max(jnp.asarray(problem.layout.precision(), x.dtype))
    distances = jnp.stack([eps**0.25, eps * 0 + 0.3, eps**0.5, eps * 0 + 0.03, eps**0.75])

    def beside(k: Array) -> Array:
        """Points come in pairs on opposite sides of x. A step turns back at a bound."""
        step = row(distances, k // 2) * sizes * pseudo_random(x, k // 2)
        step = jnp.where(k % 2 == 0, step, -step)
        return x + jnp.where(problem.feasible(x + step) == x, -step, step)

    def probe(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Probe -1 puts the fading unknowns at zero, where their equations must hold exactly."""
        k, last, has_settled, is_small = carry
        assert problem.equations is not None
        point = jnp.where(k < 0, jnp.where(is_fading, 0, x), beside(jnp.maximum(k, 0)))
        new = problem.equations(problem.feasible(point))[0].astype(x.dtype)
        has_settled |= (k < 0) & jnp.all(is_explained | ~(jnp.abs(new) > 0))
        share = jnp.where(jnp.sign(last) * new < 0, SMALL_AT_A_CROSSING, SMALL).astype(x.dtype)
        is_below = residuals <= share * jnp.fmin(jnp.abs(last), jnp.abs(new))
        return k + 1, new, has_settled, is_small | ((k > 0) & (k % 2 == 1) & is_below)

    def goes_on(carry: tuple[Array, Array, Array, Array]) -> Array:
        k, _, has_settled, is_small = carry
        has_room = problem.room(end.tally.nfev + k - first, end.tally.nhev) > 0
        return (
            wanted
            & has_room
            & ((k < 0) | (has_settled & ~jnp.all(is_small) & (k < 2 * distances.size)))
        )

    has_settled = jnp.all(is_explained)
    first = jnp.where(has_settled, jnp.int32(0), -1)
    k, _, has_settled, is_small = while_loop(
        goes_on, probe, (first, values, has_settled, values == 0)
    )
    return has_settled, jnp.all(is_small), k - first
