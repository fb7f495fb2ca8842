"""Which numbers in a pytree are settings, bookkeeping or frozen, and not variables."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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


def are_trained(tree: Any, trainable: Any, name: str) -> list[bool]:
    """For each leaf, by the option `trainable`. `name` is that of the tree."""
    if trainable is None:
        return _are_parameters(tree)
    flags = jax.tree.leaves(trainable)
    if all(_is_flag(flag) for flag in flags):
        try:
            return list(map(bool, jax.tree.leaves(jax.tree.broadcast(trainable, tree))))
        except ValueError as error:
            raise ValueError(f"`trainable` must be a pytree prefix of `{name}`. {error}") from None
    holders = _holders(tree)
    is_model = any(isinstance(node, _class("flax.nnx", "Variable")) for node in holders)
    if not is_model or any(hasattr(flag, "dtype") for flag in flags):
        raise TypeError(
            "`trainable` must hold a Python True or False for each part of "
            f"`{name}`, or for an NNX model be one of Flax's filters; got {trainable!r}. To fix "
            "single entries of an array, give them equal `bounds`."
        )
    nnx = sys.modules["flax.nnx"]
    selects = nnx.filterlib.to_predicate(trainable)
    chosen = {id(node) for path, node in nnx.iter_graph(tree) if selects(path, node)}
    return [id(node) in chosen for node in holders for _ in jax.tree.leaves(node)]


def _is_flag(leaf: Any) -> bool:
    is_concrete = hasattr(leaf, "dtype") and not isinstance(leaf, jax.core.Tracer | type)
    return isinstance(leaf, bool) or (is_concrete and leaf.dtype == bool and np.ndim(leaf) == 0)


def _holders(tree: Any) -> list[Any]:
    """The leaves, with each `nnx` variable in the place of its own."""
    return jax.tree.leaves(tree, lambda node: isinstance(node, _class("flax.nnx", "Variable")))


def _are_parameters(tree: Any) -> list[bool]:
    """In an NNX model that has `Param`s, only those are, as for `nnx.grad`."""
    module, variable, param = (_class("flax.nnx", name) for name in ("Module", "Variable", "Param"))

    # A counter is a variable only if it was made a float, to open a state of release 0.1.0.
    counter = _class("flax.nnx", "RngCount")

    def has_params(node: Any) -> bool:
        return any(isinstance(holder, param) for holder in _holders(node))

    flags, anywhere = [], has_params(tree)
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, (module, variable))):
        is_picky = has_params(node) or (anywhere and isinstance(node, variable))
        for holder in _holders(node):
            flags += [not is_picky or isinstance(holder, (param, counter))] * len(
                jax.tree.leaves(holder)
            )
    return flags
