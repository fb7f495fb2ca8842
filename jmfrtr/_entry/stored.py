"""The records that users store, and the way between them and the loop's own `RunState`.

Their fields, order, shapes and dtypes never change, because Flax and Orbax restore a file into the
result of `init`, and pickle fills the fields by position. So a new number goes into room that a
record has to spare, as `to_stored` shows, with a new `FORMAT`. See docs/architecture.md.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jmfrtr._core import state as core
from jmfrtr._core.iteration import filter as filters
from jmfrtr._core.iteration.runaway import CONVINCING_STEPS
from jmfrtr._core.secant.memory import Memory
from jmfrtr._core.secant.training import is_training
from jmfrtr._core.state import Progress, Stage, last_that_holds
from jmfrtr._core.step import gltr, lanczos, tridiagonal
from jmfrtr._plumbing.vectors import norm, select
from jmfrtr._result import RUNNING, Info

FORMAT = 6
_COUNTS = 64  # a count that stays below this shares a field with a second number, in its multiples


class Point(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any


class Step(NamedTuple):
    vector: Array
    norm: Array
    slope: Array
    curvature: Array
    interior: Array
    nonconvex: Array


class Tridiagonal(NamedTuple):
    alpha: Array
    beta: Array
    size: Array  # while `Krylov.basis` holds the secant memory, -1 less its updates


class Krylov(NamedTuple):
    basis: Array
    matrix: Tridiagonal
    gradient_norm: Array
    matrix_norm: Array
    nonconvex: Array  # not in use


class Filter(NamedTuple):
    entries: Array
    norms: Array
    used: Array
    least_norm: Array


class Region(NamedTuple):
    radius: Array
    reach: Array


class Scaling(NamedTuple):
    scale: Array
    checked_at: Array
    changes: Array


class Watch(NamedTuple):
    start_size: Array
    widest: Array
    first_value: Array
    first_gradient: Array
    least_gradient: Array
    peak_curvature: Array  # from format 5, `Progress.free_iterations`
    fruitless: Array  # `Progress.failures`; before format 5, with the leader in its multiples
    noisy: Array  # with `Progress.tail_steps` in its multiples, and `restarts` in theirs
    at_floor: Array  # `Progress.within_rounding`
    escaping: Array  # the step leads to a lower point that the check found
    cornered: Array  # from format 6, the next step is a secant step
    plunged: Array  # format 1 only: the last trial value was -∞
    spent: Array  # not in use
    settled: Array  # not in use


class State(NamedTuple):
    """A run that has ended, or that waits for its next iteration."""

    point: Point
    grad_norm: Array
    best: Point
    step: Step
    predicted: Array
    trying: Array  # `step` is to be tried
    pokes: Array  # `Progress.leader`
    krylov: Krylov
    filter: Filter
    ceiling: Array
    region: Region
    scaling: Scaling | None
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    info: Info
    history: Info | None


class SolverState(NamedTuple):
    """A pytree of arrays, and a stored format."""

    format: Array
    x: Any  # the numbers of the current iterate
    others: Any  # the other leaves of x0
    mode: Array
    loop: State


class OptimizerState(NamedTuple):
    """A pytree of arrays, and a stored format. optax needs unique names `value` and `grad`."""

    format: Array
    nit: Array  # trial steps so far
    value: Array  # at the parameters that the last update led to
    grad: Any
    info: Info  # of the last trial step
    region: Region  # a radius of 0 stands for the method's first
    filter: Filter
    ceiling: Array
    first_gradient: Array


_ALIKE = ("predicted", "ceiling", "nit", "nfev", "nhev", "info")
_ALIKE_IN_WATCH = Watch._fields[:5]


def storable_filter(capacity: int, like: Array) -> filters.Filter:
    """Orbax cannot save an empty array, so a filter that is off keeps one unused row."""
    return filters.empty_filter(max(capacity, 1), like)


def to_stored_filter(filter_: filters.Filter) -> Filter:
    least = jnp.where(jnp.any(filter_.used), filter_.least_norm, 0)
    return Filter(filter_.entries, filter_.norms, filter_.used, least)


def from_stored_filter(stored: Filter) -> filters.Filter:
    least = jnp.where(jnp.any(stored.used), stored.least_norm, jnp.inf)
    return filters.Filter(stored.entries, jnp.where(stored.used, stored.norms, 0), least)


def _numbers_of(memory: Memory) -> tuple[Array, Any]:
    return ravel_pytree(memory._replace(updates=None))  # type: ignore[arg-type]


def to_stored(state: core.RunState, history: Info | None) -> State:
    progress, no = state.progress, jnp.zeros_like(state.is_running)
    basis, matrix, *norms = state.krylov
    if state.memory is not None:
        numbers = _numbers_of(state.memory)[0]
        walks = state.is_in(Stage.SECANT) | is_training(state.memory)
        packed = jnp.pad(numbers, (0, basis.size - numbers.size)).reshape(basis.shape)
        basis = jnp.where(walks, packed, basis)
        matrix = matrix._replace(size=jnp.where(walks, -1 - state.memory.updates, matrix.size))
    watch = Watch(
        **{name: getattr(progress, name) for name in _ALIKE_IN_WATCH},
        peak_curvature=progress.free_iterations.astype(state.predicted.dtype),
        fruitless=progress.failures,
        noisy=progress.noisy + _COUNTS * (progress.tail_steps + _COUNTS * progress.restarts),
        at_floor=progress.within_rounding,
        escaping=state.is_in(Stage.ESCAPE),
        cornered=state.is_in(Stage.SECANT),
        **dict.fromkeys(("plunged", "spent", "settled"), no),
    )
    return State(
        **{name: getattr(state, name) for name in _ALIKE},
        point=Point(*state.point),
        grad_norm=norm(state.point.jac),
        best=Point(*state.best),
        step=Step(*state.step),
        trying=state.has_trial,
        pokes=progress.leader,
        krylov=Krylov(basis, Tridiagonal(*matrix), norms[0], norms[1], no),
        filter=to_stored_filter(state.filter),
        region=Region(*state.region),
        scaling=state.units and Scaling(*state.units),
        watch=watch,
        status=jnp.maximum(state.status, RUNNING),
        history=history,
    )


def from_stored(format_: Array, stored: State, memory: Memory | None) -> core.RunState:
    """`memory` is an empty one of the run's form. An older state builds its model anew."""
    watch, (basis, matrix, *norms, _), is_older = stored.watch, stored.krylov, format_ < 5
    holds_memory, walks = matrix.size < 0, jnp.bool_(False)
    if memory is not None:
        numbers, unravel = _numbers_of(memory)
        kept = unravel(basis.ravel()[: numbers.size])._replace(updates=-1 - matrix.size)
        walks = holds_memory & ~is_older
        if is_training(memory):  # before format 6 there was no such memory, so it begins anew
            kept = select(format_ < 6, memory, kept)
            walks = watch.cornered | (format_ < 6)
        memory = kept
    status = last_that_holds(
        Stage.MODEL,
        (stored.trying & ~is_older, Stage.TRIAL),
        (watch.escaping & ~is_older, Stage.ESCAPE),
        (walks, Stage.SECANT),
        (stored.status != RUNNING, stored.status),
    )
    tail_steps, noisy = jnp.divmod(watch.noisy, _COUNTS)
    restarts, tail_steps = jnp.divmod(tail_steps, _COUNTS)
    progress = Progress(
        **{name: getattr(watch, name) for name in _ALIKE_IN_WATCH},
        failures=jnp.where(is_older, watch.fruitless % _COUNTS, watch.fruitless),
        noisy=noisy,
        within_rounding=watch.at_floor,
        tail_steps=jnp.where(watch.plunged, CONVINCING_STEPS, tail_steps),
        leader=jnp.where(is_older, watch.fruitless // _COUNTS, stored.pokes),
        free_iterations=jnp.where(is_older, 0, watch.peak_curvature).astype(jnp.int32),
        restarts=restarts,
    )
    in_use = tridiagonal.Tridiagonal(matrix.alpha, matrix.beta, jnp.maximum(matrix.size, 0))
    return core.RunState(
        **{name: getattr(stored, name) for name in _ALIKE},
        status=status,
        point=core.Point(*stored.point),
        best=core.Point(*stored.best),
        step=gltr.Step(*stored.step),
        # Lanczos multiplies the rows that it has not yet filled by zero, so they must be finite.
        krylov=lanczos.Krylov(jnp.where(holds_memory, 0, basis), in_use, norms[0], norms[1]),
        region=core.Region(*stored.region),
        filter=from_stored_filter(stored.filter),
        units=stored.scaling and core.Units(*stored.scaling),
        progress=progress,
        memory=memory,
    )
