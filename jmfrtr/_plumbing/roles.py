"""Which numbers in another library's pytree are settings or bookkeeping, and not variables."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp


def _class(module: str, name: str) -> Any:
    """For `isinstance`. If the library has not been imported, nothing is of its classes."""
    return getattr(sys.modules.get(module), name, ())


def _is_layer_field(module: Any, name: str) -> bool:
    layers = (kind for kind in type(module).__mro__ if kind.__module__.startswith("equinox.nn"))
    return any(field.name == name for kind in layers for field in dataclasses.fields(kind))


def _is_setting(leaf: Any, owner: Any, path: tuple[Any, ...]) -> bool:
    is_python = type(leaf) in (float, complex) or isinstance(leaf, int)
    if not (is_python or hasattr(leaf, "dtype")):
        return False
    is_whole = isinstance(leaf, int) if is_python else not jnp.issubdtype(leaf.dtype, jnp.inexact)
    if not isinstance(owner, _class("equinox", "Module")):
        return is_whole and not isinstance(owner, _class("flax.nnx", "Param"))
    if _is_layer_field(owner, getattr(path[0], "name", "")):
        return is_python or is_whole
    # A size or a switch, or the raw data of a random key.
    return is_whole and (is_python or leaf.dtype == jnp.uint32)


def are_settings(tree: Any) -> list[bool]:
    """For each leaf, judged by the innermost module, `nnx` variable or sparse matrix around it."""
    owners = (
        _class("equinox", "Module"),
        _class("flax.nnx", "Module"),
        _class("flax.nnx", "Variable"),
        _class("jax.experimental.sparse", "JAXSparse"),
    )

    def within(owner: Any) -> Iterator[bool]:
        def is_inner(node: Any) -> bool:
            return node is not owner and isinstance(node, owners)

        for path, node in jax.tree.leaves_with_path(owner, is_inner):
            yield from within(node) if is_inner(node) else [_is_setting(node, owner, path)]

    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, owners))
    return [s for node in nodes for s in (within(node) if isinstance(node, owners) else [False])]
