"""What a run carries from stage to stage. `_entry/stored.py` converts it for storing."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration.filter import Filter
from jmfrtr._core.step.gltr import Step
from jmfrtr._core.step.lanczos import Krylov
from jmfrtr._plumbing.vectors import largest, typical_size
from jmfrtr._result import Info


class Stage(enum.IntEnum):
    """What comes next. They are negative, so that one number holds a stage or a final `Status`."""

    SECANT = -1
    # The paper's iteration:
    MODEL = -2  # evaluate f at x itself, to propose a step from there
    TRIAL = -3  # evaluate it at the end of that step
    ESCAPE = -4  # move to the lower point that the check found
    # The check of x:
    SETTLED = -5  # the gradient passes the test, or rounding hides any further gain
    STUCK = -6  # no step helps, for some other reason
    STIFF = -7  # steps still help, but the variables may need other units
    BLOCKED = -8  # bounds blocked the way that the last check found
    EARLY = -9  # the gradient is rounding error, which is enough if the Hessian is well conditioned


class Point(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any


class Region(NamedTuple):
    radius: Array
    reach: Array  # on a convex model a step may be this many radii long, and at least one


class Units(NamedTuple):
    scale: Array  # the trust region bounds ‖s/scale‖
    checked_at: Array  # the iteration at which they were last checked
    changes: Array  # how often a check has changed them


class Progress(NamedTuple):
    """What the stop remembers of the way."""

    start_size: Array  # ‖x₀‖∞
    first_value: Array
    first_gradient: Array  # its norm
    widest: Array  # the largest ‖x‖∞ so far
    least_gradient: Array  # its norm at the last progress
    failures: Array  # steps since then that were rejected, or decided by rounding
    noisy: Array  # those of them that were decided by rounding
    within_rounding: Array  # the gradient has been as small as rounding x makes it
    tail_steps: Array  # grows along a tail like that of e⁻ᵗ, and is halved towards a minimizer
    leader: Array  # the variable that grew most in the last step along a tail, or -1
    free_iterations: Array  # secant steps that count in `nit`, but not against the usual `maxiter`
    restarts: Array  # of a model's secant steps, since they last gained


class RunState(NamedTuple):
    status: Array  # a `Stage`, or at the end a `Status`
    point: Point
    best: Point  # the lowest one evaluated, since the filter may accept a higher one
    step: Step  # the one to try next
    predicted: Array  # the decrease to judge it against
    krylov: Krylov  # where it was found, which serves again after a rejection
    region: Region
    filter: Filter
    ceiling: Array  # f_sup
    units: Units | None
    progress: Progress
    memory: Any  # of the secant steps, or None
    nit: Array
    nfev: Array
    nhev: Array
    info: Info | None  # about the last iteration, if anyone watches
    factoring: Any = None  # if the problem is sparse

    def is_in(self, first: Stage, *others: Stage) -> Array:
        found = self.status == int(first)
        return found | self.is_in(*others) if others else found

    @property
    def is_running(self) -> Array:
        return self.status < 0

    @property
    def has_trial(self) -> Array:
        return self.is_in(Stage.TRIAL, Stage.ESCAPE)

    @property
    def awaits_check(self) -> Array:
        return self.status <= int(Stage.SETTLED)

    @property
    def scale(self) -> Array | float:
        return 1.0 if self.units is None else self.units.scale

    @property
    def widest_unit(self) -> Array | float:
        return 1.0 if self.units is None else jnp.max(self.units.scale)

    @property
    def typical_sizes(self) -> Array:
        """To assume for each variable while it is near zero, in the units of x."""
        return self.scale / self.widest_unit * typical_size(self.progress.widest)

    @property
    def extent(self) -> Array:
        """The length, in the trust region's units, against which a distance counts as small."""
        typical = typical_size(self.progress.widest) / self.widest_unit
        return jnp.maximum(largest(self.point.x / self.scale), typical)


def last_that_holds(default: Array | int, *cases: tuple[Array | bool, Array | int]) -> Array:
    """A status or a stage, from pairs of a condition and its outcome."""
    status = jnp.asarray(default if isinstance(default, Array) else int(default), jnp.int32)
    for condition, outcome in (case for case in cases if case[0] is not False):
        status = jnp.where(
            condition, outcome if isinstance(outcome, Array) else int(outcome), status
        )
    return status
