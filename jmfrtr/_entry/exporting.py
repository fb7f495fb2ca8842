"""Let `jax.export` serialize programs that take or return our pytrees."""

import typing
from typing import Any

import jax

from jmfrtr._entry.global_search import SearchResult
from jmfrtr._entry.gltr import GLTRResult
from jmfrtr._entry.multistart import MultistartResult
from jmfrtr._entry.stored import OptimizerState, SolverState
from jmfrtr._result import ConstrainedInfo, Result


def register_pytrees() -> None:
    jax.export.register_pytree_node_serialization(
        Result,
        serialized_name="jmfrtr.Result",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    kinds: list[Any] = [ConstrainedInfo, GLTRResult, MultistartResult, OptimizerState, SolverState]
    kinds.append(SearchResult)
    for kind in kinds:
        if hasattr(kind, "_fields"):
            name = f"jmfrtr.{kind.__name__}"
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
            parts = tuple(typing.get_type_hints(kind).values())
        else:
            parts = typing.get_args(kind)  # of `Info | None`, say
        kinds += [part for part in dict.fromkeys(parts) if part not in kinds]
