"""f and c at a point, with products by their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.task import Task
from jmfrtr._plumbing.vectors import dot
from jmfrtr._problem.call import Call
from jmfrtr._problem.models import Model
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import make_problem
from jmfrtr._tracing.variables import Layout


class Iterate(NamedTuple):
    x: Array
    fun: Array
    jac: Array
    aux: Any
    values: Array  # c
    multipliers: Array  # y
    gradient: Array  # ∇f + Jᵀy


def finite(array: Array) -> Array:
    """With zero for a derivative that does not exist, as that of ‖x‖ at 0."""
    return jnp.where(jnp.isfinite(array), array, 0)


def coupled_model(task: Task, x: Array, term: Callable[[Array], Array], size: Array) -> Model:
    """Of term(c(x)) + uᵀc(x) at u = 0, with c as its aux. `size` is that of a typical variable.

    Its Hessian in (x, u) holds J and Jᵀ too, so one product gives all three, in any mode.
    """

    def coupled(variables: tuple[Array, Array]) -> tuple[Array, Array]:
        values = task.constraints(variables[0])
        return term(values) + dot(variables[1], values), values

    box, u = task.problem.box, jnp.zeros_like(task.limits.lower)
    bounds = box and ([box.lower, -jnp.inf], [box.upper, jnp.inf])
    options = Options(hessian=task.hessian, bounds=bounds)
    problem = make_problem(Call(coupled, Layout((x, u)), options), (x, u), "A constraint")
    return problem.fast_model(size, jnp.concatenate([x, u]))
