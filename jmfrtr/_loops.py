"""Loops and branches that stay cheap under `vmap` and well typed under `shard_map`.

The methods reach the compiler only through these.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._jaxprs import in_few_kernels, is_shaped_for_cpu
from jmfrtr._plumbing.sharding import vary, varying_axes
from jmfrtr._plumbing.vectors import Tree, select


@jax.custom_batching.custom_vmap
def over_lanes(value: Array) -> Array:
    """The largest `value` among the lanes of every enclosing `vmap`; without one, `value`.

    A loop that tests this keeps one counter for all lanes. It then indexes by slices, not gathers,
    and JAX does not select between whole carries. Its body must leave finished lanes unharmed.
    """
    return value


@over_lanes.def_vmap
def _over_lanes_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        value = jnp.max(value, axis=0) if size else jnp.zeros(value.shape[1:], value.dtype)
    return over_lanes(value), False


@jax.custom_batching.custom_vmap
def in_lane(live: Array) -> Array:
    """`live`, in a loop that runs while `over_lanes(live)`.

    Without `vmap` that is simply true, so what it masks compiles to nothing.
    """
    return vary(jnp.bool_(True), varying_axes(live))


@in_lane.def_vmap
def _in_lane_rule(size: int, batched: list[bool], live: Array) -> tuple[Array, bool]:
    return live if batched[0] else in_lane(live), batched[0]


def in_blocks_under_vmap(
    function: Callable[[list[Any]], Tree], block: int
) -> Callable[[list[Any]], Tree]:
    """The same function, whose working memory under `vmap` is that of `block` members."""
    blocked = jax.custom_batching.custom_vmap(function)

    @blocked.def_vmap
    def in_blocks(size: int, batched: list[Any], arrays: list[Any]) -> tuple[Tree, Any]:
        def member(index: Array) -> Tree:
            pairs = zip(arrays, batched[0], strict=True)
            return function([array[index] if has_rows else array for array, has_rows in pairs])

        indices = jnp.arange(size)
        is_long = isinstance(size, int) and size > block
        results = (
            lax.map(member, indices, batch_size=block) if is_long else jax.vmap(member)(indices)
        )
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` has no transpose, so derivatives take the plain function.
    differentiable = jax.custom_jvp(lambda arrays: blocked(arrays))
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


def while_loop(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, with constants in the carry marked as varying like the rest of it."""
    axes = varying_axes(start)

    def step(carry: Tree) -> Tree:
        return in_few_kernels(lambda carry: vary(body(carry), axes), carry, is_body=True)

    return lax.while_loop(condition, step, vary(start, axes))


def repeat(count: int, body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """The same, for a number of trips that is known."""
    return lax.fori_loop(0, count, lambda _, carry: body(carry), vary(start, varying_axes(start)))


def by_platform(
    on_cpu: Callable[[Tree], Tree], otherwise: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """Whichever suits the platform that the program is lowered for."""
    if is_shaped_for_cpu():
        return on_cpu(start)
    start = vary(start, varying_axes(start))
    return lax.platform_dependent(start, cpu=on_cpu, default=otherwise)


def if_any_lane(needed: Array, work: Callable[[], Tree], idle: Tree) -> Tree:
    """`work()`, or `idle` if no lane needs it. The work must mask its effects on other lanes."""
    axes = varying_axes((needed, idle))
    return lax.cond(
        over_lanes(needed),
        lambda: in_few_kernels(lambda: vary(work(), axes), is_body=True),
        lambda: vary(idle, axes),
    )


def only_if(needed: Array, work: Callable[[], Tree], idle: Tree) -> Tree:
    """The same on a CPU, for work so small that either result must do where it is not needed.

    An accelerator always does the work, since the test would wait for a copy to the host.
    """
    needed = by_platform(lambda needed: needed, lambda needed: needed | True, needed)
    return if_any_lane(needed, work, idle)


def either(test: Array, first: Callable[[], Tree], second: Callable[[], Tree], like: Tree) -> Tree:
    """`lax.cond` for a test that may differ between lanes. `like` has the type of the result."""
    if not (axes := varying_axes(test)):
        return lax.cond(test, first, second)
    # JAX cannot batch a test that differs between devices if a branch reads an array that does not.
    result = lax.cond(over_lanes(test), lambda: vary(first(), axes), lambda: vary(like, axes))
    return lax.cond(over_lanes(~test), lambda: select(test, result, second()), lambda: result)
