"""When the paper's iteration ends. It never reports success: that is for the check."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration import runaway
from jmfrtr._core.iteration.trial import Trial, Verdict
from jmfrtr._core.state import RunState, Stage, last_that_holds
from jmfrtr._core.step.factored import has_factors
from jmfrtr._core.step.gltr import Step
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero, resolution, select, typical_size
from jmfrtr._problem.problem import Problem
from jmfrtr._result import Status

NEW_LOW = 0.9  # a gradient counts as progress below this share of the one at the last progress
MAX_FAILURES = 40  # by then rejections have shrunk the radius 10²⁴-fold
LEAP = 100  # in units of |f|: a rise that no rounding explains
FEW_ULPS = 8
LOOSEST_ERROR = 1e-5  # in x; float32's √ε would let a kink pass for rounding
MAX_NOISY = 3  # fewer steps that rounding seems to decide occur by chance


def test_point(
    problem: Problem, old: RunState, new: RunState, trial: Trial, verdict: Verdict, once: bool
) -> RunState:
    """Step 1. The stage is TRIAL if a step is due, and MODEL if the model must be built first."""
    new = _remember(problem, old, new, trial, verdict)
    is_valid = trial.finite & jnp.isfinite(new.progress.widest) & problem.is_valid()
    gtol = problem.tolerance(new.progress.first_gradient)
    # With bounds, a smaller radius changes which of them the step meets, so it needs products.
    # And a factored step leaves no Krylov space.
    reuses = problem.box is None and problem.reuses_basis
    has_model = verdict.new_model | (old.is_in(Stage.TRIAL) & reuses & ~has_factors(old))
    status = last_that_holds(
        Stage.MODEL,
        (has_model, Stage.TRIAL),
        (verdict.new_model & (trial.grad_norm <= gtol), Stage.SETTLED),
        (verdict.accepted & once, Status.STOPPED),
        (runaway.nears_overflow(new.progress, new.point.fun), runaway.failure(problem)),
        (old.is_in(Stage.MODEL) & ~is_valid, Status.NONFINITE),
        (~old.has_trial & ~old.is_in(Stage.MODEL), old.status),  # a member of a batch that waits
    )
    return new._replace(status=status)


def _remember(
    problem: Problem, old: RunState, new: RunState, trial: Trial, verdict: Verdict
) -> RunState:
    """Count the pass as progress, as a failure, or as neither, and keep the best point."""
    (x, fun, _, _), is_first, before = trial.point, old.nfev == 0, old.progress
    gain = (old.best.fun - fun).astype(x.dtype)
    is_best = is_first | (trial.finite & ((gain > 0) | (verdict.new_model & (gain == 0))))
    as_predicted = ~verdict.noisy & (jnp.abs(verdict.ratio - 1) < 0.5)
    falls = (as_predicted & (trial.by_values > trial.noise)) | (gain > trial.noise)
    advances = is_first | old.is_in(Stage.ESCAPE) | (verdict.accepted & falls)
    advances |= verdict.new_model & (trial.grad_norm < NEW_LOW * before.least_gradient)
    # A step that f cannot resolve is rejected by chance, unless it went so far that f leapt.
    leaps = ~(-trial.by_values <= LEAP * (trial.noise + jnp.abs(old.point.fun).astype(x.dtype)))
    by_chance = (old.predicted <= trial.noise) & ~leaps
    noisy = old.has_trial & jnp.where(verdict.accepted, verdict.noisy, by_chance)
    fails = noisy | (old.has_trial & ~verdict.accepted)
    # A share needs the true norm. If the secant stage's is out of range, it hands over x₀ itself.
    is_at_start = old.is_in(Stage.MODEL) & (old.nit == 0) if problem.gtol_share else is_first
    progress = runaway.note_tail(problem, old, trial, verdict)._replace(
        first_value=jnp.where(is_first, fun, before.first_value),
        first_gradient=jnp.where(is_at_start, trial.grad_norm, before.first_gradient),
        widest=jnp.maximum(before.widest, largest(new.point.x)),
        least_gradient=jnp.where(advances, trial.grad_norm, before.least_gradient),
        failures=jnp.where(advances, 0, before.failures + fails.astype(jnp.int32)),
    )
    if problem.may_end_at_rounding:
        noisy = jnp.where(advances, 0, before.noisy + noisy.astype(jnp.int32))
        progress = progress._replace(noisy=noisy)
    return new._replace(best=select(is_best, trial.point, old.best), progress=progress)


def backward_error(problem: Problem, state: RunState) -> Array:
    """The relative change in x that would explain the whole gradient: ‖g‖ / (‖B‖‖x‖)."""
    x, curvature = state.point.x, state.krylov.matrix_norm
    gradient = state.scale * problem.projected(x, state.point.jac)
    if problem.precondition is not None:
        gradient = problem.precondition(x, gradient)
    # A leaf of lower precision explains more.
    length = largest(gradient * (epsilon(x) / problem.layout.precision())) / nonzero(curvature)
    return jnp.where(curvature > 0, length / state.extent, 1)


def test_step(
    problem: Problem, state: RunState, step: Step, error: Array, rejected: Array
) -> Array:
    """The stage that follows Step 3: TRIAL, unless the step is not worth trying."""
    negligible, progress = _is_negligible(problem, state, step), state.progress
    # A first radius that is tiny relative to x does not count until a step has failed.
    stuck = (negligible & (rejected | (progress.failures > 0))) | ~jnp.isfinite(step.norm)
    stuck |= progress.failures >= MAX_FAILURES
    if problem.gtol is not None:
        stuck |= negligible & step.interior
        settled = bool(problem.gtol_share) and _is_all_rounding(problem, state, step, error, stuck)
        return last_that_holds(Stage.TRIAL, (stuck, Stage.STUCK), (settled, Stage.SETTLED))
    in_noise = (error <= epsilon(error) ** 0.5) & (progress.noisy >= MAX_NOISY)
    settled = (negligible & step.interior) | in_noise
    return last_that_holds(Stage.TRIAL, (stuck, Stage.STUCK), (settled, Stage.SETTLED))


def _is_all_rounding(
    problem: Problem, state: RunState, step: Step, error: Array, stuck: Array
) -> Array:
    """From a start at the answer, no share of the first gradient can be reached."""
    typical = state.typical_sizes
    grain = FEW_ULPS * problem.layout.precision() * jnp.maximum(jnp.abs(state.point.x), typical)
    steepness = largest(problem.projected(state.point.x, state.point.jac))
    has_failed = stuck | (state.progress.noisy >= MAX_NOISY)
    is_explained = error <= allowed_error(error)
    rests = (step.interior & jnp.all(jnp.abs(step.vector) <= grain)) | (has_failed & is_explained)
    # Beside a pole, or far down an endless valley, the rounding of x explains any gradient.
    is_concave = step.unit_curvature < -allowed_error(error) * state.krylov.matrix_norm
    # Where products overflow, only the growth of the gradient shows the pole.
    has_soared = epsilon(error) * steepness > state.progress.first_gradient
    return rests & ~(is_concave | has_soared | runaway.is_still_falling(problem, state))


def may_end_early(problem: Problem) -> bool:
    """The default stop may, if its check measures the condition of a Hessian in plain units."""
    return problem.gtol is None and problem.method.saddle_probe > 0 and _is_plain(problem)


def gauges_the_hessian(problem: Problem) -> bool:
    """Whether ‖B‖ is wanted before the first step, to tell a start within rounding error."""
    has_units = problem.unit is not None or problem.method.relative_scale
    is_light = problem.gtol_share > 0 and _is_plain(problem)
    return (may_end_early(problem) or is_light) and not has_units


def _is_plain(problem: Problem) -> bool:
    has_products = problem.mode != "function" and problem.factorizer is None
    return has_products and problem.precondition is None and problem.layout.is_uniform()


def is_worth_an_early_check(
    problem: Problem, state: RunState, verdict: Verdict, error: Array
) -> Array:
    """Exact steps within rounding error help only where the Hessian is ill-conditioned."""
    if not may_end_early(problem):
        return jnp.bool_(False)
    last, progress = state.step, state.progress
    is_stiff = regular_condition(error) * last.unit_curvature < state.krylov.matrix_norm
    # Once as the gradient comes down to its rounding error, and once after a step within that.
    is_due = ~progress.within_rounding | (verdict.accepted & verdict.noisy & (progress.noisy == 1))
    is_due &= error <= FEW_ULPS * epsilon(error)
    return is_due & ~(is_stiff & (last.norm > 0)) & (progress.tail_steps == 0)


def allowed_error(like: Array) -> float:
    """In x, relative to it."""
    return min(epsilon(like) ** 0.5, LOOSEST_ERROR)


def regular_condition(like: Array) -> float:
    """The condition number up to which rounding errors need no special care."""
    return min(1e4, 3e-5 / epsilon(like))


def _is_negligible(problem: Problem, state: RunState, step: Step) -> Array:
    """Whether the step moves no variable by more than its rounding error, and none onto a bound."""
    x, fun, eps = state.point.x, state.point.fun, epsilon(step.norm)
    # The last digit matters if it lowers f, or may bring the gradient below gtol.
    matters = (step.decrease > resolution(fun, x)) & (fun <= state.best.fun)
    ulps = jnp.where(matters | (problem.gtol is not None), 0.25, 2).astype(x.dtype)
    rests = jnp.abs(step.vector) <= ulps * problem.layout.precision() * jnp.abs(x)
    # A variable that tends to 0 always moves, so it counts as there once f has all but stopped.
    fall = (state.progress.first_value - fun).astype(x.dtype)
    exhausted = jnp.abs(step.slope) <= jnp.maximum(eps**3 * fall * eps**3, resolution(0 * fun, x))
    tiny = jnp.abs(x) + jnp.abs(step.vector) <= eps**0.5 * typical_size(state.progress.widest)
    rests |= exhausted & tiny & (-jnp.sign(x) * step.vector > 0.05 * jnp.abs(x))
    if problem.box is not None:
        rests &= problem.box.touches(x) | ~problem.box.touches(x + step.vector)
    return jnp.all(rests)
