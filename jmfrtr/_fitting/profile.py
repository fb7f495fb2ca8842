"""`profile_intervals`: confidence intervals that follow the shape of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmfrtr._constrained.evaluation import coupled_model, finite
from jmfrtr._constrained.task import make_task
from jmfrtr._entry.minimize import minimize
from jmfrtr._entry.uncertainty import check_dense_size, traced_likelihood
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.partition import partition
from jmfrtr._plumbing.sharding import keeping_shardings, vary, varying_axes
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import dot, epsilon, largest, typical_size
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.constraints import Constraint
from jmfrtr._problem.problem import make_problem
from jmfrtr._result import Result, Status
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import join_variables

MAX_SOLVES = 100  # for one end of one interval
GROWTH = 4.0  # of the distance, so that each solve starts near its minimizer


@allowing_transfers
def profile_intervals(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    sigmas: ArrayLike = 1.0,
    bounds: Any = None,
    constraints: Any = (),
) -> tuple[Any, Any]:
    """Where each variable raises f by `sigmas`²/2, with f minimized over the others, as in MINOS.

    Works under `jit` and `vmap`. Each end takes a few solves, and carries no derivative.

    Args:
        f: A negative log-likelihood `f(x, *args)`, or half a χ².
        x: Its minimizer.
        args: As for `minimize`.
        sigmas: The width: 1 covers 68.3%, and 1.96 covers 95%.
        bounds: As for `minimize`.
        constraints: As for `minimize`.

    Returns:
        `(lower, upper)`, each shaped like `x`. An end is the edge of the feasible set, or of f's
            domain, if that comes first. It is infinite if the profile has not risen so far at
            ε^(-⅔) times the error that the variable has with the others held. It is NaN if the
            profile falls below f(x), or cannot be minimized.

    Examples:
        >>> lower, upper = jmfrtr.profile_intervals(lambda rate: rate - 4 * jnp.log(rate), 4.0)
        >>> print(f"{lower:.2f} {upper:.2f}")
        2.32 6.35
    """
    is_traced = isinstance(sigmas, jax.core.Tracer)
    if np.shape(sigmas) != () or not (is_traced or 0 < np.asarray(sigmas) < np.inf):
        raise ValueError(f"`sigmas` must be one positive and finite number; got {sigmas!r}.")
    axes = varying_axes(sigmas)
    call, numbers, others = traced_likelihood(f, x, args, bounds, constraints, axes)
    check_dense_size(call)
    lower, upper = compiled(_intervals, call, numbers, jnp.asarray(sigmas, float))
    return join_variables(lower, others), join_variables(upper, others)


@keeping_shardings
def _intervals(*arguments: Any) -> tuple[Any, Any]:
    arrays, skeleton = partition(arguments)
    call, numbers, sigmas = skeleton.fill(lax.stop_gradient(arrays))
    problem = make_problem(call, numbers)
    f, layout, options = call[:3]
    x, sigmas = vary((problem.x0, sigmas.astype(layout.dtype)), problem.axes)
    everywhere = Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    box = problem.box or everywhere
    model = problem.model(typical_size(largest(x)), x)

    def rise(y: Array) -> Array:
        return (f(layout.unflatten(y))[0] - model.value).astype(x.dtype)

    task = None if options.constraints is None else make_task(problem, options)

    def profile(start: Array, bounds: Box) -> Result:
        """Its `jac` is the profile's slope, and its `fun` is infinite if no point is feasible."""
        if task is None:
            return minimize(rise, start, bounds=bounds)
        limited = Constraint(lambda y: task.constraints(y), *task.limits)
        run = minimize(rise, start, bounds=bounds, constraints=limited)
        assert run.multipliers is not None and run.violation is not None
        weighted = functools.partial(dot, run.multipliers[0])
        coupled = coupled_model(task, run.x, weighted, typical_size(largest(x)))
        is_out = ~run.success & (run.violation > epsilon(x) ** 0.5 * largest(coupled.aux))
        fun, pull = jnp.where(is_out, jnp.inf, run.fun), coupled.gradient[: x.size]
        return dataclasses.replace(run, fun=fun, jac=run.jac + finite(pull))

    def end(job: Array) -> Array:
        i, sign = job // 2, jnp.where(job % 2 == 0, -1, 1).astype(x.dtype)
        # With the others held f rises sooner than its profile, so this falls short of the end.
        curvature = model.product(jnp.zeros_like(x).at[i].set(1))[i]
        first = sigmas / jnp.fmax(jnp.sqrt(curvature), 2 * jnp.abs(model.gradient[i]) / sigmas)
        first = jnp.where((first > 0) & (first < jnp.inf), first, 1e-3 * (1 + jnp.abs(x[i])))
        return _end(profile, x, box, i, sign, first, sigmas)

    ends = lax.map(end, jnp.arange(2 * x.size))
    ends = jnp.where(jnp.isfinite(model.value) & (sigmas > 0), ends, jnp.nan)
    return layout.unflatten(ends[::2]), layout.unflatten(ends[1::2])


class _Search(NamedTuple):
    """Distances are from x, along one variable."""

    trial: Array
    inside: Array  # the farthest distance known to be within the interval
    point: Array  # the minimizer there
    outside: Array  # the nearest one found beyond it, or infinity
    is_sure: Array  # the solve there did not fail
    end: Array
    done: Array
    solves: Array


def _end(
    profile: Callable[[Array, Box], Result],
    x: Array,
    box: Box,
    i: Array,
    sign: Array,
    first: Array,
    sigmas: Array,
) -> Array:
    """Newton's method within a bracket on √(2·rise) = sigmas, which is linear for a parabola."""
    eps = float(jnp.finfo(x.dtype).eps)
    tolerance = eps ** (1 / 3)
    bound = jnp.where(sign > 0, box.upper[i], box.lower[i])
    room = jnp.abs(bound - x[i])
    horizon = jnp.minimum(room, first * eps ** (-2 / 3))  # farther out, rounding can fake a rise

    def step(s: _Search) -> _Search:
        held = jnp.clip(x[i] + sign * s.trial, box.lower[i], box.upper[i])
        bounds = Box(box.lower.at[i].set(held), box.upper.at[i].set(held))
        run = profile(s.point.at[i].set(held), bounds)
        # Another variable may run away while f levels off, and that level is the profile.
        is_solved = run.success | (run.status == int(Status.UNBOUNDED))
        root = jnp.sqrt(2 * jnp.maximum(run.fun, 0))
        newton = s.trial + (sigmas - root) * root / (sign * run.jac[i])

        is_inside = root < sigmas
        inside = jnp.where(is_inside, s.trial, s.inside)
        outside = jnp.where(is_inside, jnp.where(s.trial < s.outside, s.outside, jnp.inf), s.trial)
        is_sure = jnp.where(is_inside, s.is_sure, is_solved)
        reach = jnp.minimum(GROWTH * s.trial, horizon)
        # A solve that failed may have had a poor start, so it gets another from nearer by.
        retry = jnp.where(is_inside & ~is_sure, outside, (inside + outside) / 2)
        trial = jnp.where(is_solved & (inside < newton) & (newton < outside), newton, retry)

        is_close = jnp.abs(newton - s.trial) <= tolerance * s.trial
        is_found = is_solved & is_close & (jnp.abs(root - sigmas) <= tolerance**0.5 * sigmas)
        # At a jump or the edge of f's domain, the bracket closes with no root in it.
        is_closed = ~is_inside & (outside - inside <= tolerance * outside)
        # The constraints may leave the variable no room at all.
        is_pinned = ~jnp.isfinite(run.fun) & (outside <= tolerance * first)
        is_edge = is_closed & (is_solved | ~jnp.isfinite(run.fun))
        is_lower = run.fun < -0.01 * sigmas**2
        is_open = inside >= horizon
        end = jnp.select(
            [is_lower, is_open, is_found, is_edge, is_pinned],
            [jnp.nan, bound, x[i] + sign * jnp.minimum(newton, room), held, x[i]],
            jnp.nan,
        )
        done = is_lower | is_open | is_found | is_closed | is_pinned
        point = jnp.where(is_inside, run.x, s.point)
        trial = jnp.minimum(trial, reach)
        return _Search(trial, inside, point, outside, is_sure, end, done, s.solves + 1)

    zero, no = jnp.zeros_like(first), jnp.bool_(False)
    start = _Search(jnp.minimum(first, room), zero, x, zero + jnp.inf, no, zero, no, jnp.int32(0))
    return while_loop(lambda s: ~s.done & (s.solves < MAX_SOLVES), step, start).end
