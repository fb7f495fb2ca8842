"""A round: passes of the bounded solver on the augmented Lagrangian, for fixed multipliers."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.kinks import stop_at_kinks
from jmfrtr._constrained.augmented.local import Local, evaluate
from jmfrtr._constrained.augmented.penalty import Penalty
from jmfrtr._constrained.augmented.scales import (
    Scales,
    distance,
    is_met,
    is_nearly_feasible,
    is_within_noise,
)
from jmfrtr._constrained.augmented.state import AugmentedState, Ending, Stage
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.task import Task
from jmfrtr._core import state as bounded
from jmfrtr._core.check.verdict import check
from jmfrtr._core.iteration.algorithm import iterate
from jmfrtr._core.run import first_state
from jmfrtr._core.state import last_that_holds
from jmfrtr._loops import either
from jmfrtr._plumbing.vectors import dot, epsilon, largest, norm, select, typical_size
from jmfrtr._problem.models import Model
from jmfrtr._problem.problem import Problem

MAX_ROUND = 50  # iterations; by then the units or the penalty may no longer fit
# What a round may leave to gain, as a share of the penalty.
GAP = 0.1
GAP_IF_SLOW = 1e-4  # the penalty is about to grow, which only a true minimizer justifies
FAR = 30.0  # in the variables' units


def inner_problem(task: Task) -> Problem:
    """All but its model, which each pass supplies."""
    problem = task.problem
    value = jax.ShapeDtypeStruct((), problem.layout.dtype)
    work = problem.objective.work + task.constraints.work
    return problem._replace(
        objective=dataclasses.replace(problem.objective, output=(value, None), work=work),
        mode="function",
        is_fit=False,
        residuals=None,
        method=problem.method.replace(relative_scale=False, secant=False),
        history=0,
        callback=None,
    )


def new_round(task: Task, x: Array, scales: Scales) -> bounded.RunState:
    inner = first_state(inner_problem(task), x, watched=True)
    if inner.units is None or task.problem.radius is not None:
        return inner
    return inner._replace(
        units=inner.units._replace(scale=scales.variables),
        region=inner.region._replace(radius=jnp.ones_like(inner.region.radius)),
    )


def penalty_of(task: Task, state: AugmentedState) -> Penalty:
    sizes = state.scales.constraints
    return Penalty(state.multipliers, (_height(state) / sizes) / sizes, task.limits)


def _height(state: AugmentedState) -> Array:
    """Twice the penalty of a violation of one unit."""
    return state.strength * state.scales.objective


def take_pass(task: Task, state: AugmentedState, local: Local, where: Array) -> AugmentedState:
    """One pass of the bounded solver. If that ends the round, a look at its end is next."""
    at, penalty, restores = local.iterate, penalty_of(task, state), state.is_in(Stage.RESTORE)
    model = Model(_merit(task, state, at, penalty), at.gradient, None, lambda v: local.times(v)[0])
    problem = inner_problem(task)
    if problem.maxfev is not None:  # the round's own counts are among the run's
        room = task.problem.room(state.nfev, state.nhev + 1)
        problem = problem._replace(maxfev=room + state.inner.nfev + state.inner.nhev)
    if problem.gtol is not None:
        problem = problem._replace(gtol=_gradient_tolerance(task, state, at, penalty))
    idle = jnp.where(where, state.inner.status, int(Ending.ENOUGH))
    old = state.inner._replace(status=idle)

    def merit_at(x: Array) -> tuple[Array, Array, None]:
        there = evaluate(task, x, penalty, ~restores, typical_size(state.widest)).iterate
        return _merit(task, state, there, penalty), there.gradient, None

    inner = either(
        old.awaits_check,
        lambda: check(problem, old, model, merit_at),
        lambda: iterate(problem, old, model),
        old,
    )
    is_cut = inner.has_trial & (inner.nit >= MAX_ROUND)
    inner = inner._replace(status=last_that_holds(inner.status, (is_cut, Ending.CUT)))

    is_here = where & jnp.all(inner.point.x == at.x)
    state = state._replace(current=select(is_here, at, state.current))
    proposes = inner.is_in(bounded.Stage.TRIAL)
    ending = jnp.where(
        _is_enough(task, state, inner, penalty, proposes), int(Ending.ENOUGH), inner.status
    )
    ending = jnp.where(_has_strayed(task, state) & ~restores, int(Ending.STRAYED), ending)
    is_lost = _runs_downhill(state) & ~is_nearly_feasible(task, state.scales, state.best)
    is_lost &= ~is_within_noise(task, state.scales, state.anchor)
    ending = jnp.where(is_lost & ~restores, int(Ending.LOST), ending)
    inner = stop_at_kinks(inner, local, penalty, proposes & is_here)._replace(status=ending)
    if problem.gtol is None:
        settles = proposes & is_here & inner.is_running & _is_settled(task, state)
        inner = inner._replace(status=last_that_holds(ending, (settles, bounded.Stage.SETTLED)))

    is_over, look = ~inner.is_running, jnp.where(restores, int(Stage.RESTORED), int(Stage.REVIEW))
    # Short of a minimizer, y + ρr is no estimate of the multipliers.
    updates = is_over & ~restores & (ending != int(Ending.CUT)) & (ending != int(Ending.NONFINITE))
    return state._replace(
        stage=jnp.where(is_over, look, state.stage).astype(jnp.int32),
        inner=inner,
        multipliers=jnp.where(updates, state.current.multipliers, state.multipliers),
        ending=jnp.where(is_over, ending, state.ending),
    )


def _merit(task: Task, state: AugmentedState, at: Iterate, penalty: Penalty) -> Array:
    """The value to minimize. A restoration leaves f out, but stays in its domain."""
    restores = state.is_in(Stage.RESTORE)
    value = jnp.where(restores, 0 * at.fun, at.fun).astype(at.x.dtype) + penalty.value(at.values)
    # The solver takes the rounding error of a value from its size, so the terms must not cancel.
    offset = dot(jnp.abs(state.multipliers), state.scales.constraints)
    value += jnp.where(state.anchor.fun < 0, -offset, offset)
    is_out = (distance(task, state.scales, at) > 2 * _allowed_distance(task, state)) & ~restores
    return jnp.where(is_out, jnp.inf, value)


def _rounding(state: AugmentedState) -> Array:
    """What noise may add to the distance, if x has grown far beyond its units."""
    x = state.current.x
    return epsilon(x) ** 0.5 * largest(x / state.scales.variables)


def _allowed_distance(task: Task, state: AugmentedState) -> Array:
    """How far a round may leave the feasible set, where f may fall faster than a penalty rises."""
    return jnp.maximum(2 * distance(task, state.scales, state.anchor), 1) + _rounding(state)


def _runs_downhill(state: AugmentedState) -> Array:
    at, units = state.current, state.scales.variables
    fall = (state.anchor.fun - at.fun).astype(at.x.dtype)
    return (largest(at.x / units) > FAR) & (fall > _height(state))


def _has_strayed(task: Task, state: AugmentedState) -> Array:
    """Whether x is beyond the allowed distance, or runs downhill and stays as infeasible."""
    at, scales = state.current, state.scales
    short = jnp.maximum(0.5 * distance(task, scales, state.anchor), 0.1) + _rounding(state)
    return distance(task, scales, at) > jnp.where(
        _runs_downhill(state), short, _allowed_distance(task, state)
    )


def _is_enough(
    task: Task, state: AugmentedState, inner: bounded.RunState, penalty: Penalty, proposes: Array
) -> Array:
    """Rockafellar's test (1976): new multipliers will change more than is left to gain."""
    at, scales = state.current, state.scales
    r = penalty.residuals(at.values)
    gains = largest(r / scales.constraints) < 0.5 * largest(state.shortfall / scales.constraints)
    gap = jnp.where(gains, GAP, GAP_IF_SLOW).astype(r.dtype) * 0.5 * dot(r, penalty.weights * r)
    is_close = proposes & inner.step.interior & (inner.predicted < gap) & ~is_met(task, scales, r)
    is_restored = distance(task, scales, at) < 0.01 * distance(task, scales, state.anchor)
    return jnp.where(state.is_in(Stage.RESTORE), is_restored, is_close)


def _is_settled(task: Task, state: AugmentedState) -> Array:
    """Whether to test the point at once. Steps that noise drives would bounce off the kinks."""
    at, scales, eps = state.current, state.scales, epsilon(state.strength)
    slope = largest(scales.variables * task.problem.projected(at.x, at.gradient))
    is_noise = slope <= eps**0.75 * scales.lagrangian + 100 * eps * _height(state)
    was_wrong = state.has_ended(Ending.STALLED) | state.inner.is_in(bounded.Stage.ESCAPE)
    return is_noise & ~was_wrong & state.is_in(Stage.ROUND)


def _gradient_tolerance(task: Task, state: AugmentedState, at: Iterate, penalty: Penalty) -> Array:
    """`gtol` is for a feasible point. Elsewhere the penalty's gradient sets the scale."""
    assert task.problem.gtol is not None
    r, scales = penalty.residuals(at.values), state.scales
    pull = _height(state) * norm(r / scales.constraints) / largest(scales.variables)
    is_final = is_met(task, scales, r) & state.is_in(Stage.ROUND)
    return jnp.where(is_final, task.problem.gtol, epsilon(r) ** (1 / 3) * pull)
