"""A run on a model, whose loss may have kinks and may fall by less than rounding shows.

Its secant steps go on for as long as they gain. The paper's iteration then works in their metric,
and hands back to them if it stalls.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.secant.kronecker import Kronecker
from jmfrtr._core.secant.memory import Limited
from jmfrtr._core.state import Point, Region, RunState, Stage
from jmfrtr._plumbing.vectors import resolution, select
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status

MAX_RESTARTS = 4  # in a row that gain nothing
LEEWAY = 0.01  # the share by which the loss may exceed its least value


class Record(NamedTuple):
    """What steps that may raise f have achieved."""

    best: Point
    mark: Array  # the least value when that last fell by more than rounding
    restarts: Array

    def allows(self, fun: Array) -> Array:
        return fun - self.best.fun <= LEEWAY * jnp.abs(self.best.fun)

    def after(self, new: Point, is_first: Array, is_finite: Array) -> tuple["Record", Array]:
        """The record after an evaluation, and whether that counts as a gain."""
        gains = is_first | (is_finite & (new.fun < self.mark - resolution(self.mark, self.mark)))
        best = select(is_first | (is_finite & (new.fun < self.best.fun)), new, self.best)
        mark, restarts = jnp.where(gains, new.fun, self.mark), jnp.where(gains, 0, self.restarts)
        return Record(best, mark, restarts), gains


def is_training(memory: Any) -> bool:
    return isinstance(memory, Limited) and isinstance(memory.diagonal, Kronecker)


def in_its_metric(problem: Problem, memory: Limited) -> Problem:
    """A stored state keeps the memory where the Krylov space would be, so that is not reused."""
    metric: Any = memory.diagonal
    unit = 1.0 if problem.unit is None else problem.unit
    return problem._replace(
        precondition=lambda _, v: unit * metric.metric(unit * v),
        factorizer=None,
        reuses_basis=False,
    )


def restarted(state: RunState, radius: Array) -> RunState:
    """After a stall, secant steps go on from the best point. They keep their H₀, and no pair."""
    progress, memory = state.progress, state.memory
    restarts = (state.status == int(Status.STALLED)) & (progress.restarts < MAX_RESTARTS)
    new = state._replace(
        status=jnp.full_like(state.status, int(Stage.SECANT)),
        point=state.best,
        region=Region(radius, state.region.reach),
        ceiling=state.best.fun,
        progress=progress._replace(failures=0 * progress.failures, restarts=progress.restarts + 1),
        memory=memory._replace(inverse=0 * memory.inverse, updates=0 * memory.updates),
    )
    return select(restarts, new, state)
