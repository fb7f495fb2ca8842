"""What `Solver` stores of the stop's memory. See docs/architecture.md."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._runaway import CONVINCING_STREAK, Runaway
from jmfrtr._watch import Watch

FORMAT = 2
_COUNTS = 64  # no count reaches this, so format 2 keeps a second number in its multiples


class StoredWatch(NamedTuple):
    start_size: Array
    widest: Array
    first_value: Array
    first_gradient: Array
    least_gradient: Array
    peak_curvature: Array
    fruitless: Array
    noisy: Array
    at_floor: Array
    escaping: Array
    cornered: Array
    plunged: Array
    spent: Array
    settled: Array


def to_stored(watch: Watch) -> StoredWatch:
    fields = watch._asdict()
    streak, leader = fields.pop("runaway")
    fields["fruitless"] += _COUNTS * leader
    fields["noisy"] += _COUNTS * streak
    return StoredWatch(**fields, plunged=jnp.zeros_like(watch.spent))


def from_stored(stored: StoredWatch) -> Watch:
    fields = stored._asdict()
    leader, fields["fruitless"] = jnp.divmod(stored.fruitless, _COUNTS)
    streak, fields["noisy"] = jnp.divmod(stored.noisy, _COUNTS)
    streak = jnp.where(fields.pop("plunged"), CONVINCING_STREAK, streak)
    return Watch(**fields, runaway=Runaway(streak, leader))
