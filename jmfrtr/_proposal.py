"""Steps 1 and 3 of Algorithm 2.3: stop, or choose the point to evaluate next."""

import functools

import jax.numpy as jnp
from jax import Array

from jmfrtr import _saddle as saddle
from jmfrtr import _stopping as stopping
from jmfrtr._acceptance import Verdict, usable_gradient
from jmfrtr._bounds import Box
from jmfrtr._box_step import restricted, solve_in_box
from jmfrtr._lanczos import Operator, is_complete
from jmfrtr._problem import Problem
from jmfrtr._radius import Region
from jmfrtr._result import RUNNING, Status
from jmfrtr._scaling import Scaling, equilibrate
from jmfrtr._state import State, is_running
from jmfrtr._subproblem import Request, Solution, Step, no_step, solve_subproblem
from jmfrtr._vectors import LinearMap, epsilon, largest, nonzero, norm, pseudo_random, select

MAX_RESCALINGS = 8
RESCALING_INTERVAL = 20


def propose(problem: Problem, state: State, product: LinearMap, verdict: Verdict) -> State:
    """`product` belongs to the point just evaluated, so it is of use only if `verdict.moved`."""
    fresh = is_running(state) & verdict.moved
    if state.scaling is not None:
        state = _rescale(problem, state, product, fresh)
    roughness = _roughness(problem, state)
    if problem.gtol is None:
        state = _heed_rounding_floor(problem, state, roughness, fresh)

    stationary = fresh & _is_stationary(problem, state)
    stuck = fresh & state.watch.spent & ~stationary
    poked = is_running(state) & ~verdict.moved & (state.pokes > 0)
    stepping = is_running(state) & ~stationary & ~stuck & ~poked
    if problem.box is not None:
        stepping &= fresh  # a rejection changes the active set, so the model is built again
    probing = stationary & (problem.method.saddle_probe > 0)
    solution = _solve(problem, state, product, roughness, fresh, stepping, probing)
    step, predicted = solution.step, solution.step.decrease
    # Negative curvature seldom lasts. Held to it, steps down a rippled slope stay a ripple long.
    credited = problem.method.linear_credit & (step.curvature < 0) & (step.slope < 0)
    predicted = jnp.where(credited, -step.slope, predicted)
    if problem.box is None:
        step = _extrapolated(problem, state, verdict, step)

    spent, settled = _ends_here(problem, state, step, roughness, verdict)
    trying = stepping & ~spent
    check = saddle.next_check(problem, state, solution, probing, poked, verdict.found_way_down)
    step = select(trying, step, select(check.pokes > 0, check.step, no_step(step.vector)))
    predicted = jnp.where(trying, predicted, check.noise)
    trying |= poked & verdict.found_way_down
    status = _status(problem, state, stationary | poked, stuck, trying, check)
    curvature = jnp.maximum(state.watch.peak_curvature, solution.krylov.matrix_norm)
    return state._replace(
        step=step,
        predicted=predicted,
        trying=trying & (status == RUNNING),
        pokes=check.pokes,
        krylov=solution.krylov,
        watch=state.watch._replace(
            spent=stepping & spent, settled=stepping & settled, peak_curvature=curvature
        ),
        status=status,
        nhev=state.nhev + solution.products,
    )


def _scale(state: State) -> Array | float:
    return 1.0 if state.scaling is None else state.scaling.scale


def _is_stationary(problem: Problem, state: State) -> Array:
    if problem.gtol is None:
        return state.watch.settled | (state.grad_norm == 0)
    # Just off a saddle the gradient is still small.
    on_the_way = state.watch.escaping & ~state.watch.spent & (state.nit < problem.maxiter)
    return (state.grad_norm <= problem.gtol) & ~(on_the_way & (state.grad_norm > 0))


def _roughness(problem: Problem, state: State) -> Array:
    """The relative change in x that would explain the whole gradient: ‖g‖ / (‖B‖‖x‖)."""
    x, scale = state.point.x, _scale(state)
    gradient = scale * problem.projected(x, state.point.jac)
    if problem.precondition is not None:
        gradient = problem.precondition(x, gradient)
    curvature = state.krylov.matrix_norm
    # A leaf of lower precision explains more.
    length = largest(gradient * (epsilon(x) / problem.layout.precision())) / nonzero(curvature)
    return jnp.where(curvature > 0, length / stopping.extent(state.watch, x / scale), 1)


def _heed_rounding_floor(problem: Problem, state: State, roughness: Array, fresh: Array) -> State:
    """Cut the radius once, or noise in the gradient would drive x far along any flat direction."""
    eps = epsilon(roughness)
    arrives = fresh & (roughness <= 64 * eps) & ~state.watch.at_floor
    coarsest = jnp.max(jnp.asarray(problem.layout.precision(), roughness.dtype))
    short = coarsest**0.5 * stopping.extent(state.watch, state.point.x / _scale(state))
    if state.scaling is None:  # into the norm of a preconditioner
        short *= nonzero(state.step.norm) / nonzero(largest(state.step.vector))
    region = Region(jnp.minimum(state.region.radius, short), jnp.ones_like(short))
    return state._replace(
        region=select(arrives, region, state.region),
        watch=state.watch._replace(at_floor=state.watch.at_floor | arrives),
    )


def _rescale(problem: Problem, state: State, product: LinearMap, fresh: Array) -> State:
    """Check the scaling before a run gives up or settles, and when it is slow and stiff."""
    assert state.scaling is not None
    scale, checked_at, changes = state.scaling
    x, step = state.point.x, state.step
    along_step = jnp.abs(step.curvature) / nonzero(step.norm) / nonzero(step.norm)
    stiff = state.trying & (along_step < epsilon(x) ** 0.5 * state.krylov.matrix_norm)
    due = stiff & (state.nit >= checked_at + RESCALING_INTERVAL)
    exact = state.grad_norm == 0
    due |= (state.watch.spent | exact) & (state.nit > checked_at) & (changes < MAX_RESCALINGS)
    checks = fresh & due & problem.method.rescale
    if problem.gtol is not None:
        checks &= exact | (state.grad_norm > problem.gtol)

    if problem.box is not None:
        product = restricted(Operator(product), ~problem.box.binds(x, state.point.jac)).product
    scale, curvature, changed, products = equilibrate(product, scale, checks)
    newton_length = norm(scale * problem.projected(x, state.point.jac)) / curvature
    radius = jnp.fmax(state.region.radius, jnp.where(jnp.isfinite(newton_length), newton_length, 0))
    no = jnp.bool_(False)
    restarted = state._replace(
        region=state.region._replace(radius=radius),
        krylov=state.krylov._replace(matrix_norm=curvature),
        watch=state.watch._replace(
            fruitless=jnp.int32(0), noisy=jnp.int32(0), at_floor=no, spent=no, settled=no
        ),
        trying=no,  # the last step was measured in the old norm
    )
    checked_at = jnp.where(checks, state.nit, checked_at)
    return select(changed, restarted, state)._replace(
        scaling=Scaling(scale, checked_at, changes + changed.astype(jnp.int32)),
        nhev=state.nhev + products,
    )


def _worth_of_inexactness(state: State) -> float:
    """In a small space, stopping early saves few products and costs iterations."""
    return min(1, state.point.x.size / 48) ** 2


def _inner_tolerance(problem: Problem, state: State, roughness: Array) -> Array:
    """The residual to ask of GLTR, relative to the gradient."""
    eps, loosest = epsilon(roughness), problem.method.inner_tolerance
    progress = state.grad_norm / nonzero(state.watch.first_gradient)
    tolerance = jnp.minimum(jnp.sqrt(progress), loosest)
    if is_complete(state.krylov):
        # Solve about as well as the model predicts.
        misfit = jnp.where(state.nit > 0, jnp.abs(state.info.ratio - 1), 0)
        loosest *= _worth_of_inexactness(state)
        tolerance = jnp.minimum(tolerance, jnp.minimum(0.1 * misfit, loosest))
    # Never solve more exactly than the stop needs, or than rounding allows.
    if problem.gtol is not None:
        enough = 0.5 * problem.gtol / nonzero(state.grad_norm)
    else:
        # At the floor the radius is short, and a small problem may as well be polished.
        polishing = state.watch.at_floor & is_complete(state.krylov)
        enough = jnp.where(polishing, 0, 2 * eps / nonzero(roughness))
    return jnp.maximum(tolerance, jnp.clip(jnp.where(loosest > 0, enough, 0), eps**0.5, 0.5))


def _solve(
    problem: Problem,
    state: State,
    product: LinearMap,
    roughness: Array,
    fresh: Array,
    stepping: Array,
    probing: Array,
) -> Solution:
    """One call of GLTR serves both the step and the saddle probe."""
    method, x, scale = problem.method, state.point.x, _scale(state)
    precondition = problem.precondition and functools.partial(problem.precondition, x)
    is_costly = problem.objective.work >= state.krylov.basis.size
    operator = Operator(lambda v: scale * product(scale * v), precondition, is_costly)
    gradient, noise = scale * usable_gradient(problem, state.point), pseudo_random(x)
    tolerance = _inner_tolerance(problem, state, roughness)
    request = Request(
        radius=state.region.radius,
        convex_radius=state.region.convex_radius,
        tolerance=tolerance,
        slack=0.1 * jnp.where(method.truncation > 0, 1, tolerance**2),
        truncation=jnp.full_like(tolerance, method.truncation * _worth_of_inexactness(state)),
        max_products=jnp.int32(method.max_lanczos),
        fresh=fresh,
        wanted=stepping | probing,
        faint=jnp.zeros_like(tolerance),
    )
    request = select(probing, saddle.probe_request(request, method, x), request)
    if problem.box is None:
        start = jnp.where(probing, noise, gradient)
        solution = solve_subproblem(
            operator, start, state.krylov, request, max_lanczos=method.max_lanczos
        )
    else:
        box = Box((problem.box.lower - x) / scale, (problem.box.upper - x) / scale)
        solution = solve_in_box(
            operator,
            gradient,
            box,
            state.krylov,
            request,
            max_lanczos=method.max_lanczos,
            probe=noise,
        )
    return solution._replace(step=solution.step._replace(vector=scale * solution.step.vector))


def _extrapolated(problem: Problem, state: State, verdict: Verdict, newton: Step) -> Step:
    """Lengthen a Newton step along the last step, if that one fell short.

    Near a minimizer like that of tᵖ, Newton covers 1/(p - 1) of the way. The change in the Newton
    step along the last step's line reveals p - 1.
    """
    last = state.step
    before = -last.slope / nonzero(last.curvature)
    after = -verdict.end_slope / nonzero(verdict.end_curvature)
    multiplicity = 1 / jnp.maximum(before - after, 1 / problem.method.extrapolation)
    extra = (multiplicity - 1) * after
    longest = newton.norm + extra * last.norm
    convex = (last.curvature > 0) & (verdict.end_curvature > 0) & newton.interior
    applies = state.trying & verdict.moved & convex & (after > 0) & (multiplicity > 1)
    extra = jnp.where(applies & (longest <= state.region.convex_radius), extra, 0)
    vector = newton.vector + extra * last.vector
    bend = jnp.where(extra > 0, extra * verdict.end_curvature - 2 * verdict.end_slope, 0)
    length = longest if problem.precondition else norm(vector / _scale(state), size=newton.norm)
    return newton._replace(
        vector=vector,
        norm=jnp.where(extra > 0, length, newton.norm),
        slope=newton.slope + jnp.where(extra > 0, extra * verdict.end_slope, 0),
        curvature=newton.curvature + extra * bend,
    )


def _ends_here(
    problem: Problem, state: State, step: Step, roughness: Array, verdict: Verdict
) -> tuple[Array, Array]:
    """Whether the step is not worth trying, and whether x then passes for stationary."""
    x, watch, precision = state.point.x, state.watch, problem.layout.precision()
    if problem.gtol is not None:
        precision = precision / 8  # an ulp may still bring the gradient below gtol
    negligible = stopping.is_negligible(watch, step, x, precision, _scale(state))
    if problem.box is not None:
        arrives = problem.box.touches(x + step.vector) & ~problem.box.touches(x)
        negligible &= ~jnp.any(arrives)
    # A first radius that is tiny beside x has yet to be refuted.
    collapsed = negligible & (step.interior | ((state.nit > 0) & ~state.info.accepted))
    stuck = collapsed | ~jnp.isfinite(step.norm) | (watch.fruitless >= stopping.MAX_FRUITLESS)
    if problem.gtol is not None:
        return stuck, jnp.bool_(False)
    spent, explained = stopping.verdict(watch, roughness, stuck)
    explained &= ~watch.plunged & ((problem.method.saddle_probe > 0) | ~step.nonconvex)
    return spent, (negligible & step.interior) | explained


def _status(
    problem: Problem,
    state: State,
    stationary: Array,
    stuck: Array,
    trying: Array,
    check: saddle.Check,
) -> Array:
    failure = jnp.where(state.watch.plunged, int(Status.UNBOUNDED), int(Status.STALLED))
    checked = stationary & (check.pokes == 0)
    status = jnp.where(trying & (state.nit >= problem.maxiter), int(Status.MAXITER), state.status)
    status = jnp.where(checked, int(Status.CONVERGED), status)
    return jnp.where(stuck | (checked & check.refuted), failure, status).astype(jnp.int32)
