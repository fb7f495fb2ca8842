"""Before success is reported: is the stationary point a minimizer?

A Lanczos run from a pseudo-random vector finds the direction of least curvature. If that curvature
is negative, or too small to tell, f itself is tried a few times along it. Such a poke is not an
iteration; one that finds a lower point becomes the next trial step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr import _watch
from jmfrtr._acceptance import Verdict, usable_gradient
from jmfrtr._cpu.marks import stored
from jmfrtr._method import Method
from jmfrtr._problem import Problem
from jmfrtr._state import State
from jmfrtr._subproblem import Request, Solution, Step, no_step
from jmfrtr._vectors import dot, epsilon, largest, nonzero, norm, select

# Pokes come in pairs of opposite sign, each pair shorter than the last.
FIRST_POKE = 0.1
POKE_SHRINK = 0.125
POKES_IF_FLAT = 4
POKES_IF_NEGATIVE = 32


class Check(NamedTuple):
    step: Step
    noise: Array  # the decrease along the step that rounding in the gradient could fake
    pokes: Array  # left, this one included
    refuted: Array  # the curvature is negative, whatever the pokes find
    again: Array  # the pokes ran into bounds, and another probe is due


def probe_request(request: Request, method: Method, x: Array) -> Request:
    """Solve Bs = z for a faint random z.

    The residual keeps z's share of every direction of negative curvature, about 1/√n each. So once
    it is well below that, there is no such direction.
    """
    one = jnp.ones((), x.dtype)
    return request._replace(
        radius=one,
        convex_radius=one,
        tolerance=one * (0.02 * x.size**-0.5),
        slack=0.5 * one,
        truncation=0 * one,
        max_products=jnp.minimum(method.saddle_probe, method.max_lanczos).astype(jnp.int32),
        faint=one * epsilon(x) ** 0.5,
    )


def _slopes_on(state: State, step: Step, size: Array, extent: Array, gradient_norm: Array) -> Array:
    """Whether the model promises a plain decrease along the step, as on the floor of a valley."""
    x, fun = state.point.x, state.point.fun
    eps, slope = epsilon(x), jnp.abs(step.slope)
    blur = _watch.resolution(fun, x)
    blur += 0.1 * eps * jnp.sqrt(jnp.abs(fun).astype(x.dtype)) * jnp.sqrt(size) * extent
    bend = step.curvature - 100 * eps * size * step.norm * step.norm
    blur += eps**0.5 * gradient_norm * step.norm
    gain = slope * (slope / nonzero(jnp.maximum(2 * bend, slope)))
    return (gain > blur) & (gain < jnp.abs(fun).astype(x.dtype))


def next_check(
    problem: Problem,
    state: State,
    probe: Solution,
    stationary: Array,
    poked: Array,
    verdict: Verdict,
) -> Check:
    """The first poke after a probe, the next after one that failed, or a `repeat`."""
    repeat = verdict.found_way_down
    x, eps = state.point.x, epsilon(state.grad_norm)
    extent, size = _watch.extent(state.watch, x, state.scale), probe.krylov.matrix_norm
    least = probe.step.curvature / nonzero(probe.step.norm) / nonzero(probe.step.norm)
    # A symmetry of f, such as a rotation, shows a curvature of about ‖g‖/‖x‖ near a minimizer.
    gradient = problem.projected(x, usable_gradient(problem, state.point))
    slope = norm(state.scale * gradient)
    slack = 0 if problem.gtol is None else slope / jnp.maximum(extent, 1 / jnp.max(state.scale))
    probing = stationary & (problem.method.saddle_probe > 0)
    negative = least < -(eps**0.5) * size - slack
    flat = (
        least <= eps**0.5 * jnp.maximum(size, state.watch.peak_curvature)
    ) | ~probe.step.interior
    if problem.gtol is not None:
        flat &= state.grad_norm == 0
    pokes = jnp.where(negative, POKES_IF_NEGATIVE, jnp.where(flat, POKES_IF_FLAT, 0))
    left = jnp.where(repeat, state.pokes, state.pokes - 1)
    pokes = jnp.where(probing & (probe.step.norm > 0), pokes, jnp.where(poked, left, 0))
    pokes = stored(pokes)

    step = select(probing, probe.step._replace(nonconvex=negative), state.step)
    widest = nonzero(largest(step.vector / state.scale))
    # The decrease that rounding could fake grows with the step's length, but not with this.
    slant = step.norm / widest
    first_factor = FIRST_POKE * extent / widest
    if problem.radius is not None:
        within = jnp.minimum(
            first_factor, problem.radius / nonzero(step.norm * jnp.max(state.scale))
        )
        first_factor = jnp.where(state.nit == 0, within, first_factor)
    factor = jnp.where(repeat, 1.0, jnp.where(pokes % 2 == 0, -POKE_SHRINK, -1.0)).astype(x.dtype)
    step = step.scaled(stored(jnp.where(probing, first_factor, factor)))
    if problem.box is not None:
        # Where the gradient on a bound is NaN, the one just inside says whether to leave it.
        undecided = problem.box.undecided(x, state.point.jac)
        looks = stationary & jnp.any(undecided) & ~state.watch.cornered
        length = eps**0.5 * jnp.maximum(jnp.abs(x), _watch.typical_size(state.watch.widest))
        inwards = jnp.where(undecided, jnp.where(x <= problem.box.lower, length, -length), 0)
        look = no_step(x)._replace(vector=inwards, norm=norm(inwards / state.scale))
        step, pokes = select(looks, look, step), jnp.where(looks, 1, pokes)
    step = step._replace(slope=dot(gradient, step.vector))

    noise = 16 * eps * size * step.norm * (slant * extent)
    sloped = jnp.where(probing, _slopes_on(state, step, size, extent, slope), state.step.interior)
    sloped &= problem.gtol is None
    # Close by, only rounding errors can change the slope much.
    is_short = state.step.norm <= eps**0.5 * extent
    promise = jnp.abs(state.step.slope) * (FIRST_POKE * extent / nonzero(state.step.norm))
    erratic = 4 * verdict.mismatch > promise
    # Where f is quadratic, the valley is straight, and the pokes see all that it holds.
    straight = (state.pokes == POKES_IF_NEGATIVE) & (verdict.end_slope > 1000 * verdict.mismatch)
    dismissed = (
        poked & ((is_short & erratic) | straight) & ~verdict.found_way_down & ~state.step.nonconvex
    )
    pokes = jnp.where(probing & sloped, POKES_IF_NEGATIVE, jnp.where(dismissed, 0, pokes))
    step = step._replace(interior=sloped)
    refuted = poked & (state.step.nonconvex | (sloped & ~dismissed)) & (problem.gtol is None)
    again = jnp.bool_(False)
    if problem.box is not None:  # the direction may lead out of the box on both sides
        blocked = jnp.any(problem.box.touches(x) & (state.step.vector != 0))
        again = poked & (pokes == 0) & blocked & ~state.watch.cornered
    return Check(step, noise, pokes.astype(jnp.int32), refuted, again)
