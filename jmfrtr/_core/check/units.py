"""A unit for each variable, from its own curvature: `rescale` and `relative_scale`.

Lanczos resolves curvatures only down to ε‖B‖, and would leave the soft variables where they are.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.state import RunState, Stage, Units
from jmfrtr._core.step.gltr import Step
from jmfrtr._loops import if_any_lane, only_if
from jmfrtr._plumbing.vectors import dot, epsilon, largest, masked, nonzero, norm, select
from jmfrtr._problem.models import Model, second_derivative
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import Survey, exact_survey, sampled_survey, unit_scale

MAX_SIZE = 2**15  # beyond this, the scale's memory traffic would slow every product
MAX_EXACT = 32  # beyond this, a product for each variable would cost more than an iteration
MAX_EXACT_IN_FITS = 100  # their exact steps take that many products anyway
MAX_CHANGES = 8  # at a kink the curvature never settles
INTERVAL = 20  # iterations between checks of a stiff run, which keeps their products a small share
MIXED = 1e4  # entries of x₀ this far apart suggest curvatures that Lanczos cannot resolve
OVERDUE = -2  # `Units.checked_at`, if the units are to be checked before the first step
# Both were chosen on NIST's regressions.
MOST_STRETCH = 10.0  # a time stamp is far larger than the distance over which it matters
FIRST_RADIUS_IN_FITS = 0.25


def first_units(problem: Problem, x: Array) -> Units | None:
    if problem.unit is not None:
        return Units(problem.unit, jnp.int32(-1), jnp.int32(0))
    is_affordable = x.size <= MAX_SIZE or problem.sparsity is not None
    if not (
        problem.method.rescale and problem.precondition is None and x.size > 1 and is_affordable
    ):
        return None
    checked_at = jnp.int32(-1)
    if problem.radius is None and not problem.method.relative_scale:
        # A few such entries turn up by chance in a random start.
        small = jnp.sum((x != 0) & (MIXED * jnp.abs(x) < largest(x)), dtype=jnp.int32)
        checked_at = jnp.where(small > x.size // 8, OVERDUE, checked_at)
    return Units(jnp.ones_like(x), checked_at, jnp.int32(0))


def are_overdue(units: Units | None) -> Array:
    return jnp.bool_(False) if units is None else units.checked_at == OVERDUE


def survey(
    problem: Problem, state: RunState, model: Model, errors: Array | None, wanted: Array
) -> Survey:
    """Each variable's stiffness, and how far the `errors` in x could move its gradient."""
    x, is_fit = state.point.x, problem.method.relative_scale
    scale, residuals = state.scale * jnp.ones_like(x), problem.residuals
    most = jnp.where(wanted, problem.room(state.nfev, state.nhev), jnp.int32(0))
    if x.size > (MAX_EXACT_IN_FITS if is_fit else MAX_EXACT):
        product = masked(model.product, ~problem.held(x, state.point.jac))
        return sampled_survey(product, scale, errors, most)

    def omitted(v: Array) -> Array:
        assert residuals is not None
        zero = jnp.zeros((), x.dtype)

        def curvature() -> Array:
            return jnp.where(counts, dot(*second_derivative(residuals, x, v)).astype(x.dtype), 0)

        counts = ~state.is_in(Stage.EARLY)  # that check reads no stiffness
        return curvature() if errors is None else if_any_lane(counts, curvature, zero)

    allowed = jnp.zeros_like(x) if errors is None else errors
    return exact_survey(
        model.product, omitted if is_fit and residuals else None, scale, allowed, most
    )


def is_check_due(problem: Problem, state: RunState, step: Step) -> Array:
    """Whether the steps have long followed curvatures that Lanczos can hardly resolve."""
    if state.units is None or problem.method.relative_scale:
        return jnp.bool_(False)
    stiff = jnp.abs(step.unit_curvature) < epsilon(step.norm) ** 0.5 * state.krylov.matrix_norm
    is_due = are_overdue(state.units) | (stiff & (state.nit >= state.units.checked_at + INTERVAL))
    return is_due & problem.method.rescale


def may_change(problem: Problem, state: RunState) -> Array:
    if state.units is None or problem.method.relative_scale:
        return jnp.bool_(False)
    _, checked_at, changes = state.units
    return (state.nit > checked_at) & (changes < MAX_CHANGES) & problem.method.rescale


def equilibrate(problem: Problem, state: RunState, found: Survey, changes: Array) -> RunState:
    """Give each variable a curvature of 1, and forget the failures in the old units."""
    if state.units is None or problem.method.relative_scale:
        return state
    old, (x, _, jac, _), none = state.units, state.point, jnp.int32(0)
    scale = unit_scale(found.stiffness, old.scale)
    newton_length = norm(scale * problem.projected(x, jac))
    newton_length = jnp.where(jnp.isfinite(newton_length), newton_length, 0)
    radius = jnp.fmax(state.region.radius / largest(scale / old.scale), newton_length)
    changed = state._replace(
        units=Units(scale, old.checked_at, old.changes + 1),
        region=state.region._replace(radius=radius),
        krylov=state.krylov._replace(matrix_norm=jnp.ones_like(radius)),
        progress=state.progress._replace(
            failures=none, noisy=none, within_rounding=jnp.bool_(False)
        ),
    )
    state = select(changes, changed, state)
    return state._replace(units=state.units and state.units._replace(checked_at=state.nit))


def follow_the_fit(problem: Problem, state: RunState, model: Model, wanted: Array) -> RunState:
    """Give each parameter the distance over which it would change the residuals by their size."""
    if state.units is None:
        return state
    (x, fun, jac, _), old, is_first = state.point, state.units.scale, state.nfev == 1
    # Units hardly matter to a step within the radius, and last while no variable changes much.
    wanted &= ~state.step.interior | jnp.any(jnp.abs(state.step.vector) > 0.5 * jnp.abs(x))

    def measure() -> tuple[Array, Array, Array]:
        found = survey(problem, state, model, None, wanted)
        scale = unit_scale(found.stiffness, old)
        length = norm(scale * problem.projected(x, jac))
        length = jnp.sqrt(2 * fun).astype(x.dtype) if problem.is_fit else length
        scale = jnp.clip(jnp.abs(x) / nonzero(length), scale, MOST_STRETCH * scale)
        first = FIRST_RADIUS_IN_FITS * length
        first = first if problem.radius is None else problem.radius / largest(scale)
        radius = jnp.where(wanted & is_first, nonzero(first), state.region.radius)
        return jnp.where(wanted, scale, old), radius, found.products

    scale, radius, products = only_if(wanted, measure, (old, state.region.radius, jnp.int32(0)))
    return state._replace(
        units=state.units._replace(scale=scale),
        region=state.region._replace(radius=radius),
        nhev=state.nhev + products,
    )


def in_marquardts_units(problem: Problem, state: RunState, lengths: Array) -> RunState:
    """Those in which each column of J, whose `lengths` are given, has a length of 1."""
    if state.units is None:
        return state
    scale = unit_scale(lengths, state.units.scale)
    first = FIRST_RADIUS_IN_FITS * jnp.sqrt(2 * state.point.fun).astype(scale.dtype)
    first = first if problem.radius is None else problem.radius / largest(scale)
    radius = jnp.where(state.nit == 0, nonzero(first), state.region.radius)
    return state._replace(
        units=state.units._replace(scale=scale), region=state.region._replace(radius=radius)
    )
