"""Where the next pass evaluates f, and why. docs/architecture.md has the diagram."""

import enum

import jax.numpy as jnp
from jax import Array


class Phase(enum.IntEnum):
    # At x + step:
    TRIAL = 0  # an iteration
    ESCAPE = 1  # an iteration, to a lower point that the probe found
    PROBE = 2  # a look along doubtful curvature, from a stationary point
    # At x itself, to build the model there:
    START = 3
    REBUILD = 4  # after a rejection, for a step method that cannot reuse its model
    REPROBE = 5  # bounds blocked the probe, so it starts again with those variables held
    SETTLED = 6  # no step is worth trying, and rounding may be the reason
    STUCK = 7  # no step is worth trying, for some other reason


def next_phase(
    *,
    running: Array,
    has_step: Array,
    is_futile: Array,
    by_rounding: Array,
    probes: Array,
    will_escape: Array,
    reprobes: Array,
) -> Array:
    """Every transition. `has_step` says that Step 3 proposed one, and the next two judge it."""
    phase = jnp.int32(Phase.REBUILD)
    for condition, target in (  # a later line overrules an earlier one
        (reprobes, Phase.REPROBE),
        (probes, Phase.PROBE),
        (will_escape, Phase.ESCAPE),
        (has_step, Phase.TRIAL),
        (has_step & is_futile, Phase.STUCK),
        (has_step & is_futile & by_rounding, Phase.SETTLED),
        (~running, Phase.REBUILD),  # an idle lane of a batch must not count as iterating
    ):
        phase = jnp.where(condition, int(target), phase)
    return phase
