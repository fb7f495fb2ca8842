"""The records that users store, and the way between them and the loop's own `State`.

Their fields, order, shapes and dtypes never change, because Flax and Orbax restore a file into the
result of `init`, and pickle fills the fields by position. So a new number goes into room that a
record has to spare, as `to_stored` shows, with a new `FORMAT`. See docs/architecture.md.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry import filter as filters
from jmfrtr._carry import state as loop
from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import Progress
from jmfrtr._result import Info
from jmfrtr._steps import interface, lanczos, tridiagonal
from jmfrtr._stopping.runaway import CONVINCING_STEPS

FORMAT = 4
_COUNTS = 64  # `fruitless` and `noisy` stay below this, so their multiples hold a second number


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
    interior: Array  # during a probe, `Probe.in_valley`
    nonconvex: Array


class Tridiagonal(NamedTuple):
    alpha: Array
    beta: Array
    size: Array  # negative while `Krylov` holds the memory of secant steps


class Krylov(NamedTuple):
    basis: Array
    matrix: Tridiagonal
    gradient_norm: Array
    matrix_norm: Array
    nonconvex: Array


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
    peak_curvature: Array
    fruitless: Array
    noisy: Array
    at_floor: Array
    escaping: Array
    cornered: Array
    plunged: Array  # format 1 only: the last trial value was -∞
    spent: Array  # these two are false between iterations
    settled: Array


class State(NamedTuple):
    """A run that has ended, or whose next pass is an iteration."""

    point: Point
    grad_norm: Array
    best: Point
    step: Step
    predicted: Array
    trying: Array
    pokes: Array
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


_ALIKE = ("grad_norm", "predicted", "ceiling", "status", "nit", "nfev", "nhev", "info", "history")
_ALIKE_IN_WATCH = (*Watch._fields[:6], "at_floor")


def storable_filter(capacity: int, like: Array) -> filters.Filter:
    """Orbax cannot save an empty array, so a filter that is off keeps one unused row."""
    return filters.empty_filter(max(capacity, 1), like)


def to_stored(state: loop.State) -> State:
    progress, probe, no = state.progress, state.probe, jnp.zeros_like(state.is_running)
    watch = Watch(
        **{name: getattr(progress, name) for name in _ALIKE_IN_WATCH},
        fruitless=progress.failures + _COUNTS * progress.leader,
        noisy=progress.noisy + _COUNTS * progress.tail_steps,
        escaping=progress.left_saddle,
        cornered=probe.holds_bounds,
        plunged=no,
        spent=no,
        settled=no,
    )
    interior = jnp.where(probe.tries_left > 0, probe.in_valley, state.step.interior)
    return State(
        **{name: getattr(state, name) for name in _ALIKE},
        point=Point(*state.point),
        best=Point(*state.best),
        step=Step(*state.step)._replace(interior=interior),
        trying=state.is_iteration,
        pokes=probe.tries_left,
        krylov=Krylov(
            state.workspace.basis, Tridiagonal(*state.workspace.matrix), *state.workspace[2:]
        ),
        filter=Filter(*state.filter),
        region=Region(*state.region),
        scaling=state.units and Scaling(*state.units),
        watch=watch,
    )


def from_stored(stored: State) -> loop.State:
    watch, krylov = stored.watch, stored.krylov
    leader, failures = jnp.divmod(watch.fruitless, _COUNTS)
    tail_steps, noisy = jnp.divmod(watch.noisy, _COUNTS)
    progress = Progress(
        **{name: getattr(watch, name) for name in _ALIKE_IN_WATCH},
        failures=failures,
        noisy=noisy,
        tail_steps=jnp.where(watch.plunged, CONVINCING_STEPS, tail_steps),
        leader=leader,
        left_saddle=watch.escaping,
    )
    phase = jnp.where(stored.pokes > 0, int(Phase.ESCAPE), int(Phase.TRIAL))
    return loop.State(
        **{name: getattr(stored, name) for name in _ALIKE},
        phase=jnp.where(stored.trying, phase, int(Phase.REBUILD)).astype(jnp.int32),
        point=loop.Point(*stored.point),
        best=loop.Point(*stored.best),
        step=interface.Step(*stored.step),
        workspace=lanczos.Krylov(
            krylov.basis, tridiagonal.Tridiagonal(*krylov.matrix), *krylov[2:]
        ),
        filter=filters.Filter(*stored.filter),
        region=loop.Region(*stored.region),
        units=stored.scaling and loop.Units(*stored.scaling),
        progress=progress,
        probe=loop.Probe(stored.pokes, stored.step.interior, stored.trying, watch.cornered),
    )
