"""The problem as this method sees it.

Every constraint has a slack s, so the unknowns are v = (x, s), with c(x) = s and limits on v alone.
The slack of an equality is fixed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.products import matmul
from jmfrtr._constrained.evaluation import Iterate, coupled_model, finite
from jmfrtr._constrained.interior.dense import dense_solver
from jmfrtr._constrained.interior.kkt import Algebra
from jmfrtr._constrained.interior.matrices import Dense, Matrix
from jmfrtr._constrained.interior.sparse import sparse_matrices
from jmfrtr._constrained.task import Task
from jmfrtr._plumbing.vectors import dot, epsilon, largest, typical_size, unit_vectors
from jmfrtr._problem.models import forward_over_reverse
from jmfrtr._problem.objective import half_squared_norm


class Limits(NamedTuple):
    """An array with two rows has one for the lower limits and one for the upper."""

    lower: Array
    upper: Array
    is_fixed: Array  # where rounding leaves no room between them
    has_barrier: Array

    def split(self, n: int) -> tuple["Limits", "Limits"]:
        """Those of x, and those of s."""
        return Limits(*(a[..., :n] for a in self)), Limits(*(a[..., n:] for a in self))

    def gaps(self, v: Array, absent: float = 1.0) -> Array:
        """The distances to the limits that have a barrier."""
        return jnp.where(self.has_barrier, jnp.stack([v - self.lower, self.upper - v]), absent)

    def room(self, v: Array) -> Array:
        """The distance to the nearer of them."""
        return jnp.minimum(*self.gaps(v, jnp.inf))

    def project(self, v: Array) -> Array:
        return jnp.clip(v, self.lower, self.upper)

    def violations(self, v: Array) -> Array:
        return jnp.abs(v - self.project(v))


def make_limits(lower: Array, upper: Array) -> Limits:
    is_fixed = upper - lower < 16 * epsilon(lower) * jnp.abs(lower) + jnp.finfo(lower.dtype).tiny
    return Limits(lower, upper, is_fixed, jnp.isfinite(jnp.stack([lower, upper])) & ~is_fixed[None])


class Derivatives(NamedTuple):
    at: Iterate
    gradient: Array  # of f, or zero where it is not finite or f does not count
    jacobian: Matrix
    hessian: Matrix  # of the Lagrangian
    force: Array  # Jᵀy
    algebra: Algebra
    is_faithful: Array  # no entry of J or H is missing


class Problem(NamedTuple):
    # x ↦ the nearest point that the variables' dtypes can hold, and f and c there.
    values: Callable[[Array], tuple[Array, Array, Array]]
    # Of x, y, whether f counts, and the sizes of the variables.
    derivatives: Callable[[Array, Array, Array, Array], Derivatives]
    limits: Limits  # of v
    gtol: Array | None
    ctol: Array | None
    eps: float  # of the coarsest dtype among x, f and c
    room: Callable[[Array, Array], Any]  # of `nfev` and `nit`: the evaluations that are left


def products_in_a_pass(task: Task) -> int:
    sparsity = task.problem.sparsity
    return task.problem.layout.size if sparsity is None else sparsity.colours


def make_interior_problem(task: Task) -> Problem:
    problem, n = task.problem, task.problem.layout.size

    def values(x: Array) -> tuple[Array, Array, Array]:
        x = problem.feasible(x)
        return x, problem.objective(x)[0], task.constraints(x)

    def derivatives(x: Array, y: Array, counts_f: Array, sizes: Array) -> Derivatives:
        x, size = problem.feasible(x), typical_size(largest(sizes))
        if problem.residuals is None:
            objective = problem.fast_model(size, x)
        else:  # the last steps have no line search, and Gauss and Newton's may not converge
            objective = forward_over_reverse(half_squared_norm(problem.residuals), x)
        coupled = coupled_model(task, x, lambda c: dot(y, c), size)

        def product(v: Array) -> Array:
            """With [[H, Jᵀ], [J, 0]]."""
            of_f = jnp.where(counts_f, finite(objective.product(v[:n])), 0)
            return finite(coupled.product(v)) + jnp.pad(of_f, (0, y.size))

        if problem.sparsity is None:
            identity = unit_vectors(jnp.append(x, y), n)
            top, columns = jnp.split(lax.map(product, identity), [n], axis=1)
            top, force = 0.5 * top + 0.5 * top.T, matmul(columns, y)
            algebra = functools.partial(dense_solver, top, columns.T)
            matrices: Any = Dense(columns.T), Dense(top), force, algebra, jnp.bool_(True)
        else:
            force = finite(coupled.gradient[:n])
            # With no share in y, the rows of H and those of J are each checked by their own terms.
            scale = jnp.append(jnp.where(sizes > 0, sizes, size), jnp.zeros_like(y))
            jacobian, hessian, *rest = sparse_matrices(problem.sparsity, product, scale)
            matrices = jacobian, hessian, force, *rest
        fun, jac, aux = objective[:3]
        at = Iterate(x, fun, jac, aux, coupled.aux, y, jac + force)
        return Derivatives(at, jnp.where(counts_f, finite(jac), 0), *matrices)

    def room(nfev: Array, nit: Array) -> Any:
        return problem.room(nfev, (nit + 1) * products_in_a_pass(task))

    everywhere = jnp.full(n, jnp.inf, problem.layout.dtype)
    box = problem.box or (-everywhere, everywhere)
    limits = make_limits(*(jnp.concatenate(side) for side in zip(box, task.limits, strict=True)))
    dtypes = (*problem.layout.dtypes, *task.layout.dtypes, problem.objective.output[0].dtype)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    return Problem(values, derivatives, limits, problem.gtol, task.ctol, eps, room)
