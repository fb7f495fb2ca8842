"""Describe a Python function by its code and by the present value of all that it can reach."""

import enum
import functools
import hashlib
import sys
import types
from collections import deque
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, Primitive

from jmfrtr._plumbing.replay import AnyJaxpr
from jmfrtr._tracing.closures import Alike, captured
from jmfrtr._tracing.partition import is_ref

# What a function of these packages does depends only on what it captured and what it is given.
_LIBRARIES = frozenset(
    ("jax", "jaxlib", "numpy", "equinox", "diffrax", "lineax", "optimistix", "jmfrtr")
).union(sys.stdlib_module_names - {"__main__", "test"})
_PLAIN = frozenset((type(None), bool, int, str, bytes, range, types.CodeType, types.EllipsisType))
_VALUES = (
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
MAX_OBJECTS = 200_000  # anything larger equals nothing else


class Captures(NamedTuple):
    marks: tuple[Hashable, ...]
    jaxprs: list[AnyJaxpr]
    has_arrays: bool


def _has_expired(tracer: Any) -> bool:
    """Rules often capture a tracer of the finished trace, which they can read only the type of."""
    try:
        jax.lax.broadcast(tracer, (1,))
    except jax.errors.UnexpectedTracerError:
        return True
    return False


def contents(array: Any) -> Hashable:
    """The value of a constant, bit for bit. One that cannot be read equals no other."""
    array = array[...] if is_ref(array) else array
    if isinstance(array, jax.Array):
        if isinstance(array, jax.core.Tracer):
            return jax.typeof(array) if _has_expired(array) else object()
        if not array.is_fully_addressable:
            return object()
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return array.dtype, contents(jax.random.key_data(array))
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()


def _home(item: Any) -> str:
    """The package of a function, a class or a module."""
    if isinstance(item, types.FunctionType):
        name = item.__globals__.get("__name__")
    else:
        name = item.__name__ if isinstance(item, types.ModuleType) else item.__module__
    return str(name).partition(".")[0]


def _is_bookkeeping(item: Any) -> bool:
    """What JAX notes beside a rule while it traces. It differs from one trace to the next."""
    kind = type(item)
    is_note = kind.__name__.endswith(("Store", "Trace", "TraceTag")) and _home(kind) == "jax"
    return is_note or kind is DebugInfo


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _globals_of(function: types.FunctionType) -> list[Any]:
    """The globals that it names, and the attributes that it names of the user's modules."""
    names, found = dict.fromkeys(_names(function.__code__)), []
    scopes = [function.__globals__]
    for scope in scopes:
        found += (values := [scope[name] for name in names if name in scope])
        modules = (v for v in values if isinstance(v, types.ModuleType))
        mine = (vars(module) for module in modules if _home(module) not in _LIBRARIES)
        scopes += [new for new in mine if not any(new is old for old in scopes)]
    return found


def _parts(item: Any) -> list[Any] | None:
    """None for an object that shows nothing of its state."""
    kind = type(item)
    if kind is types.FunctionType:
        cells = captured(item)
        if _home(item) == "jax":
            cells.pop("cells", None)  # the results that a rule has given so far
        parts = [item.__code__, item.__defaults__, item.__kwdefaults__, *cells.values()]
        return parts if _home(item) in _LIBRARIES else parts + _globals_of(item)
    if kind in (tuple, list, set, frozenset):
        return list(item)
    if isinstance(item, dict | types.MappingProxyType):
        return [*item, *item.values()]
    if isinstance(item, type):
        own = (value for name, value in vars(item).items() if not name.startswith("_abc"))
        return [item.__qualname__, *item.__bases__, *own]
    if kind is types.MethodType:
        return [item.__func__, item.__self__]
    if kind is types.BuiltinMethodType:
        return [item.__qualname__, item.__self__]
    if kind in (jax.custom_jvp, jax.custom_vjp):  # the rest describes the function that it wraps
        return [value for name, value in vars(item).items() if not name.startswith("_")]
    if kind is property:
        return [item.fget]
    if isinstance(item, functools.partial):
        return [kind, item.func, item.args, item.keywords]
    if kind is jax.tree_util.PyTreeDef:
        return [item.node_data(), *item.children()]
    if kind in (staticmethod, classmethod) or _home(kind) == "jaxlib":  # a jitted function, say
        return [item.__wrapped__] if hasattr(item, "__wrapped__") else None
    slots = [
        getattr(item, name, None)
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    ]
    items = list(item) if isinstance(item, tuple | list | deque) else []
    if slots or items or hasattr(item, "__dict__"):
        return [kind, getattr(item, "__dict__", None), *slots, *items]
    return [kind] if kind is object or hasattr(kind, "__slots__") else None


def captures(root: Any) -> Captures:
    found = _walk(root, enters_user_code=True)
    assert found is not None
    return found


def library_captures(root: Any) -> Captures | None:
    """None if it reaches code of the user's."""
    return _walk(root, enters_user_code=False)


def _walk(root: Any, *, enters_user_code: bool) -> Captures | None:
    marks: list[Any] = []
    jaxprs, has_arrays = [], False
    queue, places = [root], dict[int, int]()
    for item in queue:
        kind = type(item)
        is_other = kind not in _CONTAINERS  # which spares the commonest kinds some slow tests
        if kind in _PLAIN or (is_other and isinstance(item, _VALUES)):
            marks.append((kind, item))
        elif is_other and isinstance(item, _NUMBERS):
            has_arrays = True
            marks.append((kind, contents(item)))
        elif is_other and _is_bookkeeping(item):
            continue
        elif len(queue) > MAX_OBJECTS:
            return Captures((object(),), [], True)
        elif id(item) in places and kind is not tuple:
            marks.append(places[id(item)])
        else:
            places[id(item)] = len(marks)
            is_code = isinstance(item, types.FunctionType | types.ModuleType | type)
            is_users = is_code and _home(item) not in _LIBRARIES
            if is_users and not enters_user_code:
                return None
            if isinstance(item, Jaxpr | ClosedJaxpr):
                jaxprs.append(item)
                marks.append(Jaxpr)
            elif kind is types.ModuleType or (isinstance(item, type) and not is_users):
                marks.append(item)
            elif (parts := _parts(item)) is None:
                marks.append(Alike(item))
            else:
                marks.append((kind.__name__, len(parts)))
                queue += parts
    return Captures(tuple(marks), jaxprs, has_arrays)
