"""The one evaluation of a pass: f and c at a point, with products by their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._constrained.penalty import Penalty
from jmfrtr._constrained.task import Task
from jmfrtr._plumbing.loops import vary
from jmfrtr._plumbing.vectors import dot, matmul
from jmfrtr._problem.models import Model
from jmfrtr._problem.objective import known
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import make_problem

MAX_FORMED = 128  # variables; up to here a step makes more products than B has columns
MAX_JACOBIAN = 2**22  # entries


class Iterate(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any
    values: Array  # c
    multipliers: Array
    gradient: Array  # ∇f + Jᵀy


class Local(NamedTuple):
    """B is the Hessian of f plus a penalty, and J the Jacobian of c."""

    iterate: Iterate
    product: Callable[[Array, Array], tuple[Array, Array]]  # (v, w) ↦ (Bv + Jᵀw, Jv)
    matrices: tuple[Array, Array] | None  # B and J, of a small problem

    def times(self, v: Array) -> tuple[Array, Array]:
        """Bv and Jv."""
        if self.matrices is None:
            return self.product(v, jnp.zeros_like(self.iterate.values))
        return matmul(self.matrices[0], v), matmul(self.matrices[1], v)


def forms_matrices(task: Task) -> bool:
    n, m = task.problem.layout.size, known(task.layout.size)
    return n <= MAX_FORMED and n * m <= MAX_JACOBIAN


def evaluate(task: Task, x: Array, penalty: Penalty, counts_f: Array, size: Array) -> Local:
    """`size` is the typical size of a variable. The matrices are left to `with_matrices`."""
    objective = task.problem.fast_model(size, x)
    coupled = _coupled_model(task, x, penalty, size)
    pull, values = coupled.gradient[: x.size], coupled.aux
    multipliers = penalty.slopes(values)
    # A constraint that does not pull needs no gradient, which ‖x‖ lacks at 0.
    pull = jnp.where(jnp.any(multipliers != 0), pull, 0)
    gradient = jnp.where(counts_f, objective.gradient, 0) + pull

    def product(v: Array, w: Array) -> tuple[Array, Array]:
        both = coupled.product(jnp.concatenate([v, w]))
        image, change = jnp.split(jnp.where(jnp.isfinite(both), both, 0), [x.size])
        return jnp.where(counts_f, objective.product(v), 0) + image, change

    iterate = Iterate(
        x, objective.value, objective.gradient, objective.aux, values, multipliers, gradient
    )
    return Local(iterate, product, None)


def with_matrices(task: Task, local: Local) -> Local:
    x = local.iterate.x
    if not forms_matrices(task):
        return local
    identity = vary(jnp.eye(x.size, dtype=x.dtype), task.problem.axes)
    hessian, columns = jax.tree.map(
        lambda matrix: jnp.where(jnp.isfinite(matrix), matrix, 0), lax.map(local.times, identity)
    )
    return local._replace(matrices=(hessian, columns.T))


def _coupled_model(task: Task, x: Array, penalty: Penalty, size: Array) -> Model:
    """Of penalty(c(x)) + uᵀc(x) at u = 0. Its Hessian in (x, u) holds J and Jᵀ too, in any mode."""

    def coupled(variables: tuple[Array, Array]) -> tuple[Array, Array]:
        values = task.constraints(variables[0])
        return penalty.value(values) + dot(variables[1], values), values

    box, u = task.problem.box, jnp.zeros_like(penalty.multipliers)
    bounds = box and ([box.lower, -jnp.inf], [box.upper, jnp.inf])
    options = Options(hessian=task.hessian, bounds=bounds)
    problem = make_problem(coupled, (x, u), options, subject="A constraint")
    return problem.fast_model(size, jnp.concatenate([x, u]))
