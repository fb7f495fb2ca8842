"""Tell whether two Python functions, which cannot be traced, are one function made twice."""

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_VALUES = (int, str, bytes, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet bound
        return cell


def captured(function: types.FunctionType) -> dict[str, Any]:
    cells = map(_contents, function.__closure__ or ())
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


def _members(item: Any) -> list[Any] | None:
    """What a function or a fixed container is made of. None for anything else."""
    if isinstance(item, types.FunctionType):
        cells = list(item.__closure__ or ())
        if dis.opmap["STORE_DEREF"] not in item.__code__.co_code[::2]:  # it has no `nonlocal`
            cells = list(map(_contents, cells))
        if (item.__module__ or "").startswith("jax."):  # JAX's wrappers make new containers
            cells = [tuple(cell.items()) if type(cell) is dict else cell for cell in cells]
        keywords = tuple((item.__kwdefaults__ or {}).items())
        return [item.__code__, item.__globals__, item.__defaults__, keywords, *cells]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, types.BuiltinMethodType):
        return [item.__qualname__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, tuple(item.keywords.items())]
    if dataclasses.is_dataclass(item) and type(item).__module__.startswith("jax."):
        return [getattr(item, field.name) for field in dataclasses.fields(item)]
    return list(item) if isinstance(item, tuple) else None


def fingerprint(function: Any) -> tuple[Hashable, ...]:
    """Its code and what it captured. Objects count by their `id`, so it holds while they live."""
    marks: list[Any] = []
    entered: set[int] = set()
    queue = [function]
    for item in queue:
        if id(item) not in entered and (members := _members(item)) is not None:
            if isinstance(item, types.FunctionType):  # it may capture itself
                entered.add(id(item))
            marks.append((type(item), len(members)))
            queue += members
        elif isinstance(item, types.CodeType):
            marks.append(item)
        elif isinstance(item, float | complex):
            marks.append(repr(item))
        else:
            marks.append((type(item), item if isinstance(item, _VALUES) else id(item)))
    return tuple(marks)


def code_of(function: Any) -> tuple[types.CodeType, ...]:
    return tuple(mark for mark in fingerprint(function) if isinstance(mark, types.CodeType))


class Alike:
    """Any object as a key, equal to another if they now have one fingerprint."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Alike) and (
            other.value is self.value or fingerprint(other.value) == fingerprint(self.value)
        )
