"""The first stage: BFGS steps, for as long as they are cheaper than Hessian products.

Every step lowers f, except on a model. Nothing rests on this stage: whatever ends it, the next one
goes on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration.algorithm import first_ceiling
from jmfrtr._core.secant.memory import Memory, Pair, empty_memory, model_memory
from jmfrtr._core.secant.training import Record, is_training
from jmfrtr._core.state import Point, RunState, Stage, last_that_holds
from jmfrtr._core.step.factored import keeps_to_factors
from jmfrtr._core.step.lanczos import basis_rows
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, epsilon, nonzero, norm, resolution, select
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Info, Status

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, as usual
# These were chosen on the timed workloads and the paper's problems.
FEW_VARIABLES = 8
COSTLY = 10**5  # operations in f
FIRST_SHARE = 0.3  # of the radius, for the first step, which knows no curvature
WILD = 4  # a trial that rises this many times the predicted fall says little about f here
MOST_STRETCH = 3.0  # of a pair by the cubic, and of H after negative curvature
PATIENCE = 4  # iterations in which the gradient must halve; that of BFGS does not fall steadily
FIRST_LOOK = 3  # steps, after which a quadratic f is left to Newton's method, which needs one step
FACTORIZATIONS = 2  # whose cost the stage may take, if the problem is sparse
NEWTON_RESERVE = 20  # the last iterations of a light run, in which Newton's steps gain more
CALM_STEPS = 2  # in a row, which end a rough run
QUADRATIC = 1e-5  # the error of the trapezoid rule, as a share of the fall in f


class Walk(NamedTuple):
    point: Point
    memory: Memory
    radius: Array  # on one step
    first_value: Array
    first_gradient: Array  # its norm
    least_gradient: Array  # its norm when it last halved
    idle: Array  # steps since then
    mismatch: Array  # how far f has been from quadratic along the steps
    path: Array  # the length of the way
    nit: Array
    nfev: Array
    status: Array
    record: Record | None  # if the run trains a model
    calm: Array | None  # steps in a row that have shown a rough run's value


def first_memory(problem: Problem, x: Array) -> Memory | None:
    """None where the user, or the form of f, has given us a better model than BFGS would learn."""
    is_plain = problem.box is None and problem.precondition is None and problem.mode != "function"
    if not (problem.method.secant and is_plain):
        return None
    rows, work = basis_rows(x.size, problem.method.max_lanczos), problem.objective.work
    # Where a fit cannot afford its factors, as on many samples, its products are expensive too.
    is_expensive = problem.factorizer is not None and not keeps_to_factors(problem)
    if problem.sparsity is None and (problem.factorizer is None or is_expensive):
        memory = model_memory(problem.layout, x, rows, work)
        if memory is not None:
            return memory
    # The default stop ends with Newton's steps anyway. For a few cheap variables they cost little
    # more from the start, and end in fewer degenerate valleys.
    has_loose_stop = problem.gtol is not None or problem.rough is not None
    pays = has_loose_stop or x.size > FEW_VARIABLES or work > COSTLY
    has_own_model = problem.mode == "gauss-newton" and not is_expensive
    serves = pays and problem.layout.is_uniform() and not has_own_model
    return empty_memory(x, rows, work) if serves else None


def secant_steps(
    problem: Problem, state: RunState, first_radius: Array, pause: Array | None
) -> RunState:
    """Walk on until the stage ends, or `pause` iterations are done. The first trip evaluates x₀."""
    evaluate, progress = problem.fast_gradient(state.point.x), state.progress
    radius = first_radius * (FIRST_SHARE if problem.radius is None else 1)
    trains, unit = is_training(state.memory), 1.0 if problem.unit is None else problem.unit
    span = 1 if problem.counts_each_step or problem.method.light else state.memory.span

    def counted(nit: Array) -> Array:
        """Against `maxiter`, which allows as many steps whether or not each is an iteration."""
        return nit // state.memory.span if problem.counts_each_step else nit

    def goes_on(walk: Walk) -> Array:
        is_allowed = (counted(walk.nit) < problem.maxiter) & (pause is None or walk.nit < pause)
        is_allowed &= problem.room(walk.nfev, state.nhev if trains else 0) > 0
        return (walk.status == int(Stage.SECANT)) & (is_allowed | (walk.nfev == 0))

    def take_step(old: Walk) -> Walk:
        (x, fun, jac, _), is_first = old.point, old.nfev == 0
        direction = -old.memory.times(unit * jac)
        length = nonzero(jnp.sqrt(dot(direction, direction)))
        share = jnp.minimum(old.radius / length, jnp.where(old.memory.updates > 0, 1, jnp.inf))
        s, length = share * direction, jnp.where(is_first, 0, share * length)
        # x keeps the digits that a coarse leaf would lose, so short steps can add up.
        new = Point(x + unit * s, *evaluate(problem.layout.round(x + unit * s)))

        rise, y = (new.fun - fun).astype(x.dtype), unit * (new.jac - jac)
        slope, sy, squared = dot(unit * jac, s), dot(s, y), dot(new.jac, new.jac)
        finite, noise = jnp.isfinite(rise + squared), resolution(fun, x)
        accepted = is_first | (finite & (rise <= SUFFICIENT_DECREASE * slope))
        if old.record is not None:  # the slopes may show a fall that rounding or a kink hides
            accepted |= finite & old.record.allows(new.fun) & (slope + 0.5 * sy < 0)
        # sᵀy is the mean curvature of the step. The cubic through both ends has that at its end.
        excess = jnp.where(is_first, 0, slope + 0.5 * sy - rise)
        at_end = jnp.clip(sy + 6 * excess, sy / MOST_STRETCH, MOST_STRETCH * sy)
        curvature = jnp.where(accepted & (jnp.abs(excess) > 100 * noise), at_end, sy)
        is_tame = rise < -WILD * slope
        if old.record is not None:  # its values are too noisy for the cubic
            curvature, is_tame = sy, is_tame | accepted
        learns = finite & (sy > 0) & is_tame
        growth = jnp.where(accepted & ~learns, MOST_STRETCH, 1.0).astype(x.dtype)
        shrink = jnp.where(finite, jnp.clip(0.5 * slope / (slope - rise), 0.1, 0.5), 0.1)

        grad_norm = jnp.sqrt(squared)
        halves = is_first | (accepted & (2 * grad_norm < old.least_gradient))
        record, gains = old.record.after(new, is_first, finite) if old.record else (None, False)
        walk = Walk(
            point=select(accepted, new, old.point),
            memory=old.memory.updated(Pair(s, y, sy, curvature, learns, growth)),
            radius=jnp.where(accepted, jnp.maximum(old.radius, 2 * length), shrink * length),
            first_value=jnp.where(is_first, new.fun, old.first_value),
            first_gradient=jnp.where(is_first, grad_norm, old.first_gradient),
            least_gradient=jnp.where(halves, grad_norm, old.least_gradient),
            idle=jnp.where(halves | gains, 0, old.idle + 1),
            mismatch=old.mismatch + jnp.abs(excess),
            path=old.path + jnp.where(accepted, length, 0),
            nit=old.nit,
            nfev=old.nfev + 1,
            status=old.status,
            record=record,
            calm=old.calm,
        )
        if problem.rough is not None and old.calm is not None:
            # A step that is short only because H is too small leaves the slope as it was.
            is_calm = (share == 1) & (4 * sy > -slope) & problem.rough.knows(fun, -slope)
            walk = walk._replace(calm=jnp.where(is_calm & ~is_first, old.calm + 1, 0))
        helps = finite & problem.is_valid() | ~is_first
        helps &= is_first | (-slope > (noise if record is None else 0))
        status = _next_stage(problem, walk, jnp.where(accepted, grad_norm, jnp.inf), helps)
        if problem.method.light:
            is_late = counted(old.nit) >= problem.maxiter - NEWTON_RESERVE
            status = last_that_holds(status, (is_late & (status == int(Stage.SECANT)), Stage.MODEL))
        ends_iteration = (old.nfev % span == 0) | (status != int(Stage.SECANT))
        if problem.radius is not None:  # which limits the first iteration
            ends_iteration |= accepted & (old.nit == 0)
        return walk._replace(
            status=status, nit=old.nit + (ends_iteration & ~is_first).astype(jnp.int32)
        )

    start = Walk(
        point=state.point,
        memory=state.memory,
        radius=jnp.where(state.nfev == 0, radius, state.region.radius),
        first_value=progress.first_value,
        first_gradient=progress.first_gradient,
        least_gradient=progress.least_gradient,
        idle=progress.failures,
        mismatch=state.predicted,
        path=jnp.zeros_like(radius),
        nit=state.nit,
        nfev=state.nfev,
        status=state.status,
        record=Record(state.best, state.ceiling, progress.restarts) if trains else None,
        calm=None if problem.rough is None else jnp.int32(0),
    )
    end = while_loop(goes_on, take_step, start)
    # A run that cannot pause has ended if it is still in this stage.
    pauses = pause is not None and end.status == int(Stage.SECANT)
    may_resume = pause is not None or trains
    best, ceiling, restarts = end.record or (end.point, None, progress.restarts)
    f_sup = first_ceiling(problem.method, end.point.fun)
    walked = state._replace(
        status=end.status,
        point=end.point,
        best=best,
        predicted=end.mismatch,
        region=state.region._replace(
            radius=jnp.where(pauses, end.radius, jnp.fmax(end.radius, first_radius))
        ),
        ceiling=f_sup if ceiling is None else jnp.where(pauses, ceiling, f_sup),
        progress=progress._replace(
            first_value=end.first_value,
            first_gradient=end.first_gradient,
            least_gradient=end.least_gradient,
            failures=jnp.where(pauses, end.idle, 0) if may_resume else progress.failures,
            free_iterations=end.nit - counted(end.nit),
            restarts=restarts,
        ),
        nit=end.nit,
        nfev=end.nfev,
        info=state.info and select(end.nit > state.nit, _info(end), state.info),
    )
    if may_resume:  # and then it may have been in a later stage
        walked = select(state.is_in(Stage.SECANT), walked, state)
    return walked._replace(memory=end.memory)


def _next_stage(problem: Problem, walk: Walk, grad_norm: Array, helps: Array) -> Array:
    fall = (walk.first_value - walk.point.fun).astype(grad_norm.dtype)
    is_quadratic = walk.mismatch < QUADRATIC * fall + resolution(walk.first_value, fall)
    trains = walk.record is not None
    is_known = walk.calm is not None and walk.calm >= CALM_STEPS, Status.CONVERGED
    gives_up = ~helps | (walk.idle >= (1 if trains else PATIENCE) * walk.memory.span)
    if not trains:
        gives_up |= is_quadratic & (walk.nfev == 1 + FIRST_LOOK)
    if problem.factorizer is not None and not trains:
        gives_up |= walk.nfev > FACTORIZATIONS * problem.factor_cost
    if problem.gtol is None:  # the default stop can judge only Newton's steps
        is_near = grad_norm <= epsilon(fall) ** (1 if trains else 0.25) * walk.first_gradient
        gives_up |= is_near if problem.rough is None else is_near & (problem.rough.accuracy < 0)
        return last_that_holds(Stage.SECANT, (gives_up, Stage.MODEL), is_known)
    # A norm of zero may have underflowed.
    passes = (grad_norm <= problem.tolerance(walk.first_gradient)) & (grad_norm > 0) & helps
    gives_up |= grad_norm == 0
    return last_that_holds(Stage.SECANT, (gives_up, Stage.MODEL), (passes, Stage.SETTLED), is_known)


def _info(walk: Walk) -> Info:
    moved = walk.path > 0
    return Info(
        fun=walk.point.fun,
        grad_norm=norm(walk.point.jac),
        radius=jnp.maximum(walk.path, walk.radius),
        step_norm=walk.path,
        ratio=moved.astype(walk.path.dtype),
        weighted_ratio=moved.astype(walk.path.dtype),
        accepted=moved,
        nonconvex=jnp.bool_(False),
        filter_size=jnp.int32(0),
    )
