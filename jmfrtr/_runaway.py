"""Tell a run that is closing in on a minimizer from one that follows a tail like that of e⁻ᵗ.

Both end with a gradient of zero, so the evidence is gathered on the way. Near a minimizer like that
of tᵖ, each Newton step is shorter than the last by 1/(p - 1) of the distance moved. On a tail the
steps do not shrink, and the slope and the curvature fade together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._subproblem import Step
from jmfrtr._vectors import largest, nonzero

CONVINCING_STREAK = 3  # fewer such steps occur by chance, as where terms of a hinge loss drop out
LONGEST_STREAK = 16
LEAST_SHRINKAGE = 0.1  # 1/(p - 1), for the flattest minimizer that is told from a tail


class Runaway(NamedTuple):
    streak: Array  # grows with each step along a tail, and is halved by each towards a minimizer
    leader: Array  # the variable that grew most in the last step along a tail

    @property
    def variable(self) -> Array:
        """The variable that runs away, or -1."""
        return jnp.where(self.streak >= CONVINCING_STREAK, self.leader, -1)


def follows_a_tail(step: Step, end_slope: Array, end_curvature: Array, growth: Array) -> Array:
    before, after = -step.slope / nonzero(step.curvature), -end_slope / nonzero(end_curvature)
    fades = (end_curvature > 0) & (end_curvature < 0.8 * step.curvature)
    keeps_length = (before > 0) & (after > 0.1 * before) & (before - after < LEAST_SHRINKAGE)
    return fades & keeps_length & (jnp.max(growth) > 0.1 * largest(step.vector))


def next_runaway(
    old: Runaway, growth: Array, fading: Array, *, on_a_tail: Array, falls: Array, plunges: Array
) -> Runaway:
    """`growth` is that of each |xᵢ| in the step, and `fading` the factor on each |gᵢ|."""
    # A step may lower f by settling other variables, while the leader goes on as before.
    leader_goes_on = (fading[old.leader] > 0.02) & (fading[old.leader] < 0.6)
    leader_goes_on &= growth[old.leader] > 0
    streak = jnp.where(falls & ~leader_goes_on, old.streak // 2, old.streak)
    streak = jnp.where(on_a_tail, jnp.minimum(old.streak + 1, LONGEST_STREAK), streak)
    return Runaway(
        jnp.where(plunges, 2 * CONVINCING_STREAK, streak),
        jnp.where(on_a_tail | plunges, jnp.argmax(growth).astype(jnp.int32), old.leader),
    )
