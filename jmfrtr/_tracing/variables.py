"""From the user's pytree to one real vector, and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmfrtr._plumbing.partition import is_traced
from jmfrtr._plumbing.roles import are_settings, are_trained
from jmfrtr._plumbing.sharding import abstract
from jmfrtr._plumbing.vectors import LinearMap


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, int | float | complex):
        return True
    return is_traced(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Verbatim:
    """A leaf that is not an array, hidden from JAX."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Verbatim) and is_same(other.value, self.value)


def is_same(a: Any, b: Any) -> bool:
    """Whether two leaves that JAX does not trace can stand for each other."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b)
    try:
        return bool(a == b)
    except (TypeError, ValueError):  # it compares entry by entry
        return False


def hide_static(tree: Any, is_static: Callable[[Any], bool]) -> Any:
    """Make a pytree fit to cross `jit` or a loop. `reveal_static` undoes it."""
    return jax.tree.map(lambda leaf: _Verbatim(leaf) if is_static(leaf) else leaf, tree)


def _map_hidden(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: function(leaf.value) if isinstance(leaf, _Verbatim) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, _Verbatim),
    )


def reveal_static(tree: Any) -> Any:
    return _map_hidden(lambda value: value, tree)


def replace_static(tree: Any, function: Callable[[Any], Any]) -> Any:
    """Map the hidden leaves, which stay hidden."""
    return _map_hidden(lambda value: _Verbatim(function(value)), tree)


def split_variables(
    x: Any, name: str, trainable: Any = True, *, batched: bool = False
) -> tuple[Any, Any]:
    """`split_numbers`, for as many as a solver can take. `batched` leaves have an extra axis."""
    numbers, others = split_numbers(x, name, trainable)
    for shape in map(np.shape, jax.tree.leaves(numbers)):
        if any(map(jax.export.is_symbolic_dim, shape[batched:])):
            raise TypeError(
                f"`{name}` has a leaf of the symbolic shape {shape}. The number of variables must "
                "be fixed in an export; only the sizes of data and of batches may be symbolic."
            )
    return numbers, others


def split_numbers(x: Any, name: str, trainable: Any = True) -> tuple[Any, Any]:
    """The numbers of x, and the other leaves or None. Each has None in the other's places."""
    leaves, structure = jax.tree.flatten(x)
    roles = zip(leaves, are_settings(x), are_trained(x, trainable, name), strict=True)
    numeric = [_is_number(leaf) and is_trained and not fixed for leaf, fixed, is_trained in roles]
    pairs = list(zip(leaves, numeric, strict=True))
    if not any(is_number and getattr(leaf, "size", 1) != 0 for leaf, is_number in pairs):
        if trainable is not None and trainable is not True:
            raise ValueError(f"`trainable` leaves no number of `{name}` to train.")
        raise ValueError(
            f"`{name}` has no number in it. Pass an array, or a pytree with at least one "
            f"non-empty array or Python number; got {x!r}."
        )
    numbers = jax.tree.unflatten(
        structure,
        (
            (float(leaf) if isinstance(leaf, int) else leaf) if is_number else None
            for leaf, is_number in pairs
        ),
    )
    if all(numeric):
        return numbers, None
    others = jax.tree.unflatten(
        structure, (None if is_number else leaf for leaf, is_number in pairs)
    )
    return numbers, hide_static(
        others, lambda leaf: not is_traced(leaf) or type(leaf) in (float, complex)
    )


def join_variables(numbers: Any, others: Any) -> Any:
    if others is None:
        return numbers
    return jax.tree.map(
        lambda number, other: other if number is None else number,
        numbers,
        reveal_static(others),
        is_leaf=_is_none,
    )


def as_floats(numbers: Any) -> Any:
    """Strongly typed arrays, with integers and booleans promoted to JAX's default float."""

    def promote(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return lax.convert_element_type(leaf, leaf.dtype if inexact else jnp.result_type(float))

    return jax.tree.map(promote, numbers)


def widest_dtype(arrays: Any) -> np.dtype:
    widest = max(jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(arrays) if leaf.size != 0)
    return np.dtype(np.float64 if widest == 64 else np.float32)


def like_variables(image: Any, v: Any, name: str) -> list[Any]:
    """The numbers that the user's map `name` made of v, checked."""
    leaves = [leaf for leaf in jax.tree.leaves(image) if _is_number(leaf)]
    shapes, wanted = ([jnp.shape(leaf) for leaf in each] for each in (leaves, jax.tree.leaves(v)))
    if shapes != wanted:
        raise ValueError(
            f"`{name}` must return a pytree shaped like its input v, with leaves of shapes "
            f"{wanted}; it returned shapes {shapes}."
        )
    return leaves


def variable_name(numbers: Any, index: int) -> str:
    """The subscripts that lead to an entry of the flat vector, such as `['w'][2, 0]`."""
    paths = (path for path, _ in jax.tree.leaves_with_path(numbers))
    layout = Layout(numbers)
    for path, shape, size in zip(paths, layout.shapes, layout.sizes, strict=True):
        if index < size:
            position = [int(i) for i in np.unravel_index(index % math.prod(shape), shape)]
            return jax.tree_util.keystr(path) + (str(position) if shape else "")
        index -= size
    raise IndexError(index)


def _joined(parts: list[Array]) -> Array:
    """Without the empty parts: XLA's import can fail on a slice of one, and then loses LAPACK."""
    return jnp.concatenate([part for part in parts if part.size] or parts[:1])


def types_of(numbers: Any) -> Any:
    """Those of `as_floats(numbers)`, which a function of these variables is called with."""

    def floating(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        dtype = kind.dtype if jnp.issubdtype(kind.dtype, jnp.inexact) else jnp.result_type(float)
        return abstract(kind.update(dtype=dtype, weak_type=False))

    return jax.tree.map(floating, numbers)


@dataclasses.dataclass(init=False, unsafe_hash=True)
class Layout:
    """Where each leaf lies in the vector. A complex leaf takes two stretches, real and imaginary.

    The vector has the widest precision among the leaves, and at least float32.
    """

    structure: chex.PyTreeDef
    shapes: tuple[chex.Shape, ...]
    dtypes: tuple[chex.ArrayDType, ...]

    def __init__(self, numbers: chex.ArrayTree) -> None:
        leaves, self.structure = jax.tree.flatten(types_of(numbers))
        self.shapes = tuple(leaf.shape for leaf in leaves)
        self.dtypes = tuple(leaf.dtype for leaf in leaves)
        self.is_complex = [jnp.issubdtype(dtype, jnp.complexfloating) for dtype in self.dtypes]
        self.sizes = [
            math.prod(shape) * (2 if is_complex else 1)
            for shape, is_complex in zip(self.shapes, self.is_complex, strict=True)
        ]
        self.size = sum(self.sizes)
        self._formats = [jnp.finfo(dtype) for dtype in self.dtypes]
        self.dtype = widest_dtype(leaves)

    def flatten(self, tree: chex.ArrayTree) -> Array:
        parts = []
        for leaf, is_complex in zip(jax.tree.leaves(tree), self.is_complex, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex else [jnp.asarray(leaf)]
        return _joined([part.astype(self.dtype).ravel() for part in parts])

    def unflatten(self, vector: Array) -> Any:
        leaves = []
        pieces = [vector] if len(self.sizes) == 1 else lax.split(vector, self.sizes)
        for piece, shape, dtype, form in zip(
            pieces, self.shapes, self.dtypes, self._formats, strict=True
        ):
            piece = piece.astype(form.dtype)
            piece = piece if dtype == form.dtype else lax.complex(*jnp.split(piece, 2))
            leaves.append(piece.reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)

    def unflatten_gradient(self, vector: Array) -> Any:
        """In the convention of `jax.grad`, which conjugates complex leaves."""
        return jax.tree.map(jnp.conj, self.unflatten(vector))

    def is_uniform(self) -> bool:
        return all(form.dtype == self.dtype for form in self._formats)

    def round(self, vector: Array) -> Array:
        """The nearest vector that the leaves can hold."""
        if self.is_uniform():
            return vector
        # XLA may skip a cast down and up again, but not reduce_precision.
        pieces = zip(lax.split(vector, self.sizes), self._formats, strict=True)
        return _joined([lax.reduce_precision(p, f.nexp, f.nmant) for p, f in pieces])

    def precision(self) -> Array | float:
        """The machine epsilon of each component."""
        if self.is_uniform():
            return float(self._formats[0].eps)
        pieces = zip(self.sizes, self._formats, strict=True)
        return jnp.concatenate([jnp.full(n, float(f.eps), self.dtype) for n, f in pieces])

    def on_vectors(self, function: Callable[[Any], Any], name: str) -> LinearMap:
        """A user's map between pytrees like x, as a map between vectors."""

        def mapped(vector: Array) -> Array:
            v = self.unflatten(vector)
            return self.flatten(like_variables(function(v), v, name))

        return mapped
