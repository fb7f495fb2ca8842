"""The state of the loop. `_entry/stored.py` converts it to what `Solver` stores."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.filter import Filter
from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import Progress, typical_size
from jmfrtr._plumbing.vectors import largest
from jmfrtr._result import RUNNING, Info
from jmfrtr._steps.interface import Step
from jmfrtr._steps.lanczos import Krylov


class Point(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any


class Region(NamedTuple):
    radius: Array
    reach: Array  # τ: on a convex model a step may be this many radii long, and at least one

    @property
    def convex_radius(self) -> Array:
        return self.radius * jnp.maximum(self.reach, 1)


class Units(NamedTuple):
    scale: Array  # the trust region bounds ‖s/scale‖
    checked_at: Array  # the iteration of the last check
    changes: Array


class Probe(NamedTuple):
    """The check that a stationary point is a minimizer."""

    tries_left: Array  # the pending one included
    in_valley: Array  # f seems to slope on along the direction tried
    is_level: Array  # a long try did not raise f
    holds_bounds: Array  # bounds blocked an earlier direction


class State(NamedTuple):
    """Between passes. The next pass evaluates f at `point.x + step.vector`."""

    phase: Array
    point: Point
    grad_norm: Array  # without the components that a bound holds
    best: Point
    step: Step
    predicted: Array  # the decrease to judge the step against; for the probe, what noise could fake
    workspace: Krylov
    filter: Filter
    ceiling: Array  # f_sup
    region: Region
    units: Units | None
    progress: Progress
    probe: Probe
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    info: Info
    history: Info | None

    def is_in(self, first: Phase, *others: Phase) -> Array:
        found = self.phase == int(first)
        return found | self.is_in(*others) if others else found

    @property
    def is_iteration(self) -> Array:
        return self.is_in(Phase.TRIAL, Phase.ESCAPE)

    @property
    def is_probing(self) -> Array:
        return self.is_in(Phase.PROBE, Phase.ESCAPE)

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    def with_buffers_of(self, old: "State") -> "State":
        """For a new run. The large buffers are masked or overwritten before use."""
        return self._replace(
            workspace=self.workspace._replace(basis=old.workspace.basis),
            filter=self.filter._replace(entries=old.filter.entries),
        )

    @property
    def scale(self) -> Array | float:
        return 1.0 if self.units is None else self.units.scale

    @property
    def widest_unit(self) -> Array | float:
        return 1.0 if self.units is None else jnp.max(self.units.scale)

    @property
    def extent(self) -> Array:
        """The length, in the trust region's units, against which a distance counts as small."""
        typical = typical_size(self.progress.widest) / self.widest_unit
        return jnp.maximum(largest(self.point.x / self.scale), typical)
