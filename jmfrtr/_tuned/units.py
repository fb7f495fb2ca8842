"""`rescale` and `relative_scale`: a unit for each variable, from its own curvature.

Lanczos resolves curvatures only down to ε‖B‖, and would leave the soft variables where they are.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.phase import Phase
from jmfrtr._carry.progress import Progress
from jmfrtr._carry.state import State, Units
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero, norm, select
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import SAMPLED_ALIKE, Survey, spread_exceeds, unit_scale
from jmfrtr._tuned.lengths import FIRST_SHARE

MAX_SIZE = 2**15  # beyond this, the scale's memory traffic would slow every product
MAX_CHANGES = 8  # at a kink the curvature never settles
INTERVAL = 20  # iterations between checks, which keeps their products a small share
MIXED_START = 100  # entries of x0 this far apart suggest that the variables have units of their own
# Both were chosen on NIST's regressions.
MOST_STRETCH = 10.0  # a time stamp is far larger than the distance over which it matters
FIRST_SHARE_IN_FITS = 0.25


def first_units(problem: Problem, x: Array) -> Units | None:
    if not (problem.method.rescale and problem.precondition is None and 1 < x.size <= MAX_SIZE):
        return None
    return Units(jnp.ones_like(x), jnp.int32(-1), jnp.int32(0))


def is_check_due(problem: Problem, state: State) -> Array:
    """Before a run ends, when it is slow and stiff, and at a start of mixed sizes."""
    if state.units is None:
        return jnp.bool_(False)
    if problem.method.relative_scale:
        # Units hardly matter to a step within the radius, and last while no variable changes much.
        changed = jnp.any(jnp.abs(state.step.vector) > 0.5 * jnp.abs(state.point.x))
        return ~state.step.interior | changed
    (_, checked_at, changes), x = state.units, state.point.x
    stiff = jnp.abs(state.step.unit_curvature) < epsilon(x) ** 0.5 * state.workspace.matrix_norm
    due = state.is_iteration & stiff & (state.nit >= checked_at + INTERVAL)
    if problem.radius is None and problem.method.initial_radius is None:
        # A few such entries turn up by chance in a random start.
        small = jnp.sum((x != 0) & (MIXED_START * jnp.abs(x) < largest(x)), dtype=jnp.int32)
        due |= state.is_in(Phase.START) & (small > x.size // 8)
    exact = state.grad_norm == 0
    ending = state.is_in(Phase.SETTLED, Phase.STUCK) | exact
    due |= ending & (state.nit > checked_at) & (changes < MAX_CHANGES)
    if problem.gtol is not None:
        due &= exact | (state.grad_norm > problem.gtol)
    return due & problem.method.rescale


def calls_for_restart(problem: Problem, state: State, survey: Survey, checks: Array) -> Array:
    """Whether the units are so wrong that what the run has learnt in them is void."""
    if state.units is None or problem.method.relative_scale:
        return jnp.bool_(False)
    # The curvature at the start seldom lasts, so there it counts only if the sizes in x0 agree.
    x, known = state.point.x, (state.point.x != 0) & (survey.stiffness > 0)
    scatter = [
        jnp.var(jnp.log(nonzero(jnp.abs(v))), where=known) for v in (x, x * survey.stiffness)
    ]
    agree = spread_exceeds(survey.stiffness, SAMPLED_ALIKE) & (scatter[1] < 0.5 * scatter[0])
    return checks & survey.uneven & (agree | ~state.is_in(Phase.START) | (state.grad_norm == 0))


def change_units(
    problem: Problem, state: State, survey: Survey, checks: Array, rescales: Array
) -> State:
    if state.units is None:
        return state
    (old, checked_at, changes), x, radius = state.units, state.point.x, state.region.radius
    scale, starting = unit_scale(survey.stiffness, old), state.is_in(Phase.START)
    newton_length = norm(scale * problem.projected(x, state.point.jac))
    if problem.method.relative_scale:
        length = jnp.sqrt(2 * state.point.fun).astype(x.dtype) if problem.is_fit else newton_length
        scale = jnp.clip(jnp.abs(x) / nonzero(length), scale, MOST_STRETCH * scale)
        first = FIRST_SHARE_IN_FITS * length if problem.radius is None else radius / largest(scale)
        return state._replace(
            region=state.region._replace(
                radius=jnp.where(checks & starting, nonzero(first), radius)
            ),
            units=state.units._replace(scale=jnp.where(checks, scale, old)),
        )
    newton_length = jnp.where(jnp.isfinite(newton_length), newton_length, 0)
    radius = jnp.fmax(radius / largest(scale / old), newton_length)
    first = FIRST_SHARE * jnp.maximum(largest(x / scale), 1 / largest(scale))
    restarted = state._replace(
        region=state.region._replace(radius=jnp.where(starting, first, radius)),
        workspace=state.workspace._replace(matrix_norm=jnp.ones_like(radius)),
        progress=_forgetting_failures(state.progress),
    )
    units = Units(
        jnp.where(rescales, scale, old),
        jnp.where(checks, state.nit, checked_at),
        changes + rescales.astype(jnp.int32),
    )
    return select(rescales, restarted, state)._replace(units=units)


def _forgetting_failures(progress: Progress) -> Progress:
    none, one = jnp.int32(0), jnp.ones_like(progress.peak_curvature)
    return progress._replace(
        failures=none, noisy=none, at_floor=jnp.bool_(False), peak_curvature=one
    )
