"""Before success is reported: is the stationary point a minimizer?

A Lanczos run from a pseudo-random vector finds the direction of least curvature. If that curvature
is negative, or too small to tell, f itself is tried a few times along it. Such a try is not an
iteration; one that finds a lower point becomes the next trial step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._carry.progress import typical_size
from jmfrtr._carry.state import Probe, State
from jmfrtr._carry.trial import Trial
from jmfrtr._plumbing.hints import computed_once
from jmfrtr._plumbing.vectors import dot, epsilon, largest, nonzero, norm, resolution, select
from jmfrtr._problem.problem import Problem
from jmfrtr._steps.interface import Request, Solution, Step, no_step

# Tries come in pairs of opposite sign, each pair shorter than the last.
FIRST_LENGTH = 0.1  # of the extent of x
SHRINK = 0.125
FEW_TRIES = 4  # enough to expose x³ and -x⁴
ALL_TRIES = 32  # down to the rounding error of x
UNRESOLVED = 100  # in units of ε‖B‖: a curvature that Lanczos cannot tell from zero


class Plan(NamedTuple):
    """What the probe does next."""

    probe: Probe
    step: Step
    noise: Array  # the decrease along the step that rounding in the gradient could fake
    escapes: Array  # the last try found a lower point, and is repeated as an iteration
    reprobes: Array  # bounds blocked the tries, so another direction is due
    finished: Array  # it found no lower point
    refuted: Array  # but the curvature or the slope says that there is one


def least_curvature_request(problem: Problem, state: State, request: Request) -> Request:
    """Solve Bs = z for a very small random z.

    The residual keeps z's share of every direction of negative curvature, about 1/√n each. So once
    it is well below that, there is no such direction.
    """
    method, x = problem.method, state.point.x
    one = jnp.ones((), x.dtype)
    return request._replace(
        radius=one,
        convex_radius=one,
        tolerance=one * (0.02 * x.size**-0.5),
        slack=0.5 * one,
        truncation=0 * one,
        max_products=jnp.minimum(method.saddle_probe, method.max_lanczos).astype(jnp.int32),
        gradient_share=one * epsilon(x) ** 0.5,
        shift=one * _tolerated_curvature(problem, state),
        secant_until=one * jnp.inf,
    )


def _steepness(problem: Problem, state: State) -> Array:
    return norm(state.scale * problem.projected(state.point.x, problem.finite(state.point.jac)))


def _tolerated_curvature(problem: Problem, state: State) -> Array | float:
    """A symmetry of f, such as a rotation, shows a curvature of about -‖g‖/‖x‖ near a minimizer."""
    if problem.gtol is None:
        return 0.0
    return _steepness(problem, state) / jnp.maximum(state.extent, 1 / state.widest_unit)


def finds_lower_point(problem: Problem, state: State, trial: Trial) -> Array:
    """Whether a try lowered f by more than rounding explains, which `predicted` holds."""
    falls = (trial.by_gradients > state.predicted) & (trial.by_values >= -trial.noise)
    falls |= state.step.nonconvex & (trial.by_values > trial.noise)
    if problem.box is not None:
        undecided = problem.box.undecided(state.point.x, state.point.jac)
        falls |= jnp.any(undecided & (jnp.sign(state.step.vector) * trial.point.jac < 0))
    return state.is_probing & trial.finite & falls


def no_tries(state: State) -> Plan:
    no, zero = jnp.bool_(False), jnp.zeros_like(state.predicted)
    resting = Probe(jnp.int32(0), state.probe.in_valley, no, state.probe.holds_bounds)
    return Plan(resting, no_step(state.point.x), zero, no, no, no, no)


def plan_tries(
    problem: Problem,
    state: State,
    trial: Trial,
    found: Solution,
    begins: Array,
    continues: Array,
    found_lower: Array,
) -> Plan:
    """The first try along the direction `found`, the next after a failure, or the last again."""
    x, old, repeats = state.point.x, state.probe, continues & found_lower
    gradient = problem.projected(x, problem.finite(state.point.jac))
    steepness, size = _steepness(problem, state), found.workspace.matrix_norm
    searched = begins & (problem.method.saddle_probe > 0)
    negative, tries = _tries_needed(problem, state, found)
    left = jnp.where(repeats, old.tries_left, old.tries_left - 1)
    tries = computed_once(jnp.where(searched, tries, jnp.where(continues, left, 0)))

    step = select(searched, found.step._replace(nonconvex=negative), state.step)
    widest = nonzero(largest(step.vector / state.scale))
    # The decrease that rounding could fake grows with the step's length, but not with this.
    slant = step.norm / widest
    first = FIRST_LENGTH * state.extent / widest
    if problem.radius is not None:
        within = problem.radius / nonzero(step.norm * state.widest_unit)
        first = jnp.where(state.nit == 0, jnp.minimum(first, within), first)
    factor = jnp.where(repeats, 1.0, jnp.where(tries % 2 == 0, -SHRINK, -1.0)).astype(x.dtype)
    step = step.scaled(computed_once(jnp.where(searched, first, factor)))
    if problem.box is not None:
        inwards = _off_undecided_bounds(problem, state)
        looks = begins & (inwards.norm > 0) & ~old.holds_bounds
        step, tries = select(looks, inwards, step), jnp.where(looks, 1, tries)
    step = step._replace(slope=dot(gradient, step.vector))
    noise = 16 * epsilon(x) * size * step.norm * (slant * state.extent)

    in_valley = is_level = refuted = reprobes = jnp.bool_(False)
    if problem.gtol is None:
        in_valley = jnp.where(searched, _slopes_on(state, step, size, steepness), old.in_valley)
        dismissed = continues & ~repeats & ~state.step.nonconvex & _is_no_valley(state, trial)
        tries = jnp.where(searched & in_valley, ALL_TRIES, jnp.where(dismissed, 0, tries))
        is_level = continues & (old.is_level | _is_level(state, trial))
        refuted = continues & (state.step.nonconvex | (in_valley & ~dismissed))
    if problem.box is not None:  # the direction may lead out of the box on both sides
        blocked = jnp.any(problem.box.touches(x) & (state.step.vector != 0))
        reprobes = continues & (tries == 0) & blocked & ~old.holds_bounds
    probe = Probe(tries.astype(jnp.int32), in_valley, is_level, old.holds_bounds | reprobes)
    finished = (begins | continues) & (tries == 0) & ~reprobes
    return Plan(probe, step, noise, repeats, reprobes, finished, refuted)


def _tries_needed(problem: Problem, state: State, found: Solution) -> tuple[Array, Array]:
    """Whether the least curvature is negative, and how often to try f along it."""
    small, size = epsilon(state.point.x) ** 0.5, found.workspace.matrix_norm
    least = found.step.unit_curvature
    negative = least < -small * size - _tolerated_curvature(problem, state)
    flat = least <= small * jnp.maximum(size, state.progress.peak_curvature)
    flat |= ~found.step.interior
    if problem.gtol is not None:
        flat &= state.grad_norm == 0
    tries = jnp.where(negative, ALL_TRIES, jnp.where(flat, FEW_TRIES, 0))
    return negative, jnp.where(found.step.norm > 0, tries, 0)


def _off_undecided_bounds(problem: Problem, state: State) -> Step:
    """Where the gradient on a bound is NaN, the one just inside says whether to leave it."""
    assert problem.box is not None
    x = state.point.x
    length = epsilon(x) ** 0.5 * jnp.maximum(jnp.abs(x), typical_size(state.progress.widest))
    inwards = jnp.where(x <= problem.box.lower, length, -length)
    inwards = jnp.where(problem.box.undecided(x, state.point.jac), inwards, 0)
    return no_step(x)._replace(vector=inwards, norm=norm(inwards / state.scale))


def _slopes_on(state: State, step: Step, size: Array, steepness: Array) -> Array:
    """Whether the model promises a real decrease along the step, as on the floor of a valley."""
    eps, slope = epsilon(size), jnp.abs(step.slope)
    value = jnp.abs(state.point.fun).astype(slope.dtype)
    # Rounding in f, in the terms that f squares, and in the direction.
    noise = resolution(state.point.fun, slope) + eps**0.5 * steepness * step.norm
    noise += FIRST_LENGTH * eps * jnp.sqrt(value) * jnp.sqrt(size) * state.extent
    bend = step.curvature - UNRESOLVED * eps * size * step.norm * step.norm
    gain = slope * (slope / nonzero(jnp.maximum(2 * bend, slope)))
    # A promise of more than f itself comes from a minimum of zero that is all but reached.
    return (gain > noise) & (gain < value)


def _is_level(state: State, trial: Trial) -> Array:
    """Whether the last try was a long one, and raised f by no more than rounding could."""
    is_long = state.step.norm > 0.5 * FIRST_LENGTH * state.extent
    return is_long & (-trial.by_values <= trial.noise + state.predicted)


def _is_no_valley(state: State, trial: Trial) -> Array:
    """Whether the last try found f quadratic, so that tries see all, or too noisy for the slope."""
    step, mismatch = state.step, jnp.abs(trial.by_values - trial.by_gradients)
    quadratic = (state.probe.tries_left == ALL_TRIES) & (trial.end_slope > 1000 * mismatch)
    is_short = step.norm <= epsilon(mismatch) ** 0.5 * state.extent
    promise = jnp.abs(step.slope) * (FIRST_LENGTH * state.extent / nonzero(step.norm))
    return quadratic | (is_short & (4 * mismatch > promise))
