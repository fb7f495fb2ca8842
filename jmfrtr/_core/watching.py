"""Hand a finished iteration to the history and the callback."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import either
from jmfrtr._plumbing.vectors import Tree, with_row
from jmfrtr._problem.problem import Problem


class Shown(NamedTuple):
    """What a progress bar reads of a state."""

    nit: Array
    info: Any
    is_running: Array


def empty_history(problem: Problem, info: Tree) -> Tree | None:
    def unused_rows(entry: Array) -> Array:
        is_float = jnp.issubdtype(entry.dtype, jnp.floating)
        return jnp.full(problem.history, jnp.nan if is_float else 0, entry.dtype)

    return jax.tree.map(unused_rows, info) if problem.history else None


def publish(
    problem: Problem, history: Tree, nit: Array, x: Array, info: Any, iterated: Array
) -> tuple[Tree, Array]:
    """The new history, and whether the callback asks to stop."""
    if history is not None:
        keeps = iterated & (nit <= problem.history)
        history = jax.tree.map(lambda rows, new: with_row(rows, nit - 1, new, keeps), history, info)
    no = jnp.bool_(False)
    if (callback := problem.callback) is None:
        return history, no
    return history, either(iterated, lambda: callback(x, info), lambda: no, no)
