"""The last steps of a run, and the one test for success.

They have no line search. They go on only while the error falls, and the barrier waits where it was.
"""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.evaluation import finite
from jmfrtr._constrained.interior.active_set import (
    NEARLY_ACTIVE,
    ActiveSet,
    after,
    gradient_noise,
    tolerated_shift,
)
from jmfrtr._constrained.interior.beginning import begin_at
from jmfrtr._constrained.interior.kkt import Factors
from jmfrtr._constrained.interior.model import Model, candidate
from jmfrtr._constrained.interior.path import margin
from jmfrtr._constrained.interior.probe import EVALUATIONS, lower_point
from jmfrtr._constrained.interior.problem import Problem
from jmfrtr._constrained.interior.restoration import has_lost_multipliers
from jmfrtr._constrained.interior.state import Finish, InteriorState, Stage
from jmfrtr._constrained.interior.tails import tail
from jmfrtr._plumbing.vectors import dot, largest, norm, resolution, select

WARM = 0.2  # a start is nearly a solution if its step and its violations are within this many units
LONGEST = 2.0  # step, in units
FALL = 0.9  # of the error in a step; enough for the linear convergence to a minimizer like t¹⁰'s
MAX_MISSES = 3  # the error may rise while the set changes
MAX_PROBES = 3  # setbacks, after which a point that the run keeps coming back to is accepted


def finish(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet, factors: Factors
) -> InteriorState:
    """End the run, take a step, or hand over to the barrier."""
    at, n, estimates = model.at, model.n, state.is_in(Stage.ESTIMATE)
    no, is_singular = jnp.bool_(False), _is_singular(problem, state, model, active)
    is_defined = model.is_defined & ~jnp.any(is_singular)
    is_convex = factors.shift <= tolerated_shift(problem, active)
    step = factors.solve(-jnp.concatenate([active.dual, active.primal]))
    passes, new = _judge(problem, state, model, active, step)
    is_refuted = passes & _has_a_real_slope(problem, state, model, active)
    is_kkt_point = passes & ~is_refuted
    fading = tail(problem, state, model, step[:n])
    new = new._replace(misses=jnp.where(passes & fading.closes_in, 0, new.misses))
    spare = _spare_multipliers(problem, model, active, factors, is_kkt_point)
    new = after(problem, state._replace(finish=new), model, active, step - jnp.pad(spare, (n, 0)))

    is_warm = (largest((new.x - at.x) / model.units[:n]) <= WARM) & (largest(active.primal) <= WARM)
    goes_on = is_defined & jnp.where(estimates, is_warm, is_convex) & jnp.isfinite(largest(new.y))
    goes_on &= (new.misses <= MAX_MISSES) & (largest(step[:n]) <= LONGEST)
    # After the barrier, a wrong inertia may come of limits that are active but do not press.
    is_kkt_point &= is_defined & ~estimates & (is_convex | state.has_path)
    is_kkt_point &= ~(fading.is_in_doubt & goes_on)
    is_kkt_point &= jnp.all(spare == 0) & ~has_lost_multipliers(state, model)
    is_kkt_point &= problem.room(state.nfev + EVALUATIONS, state.nit) >= 0
    probes = is_kkt_point & (state.setbacks < MAX_PROBES) & state.is_running & ~state.is_on_path
    lower, falls, count = lower_point(problem, state.height, model, factors, probes)

    is_on_bound = problem.limits.split(n)[0].room(at.x) <= 0
    state = state._replace(
        finish=select(estimates, state.finish._replace(y=new.y), new),
        avoids_bounds=state.avoids_bounds | (is_singular & is_on_bound),
        setbacks=state.setbacks + (falls | (is_refuted & ~goes_on)).astype(jnp.int32),
        length=(goes_on & ~estimates).astype(step.dtype),
        nfev=state.nfev + count,
    )
    x, sizes = select(falls, (lower, model.units[:n]), (state.path.v[:n], state.widest))
    begins = falls | ~(goes_on | state.has_path)
    stage = jnp.where(goes_on, jnp.int32(Stage.FINISH), jnp.int32(Stage.BARRIER))
    first_y = jnp.where(
        estimates, _first_multipliers(problem, state, model, active, factors), state.path.y
    )
    is_first = ~(state.has_path | falls)
    state = select(begins, begin_at(problem, state, x, sizes, no), state._replace(stage=stage))
    state = state._replace(path=state.path._replace(y=jnp.where(is_first, first_y, state.path.y)))
    best = candidate(model, state.path.mu)
    return select(is_kkt_point & ~falls, state._replace(best=best, status=fading.status), state)


def _first_multipliers(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet, factors: Factors
) -> Array:
    """For the first barrier, whose first step would otherwise be that of a linear program.

    Far from the equalities, their multipliers mean nothing.
    """
    n, is_near = model.n, state.is_in(Stage.ESTIMATE) & (largest(active.primal) <= NEARLY_ACTIVE)
    y = factors.solve(-jnp.pad(jnp.where(is_near, active.dual, 0), (0, active.primal.size)))[n:]
    return jnp.where(problem.limits.is_fixed[n:], finite(y / model.units[n:]), 0)


def _is_singular(problem: Problem, state: InteriorState, model: Model, active: ActiveSet) -> Array:
    """Which variables have no usable gradient, or want to leave a bound where f is singular.

    Newton's steps would creep away from there, so that is left to the barrier.
    """
    (x, _, jac, *_), box = model.at, problem.limits.split(model.n)[0]
    # The gradient may be infinite where it presses a variable against its bound.
    presses = ((x <= box.lower) & (jac > 0)) | ((x >= box.upper) & (jac < 0))
    is_near = box.room(x) <= 2 * margin(problem, state, x)
    leaves = is_near & state.avoids_bounds & (jnp.abs(active.dual) > problem.eps**0.5 * model.terms)
    is_suspect = is_near & ~model.is_defined & jnp.all(jnp.isfinite(jac))
    return (~(jnp.isfinite(jac) | presses) | leaves | is_suspect) & ~box.is_fixed


def _spare_multipliers(
    problem: Problem, model: Model, active: ActiveSet, factors: Factors, where: Array
) -> Array:
    """What to take from y, if redundant constraints have multipliers that all but cancel.

    Their terms would explain any residual. Taking all that cancels could turn a sign.
    """
    spare = factors.redundant(jnp.where(where, -model.pull[model.n :], 0))
    shares = model.jacobian.map(jnp.abs).transposed_times(jnp.abs(spare))
    nearly_all = 1 - 8 * problem.eps**0.25  # `spare` is no more accurate than this
    weights = jnp.where(active.moves[: model.n], model.weights, 0)
    least = nearly_all * weights + problem.eps**0.75 * jnp.max(weights)
    is_inflated = jnp.any(active.moves[: model.n] & (shares > least))
    return jnp.where(where & is_inflated, 0.7 * spare, 0)


def _judge(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet, step: Array
) -> tuple[Array, Finish]:
    """Whether each residual is lost in the rounding of its own terms, and what to remember."""
    n, units, eps, old = model.n, model.units, problem.eps, state.finish
    dual, primal, dx = jnp.abs(active.dual), jnp.abs(active.primal), jnp.abs(step[:n])
    is_level = dual <= 16 * eps * model.terms
    # Where all the terms vanish, as at the minimizer of t⁴, the step has to.
    is_still = dx <= eps**0.75 + eps ** (-2 / 3) * model.rounding[:n]
    is_level |= is_still & (dual <= eps**1.5 * state.height)
    if problem.gtol is not None:
        is_level = jnp.broadcast_to(norm(dual / units[:n]) <= problem.gtol, dual.shape)
    is_met = primal <= (model.rounding[n:] if problem.ctol is None else problem.ctol / units[n:])
    dual, primal = jnp.where(is_level, 0, dual), jnp.where(is_met, 0, primal)
    error = jnp.maximum(largest(dual / (model.weights + state.path.mu)), largest(primal))

    def is_within(of_weights: Array | float, of_rows: Array | float) -> Array:
        """A tolerance of the user's is never widened."""
        is_small = dual <= (of_weights * model.weights if problem.gtol is None else 0)
        return jnp.all(is_small) & jnp.all(primal <= (of_rows if problem.ctol is None else 0))

    # Terms that cancel within f or c round unseen. A step that should be exact shows it.
    bend = model.jacobian.times(old.step / units[:n]) - old.change / units[n:]
    is_steady = jnp.all(is_met | (jnp.abs(bend) <= 0.1 * primal))
    is_noise = is_steady & ((error > FALL * old.error) | (old.error <= eps**0.75))
    is_noise &= (largest(dx) <= eps**0.25) & is_within(min(eps ** (1 / 3), 1e-4), eps**0.75)
    # Along a flat direction, rounding alone makes a step that would undo what has been reached.
    is_flat = (largest(dx) > eps**0.5) & is_within(
        gradient_noise(problem, state), 16 * model.rounding[n:]
    )
    passes = (error == 0) | is_noise | is_flat
    promises, noise = _promises_a_fall(problem, state, model, active, step)
    has_helped = ~((old.least - model.at.fun).astype(step.dtype) <= noise)
    goes_lower = passes & promises & has_helped
    # Steps that bounds cut short do not help, but the barrier can while f still resolves its μ.
    passes &= ~(promises & (state.path.mu > noise))
    misses = jnp.where(goes_lower, 0, old.misses + (~(error < FALL * old.error)).astype(jnp.int32))
    least = jnp.where(goes_lower, model.at.fun, old.least)
    return passes & ~goes_lower, old._replace(error=error, misses=misses, least=least)


def _has_a_real_slope(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet
) -> Array:
    """Whether a slope is clear of its own terms, and would matter over its variable's range.

    Near the pole of a logarithm, the curvature makes a variable's unit so small that it hides this.
    """
    dual, share = jnp.abs(active.dual), min(problem.eps ** (1 / 3), 1e-4)
    over_its_range = dual * (state.widest / model.units[: model.n])
    is_real = (dual > share * model.terms) & (
        over_its_range > share * jnp.max(model.weights + state.height)
    )
    return jnp.any(is_real) & (problem.gtol is None)


def _promises_a_fall(
    problem: Problem, state: InteriorState, model: Model, active: ActiveSet, step: Array
) -> tuple[Array, Array]:
    """Whether the step promises a fall that f could show, and the noise in f.

    If the Hessian is ill-conditioned, a gradient within its rounding bound can still point the way.
    """
    n, fun = model.n, model.at.fun
    slopes = jnp.abs(jnp.concatenate([model.gradient, model.pull[n:]]))
    slopes += jnp.pad(model.terms * model.rounding[:n], (0, slopes.size - n))
    noise = resolution(fun, step) + 8 * dot(slopes, model.rounding)
    noise += problem.eps**1.5 * state.height  # t⁴ has none of its own, and would fall for ever
    return (-dot(active.dual, step[:n]) > 2 * noise) & (problem.gtol is None), noise
