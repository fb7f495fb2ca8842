"""The state of a constrained run."""

import enum
from typing import NamedTuple

from jax import Array

from jmfrtr._constrained.augmented.scales import Scales
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._core import state as bounded
from jmfrtr._result import RUNNING, ConstrainedInfo


class Stage(enum.IntEnum):
    """What the next pass is for. docs/architecture.md has the diagram."""

    # A pass of the bounded solver:
    ROUND = 0  # on the augmented Lagrangian
    RESTORE = 1  # on the violation alone
    # A look at the KKT conditions:
    FIRST = 2  # at the start
    REVIEW = 3  # after a round
    RESTORED = 4  # after a restoration
    NEWTON = 5  # after a Newton step


class Ending(enum.IntEnum):
    """How a round ended. The first are the bounded solver's own `Status`."""

    CONVERGED = 0
    CUT = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    ENOUGH = 5  # new multipliers will gain more than further steps
    STRAYED = 6  # f has drawn x away from the feasible set
    LOST = 7  # or far downhill, before any feasible point is known


class AugmentedState(NamedTuple):
    """Between passes. The next pass evaluates where `inner` says, with these multipliers."""

    stage: Array
    inner: bounded.RunState
    multipliers: Array
    strength: Array  # of the penalty, in the units of `scales`
    scales: Scales
    widest: Array  # the largest ‖x‖∞ so far
    current: Iterate
    anchor: Iterate  # where the round began, or the best of Newton's points
    best: Iterate
    ending: Array  # of the last round
    shortfall: Array  # the residuals of c after it
    stalls: Array  # rounds in a row that neither halved them nor ended the run
    error: Array  # of the KKT conditions, at the last look
    misses: Array  # Newton steps since the anchor that did not lower it
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    info: ConstrainedInfo
    history: ConstrainedInfo | None

    def is_in(self, first: Stage, *others: Stage) -> Array:
        found = self.stage == int(first)
        return found | self.is_in(*others) if others else found

    def has_ended(self, ending: Ending) -> Array:
        return self.ending == int(ending)

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING
