"""Newton's steps, accepted by a filter on the residuals (Gould, Leyffer and Toint 2004).

The filter takes any point that improves on each earlier one in some equation. So ‖F‖ may rise, and
a run can cross its ridges. Only this stage proposes a root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._core.iteration import filter as filters
from jmfrtr._core.state import last_that_holds
from jmfrtr._core.watching import Shown, publish
from jmfrtr._loops import if_any_lane, in_lane, while_loop
from jmfrtr._method import MFRTR
from jmfrtr._plumbing.vectors import dot, epsilon, largest, nonzero, norm, select, typical_size
from jmfrtr._problem.problem import Problem, light_share
from jmfrtr._result import RUNNING, Info, Status
from jmfrtr._roots.direction import newton_direction
from jmfrtr._roots.linear import Linearization, Solves, linearizer

FILTER = MFRTR.replace(filter_capacity=8)
# These were chosen on the systems of benchmarks/roots.py.
CEILING = 1e6  # the rise in ‖F‖ over its least value that the filter may accept
LONGEST = 100.0  # step, relative to the size of x
SHRINK, MAX_REJECTIONS = 0.3, 8
PATIENCE = 30  # iterations in which ‖F‖ must halve
UNSETTLED = 0.01  # a step, relative to the sizes of the variables
SUFFICIENT_DECREASE = 1e-4


class Tally(NamedTuple):
    """What goes on through all the stages of a run."""

    nit: Array
    nfev: Array
    nhev: Array
    history: Any
    widest: Array  # the largest size of each variable so far
    first_size: Array
    first_residual: Array  # the largest
    tried_least_squares: Array
    restarts: Array  # in smaller units, for unknowns that proved far below theirs


class Evidence(NamedTuple):
    """What the confirmation needs of a point."""

    values: Array
    is_explained: Array  # each residual, by the rounding error of its own terms
    is_fading: Array  # each unknown, if it is tiny and still shrinks


class Ending(NamedTuple):
    status: Array  # STALLED if the steps have failed
    x: Array  # the root, or else the point of least weighted residuals
    fun: Array  # ½‖F‖² there
    least: Array  # and its weighted ‖F‖
    weights: Array  # of the equations
    evidence: Evidence
    tally: Tally


class _Walk(NamedTuple):
    ending: Ending
    x: Array
    values: Array
    direction: Array
    share: Array  # of it, to try next
    filter: filters.Filter
    goal: Array  # half of the weighted ‖F‖ at the last progress
    idle: Array  # iterations since then
    rejections: Array
    best_passes: Array  # the residuals of `ending.x` are rounding error
    is_first: Array


def is_spent(problem: Problem, tally: Tally) -> Array:
    return (tally.nit >= problem.maxiter) | (problem.room(tally.nfev, tally.nhev) <= 0)


def is_enough(problem: Problem, values: Array, tally: Tally) -> Array:
    """Whether a light run without `ctol` has reached its share of the first residual."""
    goal = light_share(values) * tally.first_residual
    return (largest(values) <= goal) & jnp.isfinite(goal) & problem.method.light


def sizes_at(x: Array, widest: Array) -> Array:
    """A variable near zero counts as large as it has been, or else as the others are."""
    return jnp.maximum(
        jnp.abs(x), jnp.where(widest > 0, jnp.minimum(widest, 1), typical_size(largest(widest)))
    )


def units_at(x: Array, tally: Tally) -> Array:
    """The same, less a factor of ε for each restart."""
    least = float(jnp.finfo(x.dtype).tiny) ** 0.5
    depth = jnp.maximum(epsilon(x) ** tally.restarts.astype(x.dtype), least)
    return jnp.maximum(jnp.abs(x), depth * sizes_at(x, tally.widest))


def newton_steps(
    problem: Problem, ctol: Array | None, x0: Array, tally: Tally, show: Callable[..., None] | None
) -> Ending:
    """The first pass only evaluates x₀."""
    linearize = linearizer(problem, x0)

    def one_pass(old: _Walk) -> _Walk:
        x = problem.feasible(old.x + old.share * old.direction)
        here = linearize(x)
        new, accepted = _judged(problem, ctol, old, x, here)
        is_watched = problem.history or problem.callback or show
        return _watched(problem, old, new, here, accepted, show) if is_watched else new

    zeros, zero, none = jnp.zeros_like(x0), jnp.zeros((), x0.dtype), jnp.int32(0)
    evidence = Evidence(zeros, zeros != 0, zeros != 0)
    start = _Walk(
        ending=Ending(jnp.int32(RUNNING), x0, zero, zero, zeros, evidence, tally),
        x=x0,
        values=zeros,
        direction=zeros,
        share=zero,
        filter=filters.empty_filter(0 if problem.method.light else FILTER.filter_capacity, x0),
        goal=zero,
        idle=none,
        rejections=none,
        best_passes=jnp.bool_(False),
        is_first=jnp.bool_(True),
    )
    end = while_loop(lambda w: w.ending.status == RUNNING, one_pass, start)
    return end.ending


def _judged(
    problem: Problem, ctol: Array | None, old: _Walk, x: Array, here: Linearization
) -> tuple[_Walk, Array]:
    """The walk after a trial at x, and whether that was accepted."""
    is_first, best, tally = old.is_first, old.ending, old.ending.tally
    eps = jnp.max(jnp.asarray(problem.layout.precision(), x.dtype))
    sizes, units = sizes_at(x, tally.widest), units_at(x, tally)
    first_residual = jnp.where(tally.nfev == 0, largest(here.values), tally.first_residual)
    tally, room = (
        tally._replace(first_residual=first_residual),
        problem.room(tally.nfev, tally.nhev),
    )
    is_taken = is_first | _is_progress(problem, old, best.weights * here.values)

    def way_on(solves: Solves) -> tuple[Array, Array, Array]:
        weights = jnp.where(is_first, _weights(here, solves, units), best.weights)
        return weights, *newton_direction(problem, ctol, x, here.values, solves, units, room)

    if ctol is None:
        solves = here.factorized(units, jnp.bool_(True))
        weights, direction, evaluations = way_on(solves)
        passes = _is_rounding(here, solves, x, sizes, units, old, eps)
        passes &= jnp.isfinite(largest(weights * here.values) + largest(x))
        is_fading = (jnp.abs(x) <= eps**0.5 * sizes) & ~(
            jnp.abs(direction) < UNSETTLED * jnp.abs(x)
        )
        evidence = Evidence(here.values, _is_explained(here, solves, x, sizes, old, eps), is_fading)
        # Where J is nearly singular, large terms excuse any residual. So a long step is first given
        # its chance, and a point that has run far out with no digit settled is no root.
        doubt = largest(direction / sizes)
        passes &= ~(doubt > UNSETTLED) | (largest(x) <= LONGEST * tally.first_size)
        is_root = (passes & ~(doubt > eps**0.5)) | is_enough(problem, here.values, tally)
    else:
        is_root = passes = (largest(here.values) <= ctol) & jnp.isfinite(largest(x))
        evidence, goes_on = best.evidence, is_taken & ~is_root
        idle_way = best.weights, old.direction, jnp.int32(0)
        way = if_any_lane(goes_on, lambda: way_on(here.factorized(units, goes_on)), idle_way)
        weights, direction, evaluations = select(in_lane(goes_on), way, idle_way)
    merit = norm(scaled := weights * here.values)
    # Where J is singular there is no way on, so a shorter step is tried.
    accepted = (is_taken & jnp.isfinite(largest(direction))) | is_root

    counts = is_first | accepted | passes
    halves, is_best = (
        is_first | (counts & (merit <= old.goal)),
        is_first | is_root | (counts & (merit < best.least)),
    )
    idle, rejections = (
        jnp.where(halves, 0, old.idle + 1),
        jnp.where(accepted, 0, old.rejections + 1),
    )
    fails = (rejections > MAX_REJECTIONS) | (idle > PATIENCE) | (is_first & ~accepted)
    best_passes = jnp.where(is_best, passes, old.best_passes)
    tally = tally._replace(
        nit=tally.nit + (~is_first).astype(jnp.int32),
        nfev=tally.nfev + 1 + evaluations,
        widest=jnp.where(accepted, jnp.maximum(tally.widest, jnp.abs(x)), tally.widest),
    )
    status = last_that_holds(
        RUNNING,
        (fails, Status.STALLED),
        (is_spent(problem, tally), Status.MAXITER),
        (accepted & _underflows(here.values, merit, passes), Status.UNBOUNDED),
        (is_root | (fails & best_passes), Status.CONVERGED),
        (is_first & ~(jnp.isfinite(merit) & problem.is_valid()), Status.NONFINITE),
    )
    fun = 0.5 * dot(here.values, here.values)
    best = select(is_best, best._replace(x=x, fun=fun, least=merit, evidence=evidence), best)

    share = jnp.minimum(LONGEST / nonzero(largest(direction) / largest(sizes)), 1)
    if problem.radius is not None:
        share = jnp.where(
            tally.nit == 0, jnp.minimum(share, problem.radius / norm(direction)), share
        )
    moved = old._replace(x=x, values=here.values, direction=direction, share=share)
    return select(accepted, moved, old._replace(share=SHRINK * old.share))._replace(
        ending=best._replace(status=status, weights=weights, tally=tally),
        # The filter begins empty, so that the first step can leave a local minimizer.
        filter=filters.add(old.filter, scaled, merit, FILTER, accepted & ~is_first),
        goal=jnp.where(halves, 0.5 * merit, old.goal),
        idle=idle,
        rejections=rejections,
        best_passes=best_passes,
        is_first=jnp.zeros_like(is_first),
    ), accepted


def _is_progress(problem: Problem, old: _Walk, scaled: Array) -> Array:
    """Whether these weighted residuals are lower, or pass the filter, which a light run lacks."""
    best, merit = old.ending, norm(scaled)
    descends = merit <= (1 - SUFFICIENT_DECREASE * old.share) * norm(best.weights * old.values)
    if problem.method.light:
        return descends
    # If least squares stopped at a local minimizer of ‖F‖, the filter is off, since it would steer
    # back to that point.
    by_filter = filters.accepts(old.filter, scaled, FILTER) | best.tally.tried_least_squares
    return descends | (by_filter & (merit <= CEILING * best.least))


def _weights(here: Linearization, solves: Solves, sizes: Array) -> Array:
    """Each equation is measured against its own terms."""
    terms = solves.terms(sizes)
    return 1 / nonzero(jnp.where(jnp.isfinite(terms), terms, 0) + jnp.abs(here.values))


def _is_rounding(
    here: Linearization,
    solves: Solves,
    x: Array,
    sizes: Array,
    units: Array,
    old: _Walk,
    eps: Array,
) -> Array:
    """Whether the residuals seem to be rounding error, so that further steps would not help."""
    residuals, step = jnp.abs(here.values), x - old.x
    # The second term ends the approach to an answer of exactly zero.
    terms = solves.terms(jnp.abs(x) + eps * units)
    is_zero = residuals <= jnp.where(jnp.isfinite(terms), 2 * eps * terms, 0)
    # Terms that cancel within F round unseen. That shows if a whole step of Newton's, so short that
    # J is the same at both ends, has not halved the residuals.
    weights = old.ending.weights
    before, bend = (
        norm(weights * old.values),
        norm(weights * (here.push(old.direction) + old.values)),
    )
    is_noise = (old.share == 1) & jnp.all(jnp.abs(old.direction) <= eps**0.5 * sizes)
    is_noise &= jnp.all(jnp.abs(step - old.direction) <= eps * sizes) & (bend <= 0.01 * before)
    is_noise &= (2 * norm(weights * here.values) >= before) & jnp.all(
        residuals <= eps**0.5 * solves.terms(sizes)
    )
    # A long step onto a flat zero has more likely met an underflow than a root.
    is_lost = jnp.any(terms == 0) & (largest(step / sizes) > eps**0.5) & ~old.is_first
    return (jnp.all(is_zero) & ~is_lost) | is_noise


def _is_explained(
    here: Linearization, solves: Solves, x: Array, sizes: Array, old: _Walk, eps: Array
) -> Array:
    """The same for each equation on its own, and with no unit but the present size of x."""
    residuals, step, terms = jnp.abs(here.values), x - old.x, solves.terms(jnp.abs(x))
    # Had F been computed exactly, a short step would have left no more than this.
    left = jnp.abs(here.push(step) + old.values)
    is_noise = (10 * left <= residuals) & (largest(step / sizes) <= eps**0.5) & ~old.is_first
    return (residuals <= jnp.where(jnp.isfinite(terms), 32 * eps * terms, 0)) | is_noise


def _underflows(values: Array, merit: Array, passes: Array) -> Array:
    """A tail like that of e⁻ᵗ would soon give a zero that is no root."""
    form = jnp.finfo(values.dtype)
    return ~passes & (largest(values) < 1e4 * float(form.tiny)) & (merit < form.eps)


def _watched(
    problem: Problem,
    old: _Walk,
    new: _Walk,
    here: Linearization,
    accepted: Array,
    show: Callable[..., None] | None,
) -> _Walk:
    status, *_, weights, _, tally = new.ending
    length = old.share * norm(old.direction)
    ratio = (1 - norm(weights * here.values) / nonzero(norm(weights * old.values))) / nonzero(
        old.share
    )
    info = Info(
        fun=(0.5 * dot(new.values, new.values)).astype(problem.objective.output[0].dtype),
        grad_norm=norm(here.pull(here.values)),
        radius=length,
        step_norm=length,
        ratio=ratio,
        weighted_ratio=ratio,
        accepted=accepted,
        nonconvex=jnp.zeros_like(accepted),
        filter_size=jnp.sum(new.filter.used, dtype=jnp.int32),
    )
    history, stops = publish(problem, tally.history, tally.nit, new.x, info, ~old.is_first)
    status = last_that_holds(status, (stops & (status != int(Status.CONVERGED)), Status.STOPPED))
    if show is not None:
        show(Shown(tally.nit, info, jnp.bool_(True)))
    return new._replace(
        ending=new.ending._replace(status=status, tally=tally._replace(history=history))
    )
