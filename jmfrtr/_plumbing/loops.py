"""Loops that stay cheap under `vmap` and well typed under `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._plumbing.hints import in_few_kernels, is_shaped_for_cpu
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


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes of an enclosing `shard_map` along which any leaf differs."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: Tree, axes: frozenset[Any]) -> Tree:
    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def vary_like(arrays: list[Any], types: list[Any]) -> list[Any]:
    """The operands of a jaxpr, made to differ between devices as those it was traced with did."""
    return [vary(a, t.manual_axis_type.varying) for a, t in zip(arrays, types, strict=True)]


def while_loop(condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, with constants in the carry marked as varying like the rest of it."""
    axes = varying_axes(start)

    def step(carry: Tree) -> Tree:
        return in_few_kernels(lambda carry: vary(body(carry), axes), carry, is_body=True)

    return lax.while_loop(condition, step, vary(start, axes))


def by_platform(
    on_cpu: Callable[[Tree], Tree], otherwise: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """Whichever suits the platform that the program is lowered for."""
    if is_shaped_for_cpu():
        return on_cpu(start)
    start = vary(start, varying_axes(start))
    return lax.platform_dependent(start, cpu=on_cpu, default=otherwise)


def only_if(needed: Array, work: Callable[[], Tree], idle: Tree) -> Tree:
    """`work()`, or on a CPU `idle` if no lane needs it. Where it is not needed, either must do.

    An accelerator always does the work, since the test would wait for a copy to the host.
    """
    axes = varying_axes((needed, idle))
    return lax.cond(
        over_lanes(by_platform(lambda needed: needed, lambda needed: needed | True, needed)),
        lambda: in_few_kernels(lambda: vary(work(), axes), is_body=True),
        lambda: vary(idle, axes),
    )


def either(test: Array, first: Callable[[], Tree], second: Callable[[], Tree], like: Tree) -> Tree:
    """`lax.cond` for a test that may differ between lanes. `like` has the type of the result."""
    if not varying_axes(test):
        return lax.cond(test, first, second)
    # JAX cannot batch a test that differs between devices if a branch reads an array that does not.
    result = lax.cond(over_lanes(test), first, lambda: vary(like, varying_axes(test)))
    return lax.cond(over_lanes(~test), lambda: select(test, result, second()), lambda: result)
