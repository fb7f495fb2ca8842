"""Follow the barrier's path: when μ falls, and when to try the active set."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior import barrier as steps
from jmfrtr._constrained.interior.barrier import Barrier, Direction
from jmfrtr._constrained.interior.beginning import TRY_AGAIN, first_mu, renewed
from jmfrtr._constrained.interior.kkt import Factors
from jmfrtr._constrained.interior.problem import Limits, Problem
from jmfrtr._constrained.interior.restoration import turn
from jmfrtr._constrained.interior.search import Trial, search
from jmfrtr._constrained.interior.state import Finish, InteriorState, Path, Stage
from jmfrtr._core.state import last_that_holds
from jmfrtr._plumbing.vectors import epsilon, largest, pseudo_random, select

# These were chosen on the problems of benchmarks/constrained.py.
NEAR = 0.3  # the longest affine step, in units, that is worth such a try
SHORT = 0.02  # a step that removes less than this share of the linearized violation
LAG = 0.1  # the first μ stays above this share of what a new beginning would give it
DRIFT = 5.0  # the logarithm of the change in a row's unit at which the filter takes new ones


def follow(
    problem: Problem, state: InteriorState, barrier: Barrier, factors: Factors
) -> InteriorState:
    """One step, and the stage that comes of it."""
    path, model, n = state.path, barrier.model, barrier.model.n
    is_convex = factors.shift <= problem.eps**0.5
    is_centred = steps.is_centred(barrier) & (is_convex | ~path.restores)
    affine = steps.direction(barrier, factors, jnp.zeros_like(path.mu), jnp.zeros_like(model.at.x))
    path = _with_next_mu(problem.limits, state, barrier, affine, is_centred)
    mu = path.mu
    barrier = steps.barrier_at(path, problem.limits, model)
    # Symmetry would hold the iterates on a ridge, so one that curves down is tilted.
    tilt = jnp.where(is_convex, 0, 0.1 * mu * pseudo_random(model.at.x))
    step = steps.direction(barrier, factors, mu, tilt)
    room = problem.room(state.nfev, state.nit)
    room = jnp.where(state.is_running & state.is_on_path, room, jnp.int32(0))
    path, trial = search(problem, path, barrier, factors, step, tilt, state.restart_share, room)

    tries = is_centred & ~path.restores & (mu < path.goal) & (largest(affine.v[:n]) <= NEAR)
    path = path._replace(
        goal=jnp.where(tries, TRY_AGAIN * mu, path.goal),
        steps=jnp.where(is_centred, 0, path.steps + 1),
        short_steps=jnp.where(_is_short(barrier, step, trial), path.short_steps + 1, 0),
    )
    state = state._replace(
        stage=last_that_holds(Stage.BARRIER, (tries, Stage.FINISH)),
        path=path,
        finish=_guess(problem, state, barrier, affine),
        shift=jnp.where(factors.shift > 0, factors.shift, state.shift),
        tries=state.tries + tries.astype(jnp.int32),
        length=jnp.where(trial.is_accepted, trial.length, 0),
        nfev=state.nfev + trial.evaluations,
    )
    is_spent = ~trial.is_accepted | (mu < problem.eps**3 * state.height)
    return turn(problem, state, barrier, is_spent, is_convex)


def _with_next_mu(
    limits: Limits, state: InteriorState, barrier: Barrier, affine: Direction, is_centred: Array
) -> Path:
    """μ falls at a centred point. The first one also rises, if x outgrows the start's units."""
    path, model = state.path, barrier.model
    wanted = LAG * first_mu(limits, state, model)
    is_first = (path.goal < 2 * TRY_AGAIN * path.mu) & (state.tries == 0) & ~path.restores
    rises = is_first & ~is_centred & jnp.any(model.gradient != 0) & (wanted > 3 * path.mu)
    mu = jnp.where(is_centred, steps.reduction(barrier, affine) * path.mu, path.mu)
    mu = jnp.where(rises, wanted, mu)
    path = path._replace(mu=mu, goal=jnp.where(rises, TRY_AGAIN * mu, path.goal))
    has_drifted = largest(jnp.log(model.units[model.n :] / path.row_units)) > DRIFT
    is_stale = (is_centred | rises | has_drifted) & ~path.restores
    return select(is_stale, renewed(limits, path, model), path)


def _is_short(barrier: Barrier, step: Direction, trial: Trial) -> Array:
    """Whether the limits cut it short, or the linearized constraints have no solution."""
    n, miss = barrier.model.n, barrier.miss
    rest = miss + barrier.model.jacobian.times(step.v[:n]) - step.v[n:]
    stays = jnp.sum(jnp.abs(rest)) > (1 - SHORT) * jnp.sum(jnp.abs(miss))
    is_cut = trial.length < SHORT / jnp.maximum(SHORT * largest(step.v[:n]), 1)
    return is_cut | (stays & (largest(miss) > epsilon(miss) ** 0.5))


def _guess(problem: Problem, state: InteriorState, barrier: Barrier, affine: Direction) -> Finish:
    """The end of the affine step, with the limits that seem active made exact."""
    model, n = barrier.model, barrier.model.n
    box, on = problem.limits.split(n)[0], steps.seems_active(barrier, affine)
    x = model.at.x + model.units[:n] * affine.v[:n]
    x = jnp.where(on[0, :n], box.lower, jnp.where(on[1, :n], box.upper, x))
    x = within_margins(problem, state, x)
    y = model.at.multipliers + affine.y / model.units[n:]
    y = jnp.where(barrier.is_fixed[n:] | (on[0, n:] & (y < 0)) | (on[1, n:] & (y > 0)), y, 0)
    unknown = jnp.full_like(state.finish.error, jnp.inf)
    return Finish(x, y, unknown, 0 * x, 0 * y, 0 * state.finish.misses, state.finish.least)


def margin(problem: Problem, state: InteriorState, x: Array) -> Array:
    """A variable stays this far from a bound on which f is not finite, and counts as on it."""
    eps = problem.eps
    return jnp.where(state.avoids_bounds, eps * jnp.maximum(eps * state.widest, jnp.abs(x)), 0)


def within_margins(problem: Problem, state: InteriorState, x: Array) -> Array:
    box = problem.limits.split(x.size)[0]
    room = jnp.where(box.is_fixed, 0, margin(problem, state, box.project(x)))
    return jnp.clip(x, box.lower + room, box.upper - room)
