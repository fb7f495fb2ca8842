"""What is kept of a constrained run, and its derivatives.

A solution (x, y) is a stationary point of the Lagrangian of the active constraints. So the rule for
a minimizer within bounds serves, with the multipliers of the other constraints held at zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jmfrtr._algebra.searches import solved_twice
from jmfrtr._constrained.evaluation import Iterate
from jmfrtr._constrained.minres import minres
from jmfrtr._constrained.task import Task
from jmfrtr._core import run
from jmfrtr._core.state import Point
from jmfrtr._jaxprs import trace
from jmfrtr._plumbing.vectors import (
    LinearMap,
    dot,
    epsilon,
    frozen,
    largest,
    nonzero,
    norm,
    power_of_two,
)
from jmfrtr._problem.bounds import Box
from jmfrtr._result import Result, Status
from jmfrtr._sensitivity.conjugate_residuals import most_products
from jmfrtr._sensitivity.implicit import Care, gradient_with_derivatives, stationary_point
from jmfrtr._sparse import indefinite
from jmfrtr._sparse.sparsity import Sparsity

MAX_ERROR = 1e-3  # of a derivative by MINRES, as a share of it


class Candidate(NamedTuple):
    """A point that a run may end at."""

    at: Iterate
    units: Array  # of x and of c
    height: Array  # how much the Lagrangian changes over them


class Outcome(NamedTuple):
    point: Candidate
    run: run.Outcome

    @property
    def status(self) -> Array:
        return self.run.status

    @property
    def fun(self) -> Array:
        return self.run.fun


def outcome(
    point: Candidate, status: Array, nit: Array, nfev: Array, nhev: Array, history: Any
) -> Outcome:
    widest = jnp.argmax(jnp.abs(point.at.x)).astype(jnp.int32)
    runaway = jnp.where(status == int(Status.UNBOUNDED), widest, -1)
    counts = status, nit, nfev, nhev
    return Outcome(point, run.Outcome(Point(*point.at[:4]), *counts, history, runaway))


def as_result(task: Task, end: Outcome) -> Result:
    problem = task.problem
    point, multipliers = _with_derivatives(task, end)
    result = run.as_result(end.run._replace(point=point), problem.layout, problem.mode_index)
    return dataclasses.replace(
        result,
        violation=frozen(largest(task.violations(end.point.at.values))),
        multipliers=task.layout.unflatten(multipliers),
    )


def _with_derivatives(task: Task, end: Outcome) -> tuple[Point, Array]:
    """In the variables z = (x, y) / units, in which the KKT matrix is balanced."""
    (at, sizes, height), problem, n = frozen(end.point), task.problem, end.point.at.x.size
    (lower, upper), rows = task.limits, sizes[n:]
    if problem.method.light:
        # At a capped run's point, a barrier may still pull from limits that are far away.
        room = jnp.minimum(at.values - lower, upper - at.values)
        is_slack = (room / rows > jnp.abs(at.multipliers) * rows / height) & (
            end.status == int(Status.MAXITER)
        )
        at = at._replace(multipliers=jnp.where(is_slack, 0, at.multipliers))
    is_active = (at.multipliers != 0) | frozen(lower == upper)
    units = power_of_two(jnp.concatenate([sizes[:n], height / rows]))

    def misses(values: Array) -> Array:
        return jnp.where(is_active, values - jnp.where(at.multipliers > 0, upper, lower), 0)

    def lagrangian(z: Array) -> tuple[Array, Any]:
        x, y = jnp.split(z * units, [n])
        fun, aux = problem.objective(x)
        r = misses(task.constraints(x))
        # The square moves no solution, and gives every variable a curvature to be scaled by. But it
        # would add entries to a sparse matrix.
        weighted = y + 0.5 * (height / rows) * (r / rows) if problem.sparsity is None else y
        return fun + dot(weighted, r).astype(fun.dtype), aux

    room = jnp.where(is_active, jnp.inf, jnp.zeros_like(at.multipliers))
    box = problem.box or Box(jnp.full_like(at.x, -jnp.inf), jnp.full_like(at.x, jnp.inf))
    sides = (box.lower, -room), (box.upper, room)
    z = jnp.concatenate([at.x, at.multipliers]) / units
    gradient = units * jnp.concatenate([at.gradient, frozen(misses(at.values))])
    z, fun, _, aux = stationary_point(
        Point(z, at.fun, gradient, at.aux),
        problem.has_derivative(end.status),
        trace(lagrangian, z),
        Box(*(jnp.concatenate(side) / units for side in sides)),
        Partial(_solve_indefinite, problem.sparsity),
        Care.NEVER if problem.method.light else Care.ALWAYS,
    )
    x, y = jnp.split(z * units, [n])
    return Point(x, fun, gradient_with_derivatives(problem.objective, x, at.jac), aux), y


def _solve_indefinite(
    sparsity: Sparsity | None,
    product: LinearMap,
    _: Any,
    point: Array,
    gradient: Array,
    b: Array,
    sample: Any = None,
) -> Array:
    """x with Ax = b, or NaN unless a second solve, for the true residual, hardly changes it."""
    size = nonzero(norm(product(b / nonzero(norm(b)))))
    factored = None if sparsity is None else indefinite.solver(sparsity, product, b)

    def solve(r: Array) -> Array:
        change = jnp.zeros_like(b) if factored is None else factored(r)
        r = r if factored is None else r - product(change)
        tolerance = jnp.minimum(epsilon(b) ** 0.75 * norm(b) / nonzero(norm(r)), 0.1)
        if factored is not None:  # MINRES makes up for entries that the pattern misses
            r = jnp.where(norm(r) <= epsilon(b) ** 0.5 * norm(b), 0, r)
        return (
            change + minres(lambda v: product(v) / size, r, tolerance, most_products(b))[0] / size
        )

    x, residual, changes = solved_twice(product, solve, b, norm)
    is_reached = norm(residual) <= epsilon(b) ** 0.5 * norm(b)
    return jnp.where(is_reached & (changes[1] <= MAX_ERROR * norm(x)), x, jnp.nan)
