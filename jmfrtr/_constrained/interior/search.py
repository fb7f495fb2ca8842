"""The filter line search of Wächter and Biegler (2006), on an arc that corrects for curvature.

It weighs the violation θ = ‖(c - s) / units‖₁ against the barrier function. Of that it keeps only
differences, which float32 can still resolve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.barrier import (
    TO_BOUNDARY,
    Barrier,
    Direction,
    barrier_slope,
    correction,
    longest_steps,
)
from jmfrtr._constrained.interior.kkt import Factors
from jmfrtr._constrained.interior.problem import Limits, Problem
from jmfrtr._constrained.interior.state import Path
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, largest

# These four have the values of the paper.
ARMIJO = 1e-4  # the share of the predicted decrease that a step must reach
MARGIN = 1e-5  # the share of θ by which a step must improve on a filter's entry
NEARLY_FEASIBLE = 1e-4  # below this θ, a step that should lower f has to
MOST_SPREAD = 1e10  # of a multiplier from μ / gap
LONGEST = 1.0  # step of a variable, in its unit
MOST_VIOLATION = 1.0  # that a step may add to a row, in its unit; less after each setback
MOST_RISE = 10.0  # of f in a step, relative to what its slopes would give over the units of x
MAX_TRIALS = 25


class Trial(NamedTuple):
    v: Array
    length: Array  # α, as a share of the direction
    rise: Array  # of the barrier function
    miss: Array  # (c - s) / units
    is_accepted: Array
    evaluations: Array


class _Standard(NamedTuple):
    """What a trial is held to."""

    miss: Array  # (c - s) / units, at the present point
    change: Array  # in that along the direction, to first order
    slope: Array  # of the barrier function along it
    price: Array  # what removing the violation should cost in f
    must_descend: Array
    noise: Array  # the rounding error of the barrier function
    blur: Array  # and that of θ

    @property
    def theta(self) -> Array:
        return jnp.sum(jnp.abs(self.miss))


def search(
    problem: Problem,
    path: Path,
    barrier: Barrier,
    factors: Factors,
    step: Direction,
    tilt: Array,
    restart_share: Array,
    room: Array,
) -> tuple[Path, Trial]:
    """The path after a step, and the last trial. v stays where it is if none is accepted."""
    model, n, units, limits = barrier.model, barrier.model.n, barrier.model.units, problem.limits
    standard = _standard(problem, path, barrier, step, tilt)
    longest, dual_length = longest_steps(barrier, step)
    longest = jnp.minimum(longest, LONGEST / largest(step.v[:n]))
    gaps, weights = limits.gaps(path.v), jnp.where(barrier.has, path.mu + barrier.floor, 0)
    # The arc comes no nearer to a limit than the longest step may, or than rounding allows.
    kept = jnp.clip(problem.eps * jnp.abs(path.v)[None], 0.9 * (1 - TO_BOUNDARY) * gaps, gaps)
    kept = jnp.where(barrier.has, kept, 0)
    safe = limits._replace(lower=limits.lower + kept[0], upper=limits.upper - kept[1])
    ceiling = MOST_RISE * jnp.sum(jnp.abs(model.gradient) + path.mu) + standard.noise

    def attempt(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        last, length, bend = carry
        v = safe.project(path.v + units * (length * step.v + (length / longest) ** 2 * bend))
        x, fun, c = problem.values(v[:n])
        c = c + path.mu * path.relief
        v = jnp.concatenate([x, _slacks(limits.split(n)[1], v[n:], c)])
        miss = (c - v[n:]) / path.row_units
        squares = 0.5 * path.penalty * dot(miss - standard.miss, miss + standard.miss)
        rise = jnp.where(path.restores, squares, (fun - model.at.fun).astype(x.dtype))
        rise += dot(path.mu * barrier.restraint + jnp.pad(tilt, (0, c.size)), (v - path.v) / units)
        rise -= jnp.sum(weights * jnp.log(limits.gaps(v) / gaps))
        is_accepted = _is_acceptable(standard, path, length, rise, miss) & jnp.isfinite(fun)
        # The filter alone would trade any rise in f for less violation, and climb an exponential.
        is_accepted &= path.restores | ((fun - model.at.fun).astype(x.dtype) <= ceiling)
        most = jnp.where(path.restores, MOST_VIOLATION, MOST_VIOLATION * restart_share**2)
        is_accepted &= jnp.all(jnp.abs(miss) <= jnp.abs(standard.miss) + most)

        # The first trial shows the constraints' curvature. The second corrects for it, if it can.
        excess = (miss - standard.miss - length * standard.change) * path.row_units / units[n:]
        corrects = (last.evaluations == 0) & ~is_accepted
        corrected = correction(barrier, factors, jnp.where(corrects, excess, 0))
        bends = corrects & (largest(corrected[:n]) <= longest * largest(step.v[:n]))
        trial = Trial(v, length, rise, miss, is_accepted, last.evaluations + 1)
        return trial, jnp.where(bends, length, length / 2), jnp.where(bends, corrected, bend)

    def goes_on(carry: tuple[Trial, Array, Array]) -> Array:
        return ~carry[0].is_accepted & (carry[0].evaluations < jnp.minimum(room, MAX_TRIALS))

    zero, none = jnp.zeros_like(longest), jnp.zeros_like(path.entries)
    first = Trial(path.v, longest, zero, standard.miss, room <= 0, none)
    trial = while_loop(goes_on, attempt, (first, longest, jnp.zeros_like(path.v)))[0]

    v = jnp.where(trial.is_accepted, trial.v, path.v)
    central = weights / limits.gaps(v)
    z = path.z + dual_length * step.z / units[None]
    z = jnp.clip(z, central / MOST_SPREAD, central * MOST_SPREAD)
    # The multiplier of an inequality follows from z, which keeps its sign right.
    balanced = (z[1] - z[0] + path.mu * barrier.restraint / units)[n:]
    stepped = path.y + trial.length * step.y / units[n:]
    stepped = jnp.where(path.restores, path.penalty * trial.miss / path.row_units, stepped)
    y = jnp.where(barrier.is_fixed[n:], stepped, balanced)
    return _with_entry(path, standard, trial)._replace(v=v, y=y, z=z), trial


def _standard(
    problem: Problem, path: Path, barrier: Barrier, step: Direction, tilt: Array
) -> _Standard:
    model, n, dx = barrier.model, barrier.model.n, step.v[: barrier.model.n]
    to_filter = model.units[n:] / path.row_units
    miss = barrier.miss * to_filter
    change = (model.jacobian.times(dx) - step.v[n:]) * to_filter
    slope = dot(barrier_slope(barrier, path.mu), step.v) + dot(model.gradient + tilt, dx)
    slope += path.penalty * dot(miss, change)
    price = dot(jnp.abs(model.pull[n:]), jnp.abs(barrier.miss))
    blur = 10 * dot(model.rounding[n:], to_filter)
    is_near = jnp.sum(jnp.abs(miss)) <= NEARLY_FEASIBLE + blur
    value = jnp.where(path.restores, path.penalty * dot(miss, miss), model.at.fun.astype(dx.dtype))
    slopes = jnp.abs(model.pull) + jnp.pad(jnp.abs(model.gradient), (0, miss.size))
    return _Standard(
        miss=miss,
        change=change,
        slope=slope,
        price=price,
        must_descend=path.restores | (is_near & (-slope > 10 * price)),
        noise=10 * (problem.eps * jnp.abs(value) + dot(slopes, model.rounding)),
        blur=blur,
    )


def _is_acceptable(
    standard: _Standard, path: Path, length: Array, rise: Array, miss: Array
) -> Array:
    theta, rise = jnp.sum(jnp.abs(miss)), rise - standard.noise
    descends = rise <= ARMIJO * length * standard.slope
    improves = (theta <= (1 - MARGIN) * standard.theta) | (rise <= -MARGIN * standard.price)
    passes = jnp.all((theta <= path.filter[0] + standard.blur) | (rise <= path.filter[1]))
    return jnp.where(standard.must_descend, descends, improves) & passes & jnp.isfinite(rise)


def _with_entry(path: Path, standard: _Standard, trial: Trial) -> Path:
    """A step that did not have to lower the barrier function bars the point that it left."""
    capacity, adds = path.filter.shape[1], ~standard.must_descend
    is_slot = adds & (jnp.arange(capacity, dtype=jnp.int32) == path.entries % capacity)
    thetas = jnp.where(is_slot, (1 - MARGIN) * standard.theta, path.filter[0])
    values = jnp.where(is_slot, -MARGIN * standard.price, path.filter[1]) - trial.rise
    entries = path.entries + adds.astype(jnp.int32)
    return path._replace(filter=jnp.stack([thetas, values]), entries=entries)


def _slacks(limits: Limits, s: Array, c: Array) -> Array:
    """A slack moves to its constraint's value if that lowers the barrier as well as θ."""
    return jnp.where((limits.room(c) >= limits.room(s)) & ~limits.is_fixed, c, s)
