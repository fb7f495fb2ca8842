"""Describe a value that holds only data and the code of JAX or of this package.

What such code does depends only on what it captured and what it is given. Any other may read
anything, so it has no description.
"""

import enum
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
)
from jmfrtr._plumbing.partition import is_ref

_LIBRARIES = ("jax", "jaxlib", "jmfrtr")
_PLAIN = frozenset((type(None), bool, int, str, bytes, range, types.CodeType, types.EllipsisType))
_VALUES = (
    type,
    types.GenericAlias,
    np.dtype,
    enum.Enum,
    Primitive,
    jax.core.AbstractValue,
    jax.ShapeDtypeStruct,
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
)
_NUMBERS = (float, complex, np.generic, np.ndarray, jax.Array, jax.Ref)
_CONTAINERS = frozenset((tuple, list, dict, types.FunctionType, functools.partial))


class Captures(NamedTuple):
    marks: tuple[Hashable, ...]
    jaxprs: list[AnyJaxpr]  # which complete the description


def contents(array: Any) -> Hashable:
    """The value of a constant, bit for bit. One that cannot be read equals no other."""
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return object()
    if is_ref(array):
        return contents(array[...])
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return array.dtype, contents(jax.random.key_data(array))
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()


def captured(function: Any) -> dict[str, Any]:
    """The variables of a closure. Anything else has none."""

    def value(cell: types.CellType) -> Any:
        try:
            return cell.cell_contents
        except ValueError:  # not yet bound
            return None

    if not isinstance(function, types.FunctionType):
        return {}
    cells = map(value, function.__closure__ or ())
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _is_bookkeeping(kind: type) -> bool:
    """What JAX notes about a rule while it traces. It differs from one trace to the next."""
    is_note = kind.__name__.endswith(("Store", "Trace", "TraceTag", "DebugInfo"))
    return is_note and _package(kind.__module__) == "jax"


def _parts(item: Any) -> list[Any] | None:
    kind = type(item)
    if kind is types.FunctionType:
        cells, package = captured(item), _package(item.__globals__.get("__name__"))
        if package == "jax":
            cells.pop("cells", None)  # the results that a rule has given so far
        parts = [item.__code__, item.__defaults__, item.__kwdefaults__, *cells.values()]
        return parts if package in _LIBRARIES else None
    if kind in (tuple, list, set, frozenset):
        return list(item)
    if kind is dict:
        return [*item, *item.values()]
    if kind is types.MethodType:
        return [item.__func__, item.__self__]
    if kind in (functools.partial, jax.tree_util.Partial):
        return [item.func, item.args, item.keywords]
    if kind in (jax.custom_jvp, jax.custom_vjp):  # the rest describes the function that it wraps
        return [value for name, value in vars(item).items() if not name.startswith("_")]
    if kind is jax.tree_util.PyTreeDef:
        return [item.node_data(), *item.children()]
    if kind is object:  # a sentinel
        return []
    if (package := _package(kind.__module__)) not in _LIBRARIES:
        return None
    if package == "jaxlib":  # a jitted function, say
        return [item.__wrapped__] if hasattr(item, "__wrapped__") else None
    slots = [
        getattr(item, name, None)
        for base in kind.__mro__
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    items = list(item) if isinstance(item, tuple) else []
    return [getattr(item, "__dict__", None), *slots, *items]


def captures(root: Any) -> Captures | None:
    """None if it reaches code or an object of the user's."""
    marks: list[Any] = []
    jaxprs = []
    queue, places = [root], dict[int, int]()
    for item in queue:
        kind = type(item)
        is_other = kind not in _CONTAINERS  # which spares the commonest kinds some slow tests
        if kind in _PLAIN or (is_other and isinstance(item, _VALUES)):
            marks.append((kind, item))
        elif is_other and isinstance(item, _NUMBERS):
            marks.append((kind, contents(item)))
        elif is_other and _is_bookkeeping(kind):
            continue
        elif id(item) in places and kind is not tuple:
            marks.append(places[id(item)])
        else:
            places[id(item)] = len(marks)
            if isinstance(item, Jaxpr | ClosedJaxpr):
                jaxprs.append(item)
                marks.append(Jaxpr)
            elif (parts := _parts(item)) is None:
                return None
            else:
                marks.append((kind, len(parts)))
                queue += parts
    return Captures(tuple(marks), jaxprs)
