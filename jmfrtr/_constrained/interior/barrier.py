"""Newton's step on the barrier problem: minimize f - μ·Σ log(gap) subject to c(x) = s.

A restoration minimizes ½ρ‖(c - s) / units‖² in place of f. Its system differs only in the block E.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.kkt import Factors, System
from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.problem import Limits
from jmfrtr._constrained.interior.state import Path
from jmfrtr._plumbing.vectors import epsilon, largest, nonzero

CENTRED = 10.0  # μ falls once the errors are within this many μ (Wächter and Biegler's κ_ε)
TO_BOUNDARY = 0.995  # the share of a gap, or of a multiplier, that one step may use up
# These were chosen on the problems of benchmarks/constrained.py.
RESTRAINT = 0.3  # the barrier pushes v from its one limit by no more than 1 / this many units
DAMPING = 0.03  # the curvature, in μ, that gives a finite step to a variable with no other
STABILIZATION = 1e-5  # of E, over the violation; without it y explodes where J loses rank
LEAST_FACTOR, MOST_FACTOR = 0.01, 0.2  # by which μ falls at once


class Barrier(NamedTuple):
    """The barrier problem at the path's point, in the model's units."""

    model: Model
    mu: Array
    has: Array  # which limits have a barrier
    is_fixed: Array
    gaps: Array
    z: Array
    floor: Array  # of each product z·gap, below which the gap would be lost to rounding
    restraint: Array  # the slope, over μ, of a linear term added to the logarithm of a lone limit
    miss: Array  # c + μ·relief - s
    relief: Array
    give: Array  # the reciprocal of the barrier's curvature in s, or zero for an equality
    softness: Array  # the part of E that a restoration adds


class Direction(NamedTuple):
    v: Array
    y: Array
    z: Array


def barrier_at(path: Path, limits: Limits, model: Model) -> Barrier:
    n, units, has = model.n, model.units, limits.has_barrier
    gaps, z = jnp.where(has, limits.gaps(path.v) / units[None], 1), path.z * units[None]
    stiffness = jnp.sum(z / gaps, axis=0)[n:]
    lone = has[0].astype(z.dtype) - has[1].astype(z.dtype)
    softness = (path.row_units / units[n:]) ** 2 / nonzero(path.penalty)
    return Barrier(
        model=model,
        mu=path.mu,
        has=has,
        is_fixed=limits.is_fixed,
        gaps=gaps,
        z=z,
        floor=4 * z * model.rounding[None],
        restraint=RESTRAINT * lone * units / path.units,
        miss=(model.at.values + path.mu * path.relief - path.v[n:]) / units[n:],
        relief=path.relief / units[n:],
        give=jnp.where(stiffness > 0, 1 / nonzero(stiffness), 0),
        softness=jnp.where(path.restores, softness, 0),
    )


def system(barrier: Barrier, last_shift: Array) -> System:
    model, n, mu = barrier.model, barrier.model.n, barrier.mu
    is_limited = barrier.is_fixed[n:] | jnp.any(barrier.has[:, n:], axis=0)
    return System(
        algebra=model.algebra,
        units=model.scale,
        stiffness=jnp.sum(barrier.z / barrier.gaps, axis=0)[:n] + DAMPING * mu,
        weights=model.weights + mu,
        jacobian=model.jacobian,
        compliance=barrier.give + barrier.softness,
        moves=jnp.concatenate([~barrier.is_fixed[:n], is_limited]),
        least_shift=jnp.zeros_like(mu),
        likely_shift=last_shift,
        stabilization=STABILIZATION
        * largest(jnp.where(barrier.softness > 0, 0, jnp.clip(barrier.miss, -1, 1))),
    )


def barrier_slope(barrier: Barrier, mu: Array) -> Array:
    forces = jnp.where(barrier.has, (mu + barrier.floor) / barrier.gaps, 0)
    return forces[1] - forces[0] + mu * barrier.restraint


def direction(barrier: Barrier, factors: Factors, mu: Array, tilt: Array) -> Direction:
    """Towards the minimizer for this μ, with `tilt` added to the gradient."""
    model, n = barrier.model, barrier.model.n
    slope = model.pull + barrier_slope(barrier, mu)
    miss = barrier.miss + (mu - barrier.mu) * barrier.relief
    miss += barrier.softness * model.pull[n:] + barrier.give * slope[n:]
    step = factors.solve(-jnp.concatenate([slope[:n] + tilt, miss]))
    dv = jnp.concatenate([step[:n], barrier.give * (step[n:] - slope[n:])])
    dz = (mu + barrier.floor - barrier.z * _inward(dv)) / barrier.gaps - barrier.z
    return Direction(dv, step[n:], jnp.where(barrier.has, dz, 0))


def correction(barrier: Barrier, factors: Factors, miss: Array) -> Array:
    """The change in v that removes this miss, to first order."""
    n = barrier.model.n
    step = factors.solve(jnp.concatenate([jnp.zeros(n, miss.dtype), -miss]))
    return jnp.concatenate([step[:n], barrier.give * step[n:]])


def _inward(dv: Array) -> Array:
    """How a step changes the gaps."""
    return jnp.stack([dv, -dv])


def longest_steps(barrier: Barrier, step: Direction) -> tuple[Array, Array]:
    """For v and for z: the shares of the step that keep the gaps and the multipliers positive."""

    def longest(now: Array, change: Array) -> Array:
        falls = jnp.where(barrier.has, -change / nonzero(now), 0)
        return TO_BOUNDARY / jnp.maximum(jnp.max(falls), TO_BOUNDARY)

    return longest(barrier.gaps, _inward(step.v)), longest(barrier.z, step.z)


def is_centred(barrier: Barrier) -> Array:
    """Whether each variable and row is as near the minimizer as μ, or its rounding, calls for."""
    model, n, z = barrier.model, barrier.model.n, barrier.z
    allowed, noise = CENTRED * barrier.mu, epsilon(z) ** 0.75
    dual = jnp.abs(model.pull + z[1] - z[0] + barrier.mu * barrier.restraint)[:n]
    room = jnp.minimum(jnp.minimum(*barrier.gaps), 1)[:n]
    is_level = (dual * room <= allowed) | (
        dual <= min(noise ** (2 / 3), 1e-5) * (model.terms + (z[0] + z[1])[:n])
    )
    y = -model.pull[n:]
    miss = jnp.abs(barrier.miss - barrier.softness * y)
    is_met = ((jnp.abs(y) * miss <= allowed) & (miss <= 0.1)) | (miss <= noise)
    is_even = z * barrier.gaps <= allowed + CENTRED * barrier.floor
    return jnp.all(is_level | barrier.is_fixed[:n]) & jnp.all(is_met) & jnp.all(is_even)


def reduction(barrier: Barrier, affine: Direction) -> Array:
    """The factor for μ, from how far the affine step, that for μ = 0, gets (Mehrotra 1992)."""
    primal, dual = longest_steps(barrier, affine)
    after = (barrier.gaps + primal * _inward(affine.v)) * (barrier.z + dual * affine.z)
    share = jnp.sum(after - barrier.floor) / nonzero(jnp.sum(barrier.gaps * barrier.z))
    return jnp.clip(share**2, LEAST_FACTOR, MOST_FACTOR)


def seems_active(barrier: Barrier, affine: Direction) -> Array:
    """The limits whose gap shrinks faster than their multiplier (Tapia's indicators)."""
    shrinks = _inward(affine.v) * barrier.z < affine.z * barrier.gaps
    return barrier.has & (shrinks | (barrier.z * barrier.gaps <= CENTRED * barrier.floor))
