"""Finish a fit that has stalled on a kink, as when the break of a model falls on a data point.

No gradient is small there, but at a minimizer some average of those on either side is. This is a
conjugate subgradient method in the metric of JᵀJ: the shortest such average points along the kink.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._fitting.covariance import invert, jacobian_columns
from jmfrtr._jaxprs import dropping, exact, guarded
from jmfrtr._loops import only_if, while_loop
from jmfrtr._plumbing.sharding import keeping_shardings, vary, varying_axes
from jmfrtr._plumbing.vectors import dot, epsilon, frozen, nonzero, select
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.models import in_forward, in_reverse, stand_in, why_unsupported
from jmfrtr._result import Result, Status
from jmfrtr._sensitivity.implicit import without_derivatives
from jmfrtr._tracing.variables import Layout

MAX_SEARCHES = 200
BISECTIONS = 30
STEEP = 0.3  # a search goes on while the slope is this share of the expected one
ACCEPTED_SHARE = 1e-8  # of χ² left to gain, which is about SciPy's `ftol`


class _Sample(NamedTuple):
    x: Array
    fun: Array
    jac: Array


class _Descent(NamedTuple):
    at: _Sample
    average: Array  # of gradients at points near x
    spread: Array  # how far those points may be from x, in the metric
    searches: Array
    going: Array


@keeping_shardings
def settled(
    residuals: Callable[..., Any], params: Any, result: Result, bounds: Any, share: Any
) -> Result:
    """The result, converged if it had stalled and at most this `share` of χ² is left to gain."""
    layout, stalled = Layout(params), result.status == int(Status.STALLED)
    x = layout.flatten(params)
    everywhere = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    box = Box(*(everywhere if bounds is None else map(layout.flatten, bounds)))

    def flat(x: Array) -> Array:
        return residuals(layout.unflatten(x))[0][0]

    def finish() -> tuple[_Sample, Array, Array]:
        start = _Sample(x, result.fun, layout.flatten(result.jac))
        idle = start, jnp.bool_(False), jnp.int32(0)
        return only_if(stalled, lambda: _descend(flat, start, box, share, stalled), idle)

    end, converged, evaluations = without_derivatives(finish)

    def moved(old: Array, new: Array) -> Array:
        # The derivatives stay NaN, since those of a smooth minimizer do not hold at a kink.
        return jnp.where(stalled, frozen(new) + jnp.nan_to_num(old - frozen(old)), old)

    point = jax.tree.map(moved, params, layout.unflatten(end.x))
    return dataclasses.replace(
        result,
        x=point,
        fun=moved(result.fun, end.fun),
        jac=jax.tree.map(moved, result.jac, layout.unflatten(end.jac)),
        aux=guarded(residuals, exact)(point)[1],
        status=jnp.where(converged, int(Status.CONVERGED), result.status),
        nfev=result.nfev + evaluations,
        njev=result.njev + evaluations,
    )


def _descend(
    residuals: Callable[[Array], Array], start: _Sample, box: Box, share: Any, where: Array
) -> tuple[_Sample, Array, Array]:
    """The lowest point found, whether it is a minimizer, and the number of evaluations."""
    held, eps = box.binds(start.x, start.jac), epsilon(start.x)
    columns = jacobian_columns(guarded(residuals, dropping), start.x)
    inverse = invert(jnp.where(held[:, None], 0, columns))[0]

    cost = guarded(lambda x: (0.5 * jnp.sum(residuals(x) ** 2), None), exact)
    gradient_of = in_reverse(cost)
    if why_unsupported(functools.partial(stand_in, gradient_of, lambda _, v: v), start.x):
        gradient_of = in_forward(cost)

    def sample(x: Array) -> _Sample:
        gradient, (value, _) = gradient_of(x)
        return _Sample(x, value, gradient)

    def solve(gradient: Array) -> Array:
        return matmul(inverse, jnp.where(held, 0, gradient))

    def inner(a: Array, b: Array) -> Array:
        return dot(jnp.where(held, 0, a), solve(b))

    def shortest_between(a: Array, b: Array) -> Array:
        return a + jnp.clip(inner(a, a - b) / nonzero(inner(a - b, a - b)), 0, 1) * (b - a)

    def search(old: _Descent) -> _Descent:
        step, gain = -solve(old.average), inner(old.average, old.average)
        negligible = eps**0.75 * 2 * old.at.fun

        def is_downhill(trial: _Sample) -> Array:
            is_steep = dot(jnp.where(held, 0, trial.jac), step) < -STEEP * gain
            return is_steep & (trial.fun <= old.at.fun * (1 + eps**0.5))

        length, near, far = _bisect(
            lambda t: sample(box.project(old.at.x + t * step)), is_downhill, old.at
        )
        spread = old.spread + length * jnp.sqrt(gain)
        has_left = spread**2 > negligible
        average = shortest_between(jnp.where(has_left, near.jac, old.average), far.jac)
        rest = inner(average, average)
        going = (rest > negligible) & (has_left | (rest < gain)) & (old.searches < MAX_SEARCHES)
        return _Descent(near, average, jnp.where(has_left, 0, spread), old.searches + 1, going)

    first = _Descent(start, start.jac, jnp.zeros_like(start.fun), jnp.int32(0), where)
    end = while_loop(lambda now: now.going, search, first)
    allowed = jnp.maximum(max(ACCEPTED_SHARE, eps**0.75), share) * 2 * end.at.fun
    is_still_held = jnp.all(box.binds(end.at.x, end.average) | ~held)
    converged = where & is_still_held & (inner(end.average, end.average) <= allowed)
    return end.at, converged, BISECTIONS * end.searches


def _bisect(
    sample_at: Callable[[Array], _Sample], holds: Callable[[_Sample], Array], start: _Sample
) -> tuple[Array, _Sample, _Sample]:
    """A length in [0, 1) at which the test stops holding, and the samples on either side of it."""

    def halve(carry: Any, width: Array) -> tuple[Any, None]:
        length, near, far = carry
        trial = sample_at(length + width)
        # While the test has never failed, the far sample keeps up with the near one.
        far = select(jnp.all(far.x == near.x), trial, far)
        return select(holds(trial), (length + width, trial, far), (length, near, trial)), None

    widths = 0.5 ** jnp.arange(1, BISECTIONS + 1, dtype=start.x.dtype)
    first = vary((jnp.zeros_like(start.fun), start, start), varying_axes(start))
    return jax.lax.scan(halve, first, widths)[0]
