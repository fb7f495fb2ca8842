"""The one evaluation of a pass."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained.augmented.penalty import Penalty
from jmfrtr._constrained.evaluation import Iterate, coupled_model, finite
from jmfrtr._constrained.task import Task


class Local(NamedTuple):
    """B is the Hessian of f plus a penalty, and J the Jacobian of c."""

    iterate: Iterate
    product: Callable[[Array, Array], tuple[Array, Array]]  # (v, w) ↦ (Bv + Jᵀw, Jv)

    def times(self, v: Array) -> tuple[Array, Array]:
        """Bv and Jv."""
        return self.product(v, jnp.zeros_like(self.iterate.values))


def evaluate(task: Task, x: Array, penalty: Penalty, counts_f: Array, size: Array) -> Local:
    """`size` is the typical size of a variable."""
    objective = task.problem.fast_model(size, x)
    coupled = coupled_model(task, x, penalty.value, size)
    pull, values = coupled.gradient[: x.size], coupled.aux
    multipliers = penalty.slopes(values)
    # A constraint that does not pull needs no gradient, which ‖x‖ lacks at 0.
    pull = jnp.where(jnp.any(multipliers != 0), pull, 0)
    gradient = jnp.where(counts_f, objective.gradient, 0) + pull

    def product(v: Array, w: Array) -> tuple[Array, Array]:
        image, change = jnp.split(finite(coupled.product(jnp.concatenate([v, w]))), [x.size])
        return jnp.where(counts_f, objective.product(v), 0) + image, change

    iterate = Iterate(
        x, objective.value, objective.gradient, objective.aux, values, multipliers, gradient
    )
    return Local(iterate, product)
