"""The state of the loop. Its layout is a stored format: see docs/architecture.md."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._derivatives import MODES
from jmfrtr._filter import Filter, empty_filter
from jmfrtr._lanczos import Krylov, empty_krylov
from jmfrtr._loops import vary
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import RUNNING, Info, Result, Status, blank_info
from jmfrtr._scaling import Scaling, first_scaling
from jmfrtr._subproblem import Step, no_step
from jmfrtr._variables import Layout
from jmfrtr._vectors import largest, select
from jmfrtr._watch import Watch, new_watch

# Up to this size the Lanczos basis is complete. Beyond it, it holds about BASIS_ENTRIES numbers.
COMPLETE_BASIS = 256
BASIS_ENTRIES = 2**19


class Point(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any


class State(NamedTuple):
    """Between passes. The next pass evaluates f at `point.x + step.vector`.

    That is a trial step if `trying`, a look along doubtful curvature if `pokes` are left, and
    otherwise a visit to `point.x` itself, to build the model there.
    """

    point: Point
    grad_norm: Array
    best: Point
    step: Step
    predicted: Array  # the decrease that the step is judged against
    trying: Array
    pokes: Array
    krylov: Krylov
    filter: Filter
    ceiling: Array  # f_sup
    region: Region
    scaling: Scaling | None
    watch: Watch
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    info: Info
    history: Info | None

    @property
    def scale(self) -> Array | float:
        return 1.0 if self.scaling is None else self.scaling.scale


def basis_rows(n: int, max_lanczos: int) -> int:
    return min(max_lanczos, n if n <= COMPLETE_BASIS else min(max(BASIS_ENTRIES // n, 16), 128))


def blank_state(problem: Problem, x0: Array, least_rows: int = 0) -> State:
    """The state before f is first evaluated."""
    method, x = problem.method, problem.feasible(x0)
    fun, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), problem.objective.output)
    point = Point(x, fun, jnp.zeros_like(x), aux)
    zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
    info = blank_info(fun, zero)

    def unused_rows(entry: Array) -> Array:
        is_float = jnp.issubdtype(entry.dtype, jnp.floating)
        return jnp.full(problem.history, jnp.nan if is_float else 0, entry.dtype)

    rescales = method.rescale and problem.precondition is None
    scaling = first_scaling(x) if rescales else None
    if problem.radius is not None:
        radius = problem.radius
    elif method.initial_radius is not None:
        radius = zero + method.initial_radius
    else:
        radius = jnp.fmax(0.3 * largest(x), 1)
    state = State(
        point=point,
        grad_norm=zero,
        best=point,
        step=no_step(x),
        predicted=zero,
        trying=no,
        pokes=none,
        krylov=empty_krylov(basis_rows(x.size, method.max_lanczos), x),
        filter=empty_filter(max(method.filter_capacity, least_rows), x),
        ceiling=fun,
        region=Region(radius, zero + (1 if problem.radius is not None else method.long_steps)),
        scaling=scaling,
        watch=new_watch(x, fun),
        status=jnp.int32(RUNNING),
        nit=none,
        nfev=none,
        nhev=none,
        info=info,
        history=jax.tree.map(unused_rows, info) if problem.history else None,
    )
    return vary(state, problem.axes)


def is_running(state: State) -> Array:
    return state.status == RUNNING


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    point: Point
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: Info | None
    runaway: Array


def outcome(state: State) -> Outcome:
    """A run that is cut short counts as having reached its iteration limit."""
    point = select(state.status == int(Status.CONVERGED), state.point, state.best)
    status = jnp.where(is_running(state), int(Status.MAXITER), state.status)
    runaway = state.watch.runaway.variable
    runaway = jnp.where(runaway < 0, jnp.argmax(jnp.abs(point.x)).astype(jnp.int32), runaway)
    runaway = jnp.where(status == int(Status.UNBOUNDED), runaway, -1)
    return Outcome(point, status, state.nit, state.nfev, state.nhev, state.history, runaway)


def as_result(end: Outcome, layout: Layout, mode: Array) -> Result:
    """The result, whose x and jac hold only the numbers of x0. `mode` is an index into MODES."""
    evaluations = end.nfev + jnp.where(mode == MODES.index("differences"), 2 * end.nhev, 0)
    return Result(
        x=layout.unflatten(end.point.x),
        fun=end.point.fun,
        jac=layout.unflatten_gradient(end.point.jac),
        aux=end.point.aux,
        status=end.status,
        nit=end.nit,
        nfev=evaluations,
        njev=evaluations,
        nhev=end.nhev,
        history=end.history,
        _mode=mode,
        _runaway=end.runaway,
    )
