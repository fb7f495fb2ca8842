"""The problem near one point, with each variable and each constraint in its own unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.evaluation import Iterate, finite
from jmfrtr._constrained.interior.kkt import Algebra
from jmfrtr._constrained.interior.matrices import Matrix
from jmfrtr._constrained.interior.problem import Derivatives, Problem
from jmfrtr._constrained.solution import Candidate
from jmfrtr._plumbing.vectors import dot, largest, nonzero


class Model(NamedTuple):
    """Derivatives are by v / units. So all but J have the unit of f, and none overflows."""

    at: Iterate
    units: Array  # of v
    gradient: Array
    jacobian: Matrix
    curvatures: Array  # the sums of the rows of |H|
    stretch: Array  # Hx, by which the pull on x changes as all of x grows in proportion
    algebra: Algebra
    is_faithful: Array  # no entry of J or H is missing
    pull: Array  # the gradient of the Lagrangian f + yᵀ(c - s), by v
    terms: Array  # the sum of the sizes of the terms in the pull on x, which bounds its rounding
    weights: Array  # the same, were each variable as large as its unit
    rounding: Array  # of x and of c, in their units

    @property
    def n(self) -> int:
        return self.at.x.size

    @property
    def scale(self) -> Array:
        """By which the rows and columns of [[H, Jᵀ], [J, 0]] are multiplied."""
        return jnp.concatenate([self.units[: self.n], 1 / self.units[self.n :]])

    @property
    def is_defined(self) -> Array:
        return jnp.isfinite(self.at.fun) & jnp.all(jnp.isfinite(self.at.values))


def first_sizes(problem: Problem, derivatives: Derivatives) -> Array:
    """How far each variable may have to go, though it starts at zero.

    f and each constraint give a length over which the variable matters as much as all the rest of
    them does, and Newton's step gives another. No single one can lead their geometric mean astray.
    """
    at, gradient, jacobian, hessian, *_ = derivatives
    x, (box, rows) = jnp.abs(at.x), problem.limits.split(at.x.size)
    ways = jnp.abs(at.values[None] - jnp.stack([rows.lower, rows.upper]))
    way = jnp.where(jnp.minimum(*ways) > 0, jnp.minimum(*ways), finite(jnp.maximum(*ways)))
    logs = jnp.log(jacobian.map(jnp.abs).times(x) + way)
    counts = jnp.isfinite(logs).astype(x.dtype)
    is_used = jacobian.map(lambda slope: (slope != 0).astype(x.dtype))
    total = is_used.transposed_times(finite(logs))
    total -= jacobian.map(lambda slope: finite(jnp.log(jnp.abs(slope)))).transposed_times(counts)
    of_f = jnp.log(
        jnp.abs(jnp.stack([dot(jnp.abs(gradient), x) / gradient, gradient / hessian.diagonal()]))
    )
    count = is_used.transposed_times(counts) + jnp.sum(jnp.isfinite(of_f).astype(x.dtype), axis=0)
    mean = (total + jnp.sum(finite(of_f), axis=0)) / count
    length = jnp.where(jnp.isnan(mean), jnp.where(x > 0, x, nonzero(jnp.max(x))), jnp.exp(mean))
    # A slope may be mere rounding, so a start that is not zero also bounds the length.
    length = jnp.where(x > 0, jnp.minimum(length, 10 * jnp.max(x)), length)
    width = jnp.where(box.is_fixed, jnp.inf, box.upper - box.lower)
    return jnp.maximum(x, jnp.minimum(length, width))


def scaled_model(problem: Problem, derivatives: Derivatives, widest: Array, floor: Array) -> Model:
    """No unit of x is above `widest`, nor so small that f changes by under `floor` over it."""
    at, gradient, jacobian, hessian, force, algebra, is_faithful = derivatives
    x, y, eps = jnp.abs(at.x), at.multipliers, problem.eps
    of_j, of_h = jacobian.map(jnp.abs), hessian.map(jnp.abs)
    slopes = jnp.abs(gradient) + of_j.transposed_times(jnp.abs(y))
    terms = slopes + of_h.times(x)
    # A variable near zero gets the length over which it would matter as much as the others do.
    height = jnp.mean(terms * x) + floor
    reach = height / (slopes + jnp.sqrt(height) * jnp.sqrt(of_h.diagonal()))
    sizes = jnp.maximum(x, jnp.where(reach > 0, jnp.minimum(reach, widest), widest))
    violations = problem.limits.split(x.size)[1].violations(at.values)
    rows = nonzero(jnp.maximum(of_j.times(sizes) + jnp.abs(at.values), violations))
    jacobian, curvatures = jacobian.scaled(1 / rows, sizes), of_h.times(sizes) * sizes
    # The second term ends the approach to an answer of exactly zero.
    own = x / sizes + eps
    of_rows = jacobian.map(jnp.abs).times(own) + jnp.abs(at.values) / rows
    return Model(
        at=at,
        units=jnp.concatenate([sizes, rows]),
        gradient=gradient * sizes,
        jacobian=jacobian,
        curvatures=curvatures,
        stretch=hessian.times(at.x) * sizes,
        algebra=algebra,
        is_faithful=is_faithful,
        pull=jnp.concatenate([(gradient + force) * sizes, -y * rows]),
        terms=terms * sizes,
        weights=slopes * sizes + curvatures,
        rounding=eps * jnp.concatenate([own, of_rows]),
    )


def candidate(model: Model, floor: Array) -> Candidate:
    return Candidate(model.at, model.units, nonzero(jnp.max(model.weights) + floor))


def violation(problem: Problem, model: Model) -> Array:
    """The largest, in its unit. One that noise may explain, or `ctol` allows, counts as zero."""
    n, eps = model.n, problem.eps
    violations = problem.limits.split(n)[1].violations(model.at.values)
    allowed = (min(eps**0.5, 1e-5) * model.rounding[n:] / eps + eps) * model.units[n:]
    if problem.ctol is not None:
        allowed = jnp.maximum(allowed, problem.ctol)
    return largest(jnp.where(violations <= allowed, 0, violations / model.units[n:]))
