"""A run on a model, whose loss may have kinks and may fall by less than rounding shows.

Its secant steps go on for as long as they gain. The paper's iteration then works in their metric,
and hands back to them if it stalls.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.secant.kronecker import Kronecker
from jmfrtr._core.secant.memory import Limited
from jmfrtr._core.state import Region, RunState, Stage
from jmfrtr._plumbing.vectors import select
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status

MAX_RESTARTS = 4  # in a row that gain nothing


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
