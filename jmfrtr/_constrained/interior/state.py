"""The state of a run."""

import enum
from typing import NamedTuple

from jax import Array

from jmfrtr._constrained.solution import Candidate
from jmfrtr._result import RUNNING


class Stage(enum.IntEnum):
    """What the next pass does. docs/architecture.md has the diagram."""

    ESTIMATE = 0  # the multipliers at x₀, to see whether it is nearly a solution
    FINISH = 1  # Newton's step on the active set
    BEGIN = 2  # a new barrier, and its first step
    BARRIER = 3  # a later step


class Path(NamedTuple):
    """The barrier's iterate, and what its steps remember."""

    v: Array  # (x, s), strictly within their limits
    y: Array  # the multipliers of c(x) = s
    z: Array  # those of the limits, in two rows
    mu: Array  # the weight of the barrier
    penalty: Array  # ρ, if it minimizes ½ρ‖(c - s) / units‖² in place of f; otherwise zero
    goal: Array  # the μ at which to try the active set, or the θ at which a restoration ends
    units: Array  # of v, which stay fixed for as long as the filter does
    relief: Array  # the path keeps c + μ·relief = s, so that even a set with no interior has one
    filter: Array  # a row of violations θ, and one of the barrier function less its present value
    entries: Array  # how many were added to it; the oldest are overwritten
    short_steps: Array  # in a row
    steps: Array  # since μ last fell

    @property
    def restores(self) -> Array:
        return self.penalty > 0

    @property
    def row_units(self) -> Array:
        return self.units[-self.y.size :]


class Finish(NamedTuple):
    """An iterate on the active set: x may be on its bounds, and y is zero where c is inactive."""

    x: Array
    y: Array
    error: Array  # of the KKT conditions, at the point before
    step: Array  # from there
    change: Array  # in c, as J there predicted it
    misses: Array  # steps that did not lower the error
    least: Array  # the least f at a point whose residuals were within rounding


class InteriorState(NamedTuple):
    stage: Array
    path: Path
    finish: Finish
    has_path: Array  # a barrier has begun, and waits while the active set is tried
    shift: Array  # the barrier's last δ that was not zero
    height: Array  # how much f changed over the unit of a variable, at the start
    widest: Array  # the largest size of each variable so far
    avoids_bounds: Array  # the variables on whose bound f or its gradient was not finite
    tries: Array  # of the active set, that the barrier has asked for
    setbacks: Array  # new beginnings since the best point last gained much
    best: Candidate
    best_violation: Array
    length: Array  # the share of Newton's step that the last pass took
    status: Array
    nit: Array
    nfev: Array

    def is_in(self, stage: Stage) -> Array:
        return self.stage == int(stage)

    @property
    def is_on_path(self) -> Array:
        return self.stage >= int(Stage.BEGIN)

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    @property
    def restart_share(self) -> Array:
        """After each setback, a barrier begins ten times as near to where the last one ended."""
        return 0.1 ** self.setbacks.astype(self.height.dtype)
