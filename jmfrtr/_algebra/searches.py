"""Short loops around a product, a solve or a factorization."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, Tree


def largest_samples(sample: Callable[[Array], Tree], count: Array | int, zeros: Tree) -> Tree:
    """The largest size of each entry of `sample(k)`, for k below `count`. A NaN is passed over.

    If the samples are products with random vectors, these estimate the sizes of the matrix's rows.
    """

    def add(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        k, sizes = carry
        return k + 1, jax.tree.map(lambda a, b: jnp.fmax(a, jnp.abs(b)), sizes, sample(k))

    return while_loop(lambda carry: carry[0] < count, add, (jnp.int32(0), zeros))[1]


def solved_twice(
    product: LinearMap, solve: LinearMap, b: Array, size: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """x after one refinement, its residual, and the `size` of what each of the two solves added."""

    def improve(x: Array, _: None) -> tuple[Array, Array]:
        change = solve(b - product(x))
        return x + change, size(change)

    x, changes = lax.scan(improve, jnp.zeros_like(b), length=2)
    return x, b - product(x), changes


def first_shift_that_serves(
    attempt: Callable[[Tree], tuple[Any, Array]],
    larger: Callable[[Tree], Tree],
    first: Tree,
    blank: Any,
    wanted: Array,
) -> tuple[Tree, Any]:
    """The shift and its factors. `attempt(shift)` gives factors, and whether to keep them."""

    def next_attempt(carry: tuple[Tree, Tree, Any, Array]) -> tuple[Tree, Tree, Any, Array]:
        shift = carry[1]
        factors, serves = attempt(shift)
        return shift, larger(shift), factors, ~serves

    shift, _, factors, _ = while_loop(lambda c: c[3], next_attempt, (first, first, blank, wanted))
    return shift, factors
