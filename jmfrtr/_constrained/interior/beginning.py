"""Begin a barrier: at the start, for a restoration, or after a setback."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.interior.model import Model
from jmfrtr._constrained.interior.problem import Limits, Problem
from jmfrtr._constrained.interior.state import InteriorState, Path, Stage
from jmfrtr._plumbing.vectors import epsilon, largest

# These were chosen on the problems of benchmarks/constrained.py.
PUSH = 0.1  # of a start from its limits, in its units
FIRST_WEIGHT = 0.03  # of all the barrier's terms, relative to the change in f over the units of x
RESTORED = 1e-3  # the share of the violation at which a restoration hands back
TRY_AGAIN = 0.05  # the factor by which μ must fall between two tries of the active set


def begin_at(
    problem: Problem, state: InteriorState, x: Array, sizes: Array, restores: Array
) -> InteriorState:
    """Have the next pass begin a barrier a little within the bounds, relative to these sizes."""
    x = _inside(problem.limits.split(x.size)[0], x, PUSH * state.restart_share * sizes)
    path = state.path._replace(
        v=jnp.concatenate([x, state.path.v[x.size :]]),
        y=jnp.zeros_like(state.path.y),
        penalty=jnp.where(restores, state.height, 0),
    )
    return state._replace(stage=jnp.int32(Stage.BEGIN), path=path, has_path=jnp.bool_(True))


def begin(limits: Limits, state: InteriorState, model: Model) -> Path:
    """The slacks, z and μ for the point that `begin_at` chose."""
    path, n = state.path, model.n
    v = jnp.concatenate([model.at.x, model.at.values])
    theta = largest(limits.violations(v) / model.units)
    share = PUSH * jnp.where(path.restores, theta, state.restart_share)
    v = _inside(limits, v, jnp.pad(jnp.maximum(share, 8 * epsilon(v)) * model.units[n:], (n, 0)))
    mu = first_mu(limits, state, model, theta)
    path = path._replace(
        v=v,
        z=jnp.where(limits.has_barrier, mu / limits.gaps(v), 0),
        mu=mu,
        goal=jnp.where(path.restores, RESTORED * theta, TRY_AGAIN * mu),
        short_steps=jnp.zeros_like(path.short_steps),
        steps=jnp.zeros_like(path.steps),
    )
    return renewed(limits, path, model)


def first_mu(
    limits: Limits, state: InteriorState, model: Model, theta: Array | float = 0.0
) -> Array:
    """`theta` is the violation, which takes the place of f in a restoration."""
    height = state.restart_share * jnp.sum(jnp.abs(model.gradient))
    height = jnp.where(state.path.restores, state.path.penalty * theta**2, height)
    height = jnp.where(height > 0, height, state.restart_share * state.height)
    count = jnp.sum(limits.has_barrier.astype(height.dtype))
    return FIRST_WEIGHT * height / jnp.maximum(count, model.n)


def _inside(limits: Limits, v: Array, room: Array) -> Array:
    """The nearest point that is `room` from each limit, or a small share of the way between."""
    room = jnp.minimum(room, PUSH * (limits.upper - limits.lower))
    room = jnp.maximum(room, 4 * epsilon(v) * jnp.abs(limits.project(v)))
    room = jnp.where(limits.is_fixed, 0, room)
    return jnp.clip(v, limits.lower + room, limits.upper - room)


def renewed(limits: Limits, path: Path, model: Model) -> Path:
    """With an empty filter, and with units and a relief that suit the present point."""
    rows, s, units = limits.split(model.n)[1], path.v[model.n :], model.units[model.n :]
    # The multipliers that this relief allows are about as large as f's gradient.
    relief = units / (jnp.sum(jnp.abs(model.gradient)) + path.mu / FIRST_WEIGHT)
    relief = jnp.minimum(relief, PUSH * (rows.upper - rows.lower) / path.mu)
    relief = jnp.where(s - rows.lower < rows.upper - s, relief, -relief)
    return path._replace(
        units=model.units,
        relief=jnp.where(path.restores | ~jnp.any(rows.has_barrier, axis=0), 0, relief),
        filter=jnp.full_like(path.filter, jnp.inf),
        entries=jnp.zeros_like(path.entries),
    )
