"""What we tell XLA's CPU back end, and on which releases.

XLA does not document the two attributes, so they are set only on releases that we have tested.
From 0.12 on it merges loops by itself, and plain JAX has a fence that holds.
JMFRTR_MERGE_KERNELS=0 in the environment turns off all of this package.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator

import jax
import jaxlib.version
from jax import Array, lax
from jax.extend.core import JaxprEqn

MARKED_RELEASES = ("0.10.2",)  # of jaxlib, which holds the compiler
MAX_ENTRIES = 4000  # from 4096 on, XLA hands reductions to a library, outside any kernel
IS_RECENT = jaxlib.version.__version_info__ >= (0, 12)

_NOT_INLINED = {"inlineable": "false"}
_IS_FOR_HOST = contextvars.ContextVar("is for host", default=False)

is_for_host = _IS_FOR_HOST.get


@contextlib.contextmanager
def tracing_for_host() -> Iterator[None]:
    """NumPy will run this trace, so it needs no hints, and no form for an accelerator."""
    token = _IS_FOR_HOST.set(True)
    try:
        yield
    finally:
        _IS_FOR_HOST.reset(token)


def _is_allowed() -> bool:
    # With several devices the compiler may add communication, except within `shard_map`.
    return (
        os.environ.get("JMFRTR_MERGE_KERNELS") != "0"
        and not is_for_host()
        and jax.default_backend() == "cpu"
        and (jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual)
    )


def sets_marks() -> bool:
    return jaxlib.version.__version__ in MARKED_RELEASES and _is_allowed()


def is_shaped_for_cpu() -> bool:
    return is_for_host() or sets_marks()


def has_fence() -> bool:
    """Before 0.12, `lax.optimization_barrier` is gone by the time that XLA fuses."""
    return sets_marks() or (IS_RECENT and _is_allowed())


def _marked(result: Array, **attributes: str) -> Array:
    # Imported here, so that a release that moves it can still import this package.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **attributes, **_NOT_INLINED)


def as_one_kernel(result: Array) -> Array:
    """Have the call that made `result` compiled into a single kernel."""
    return _marked(result, xla_cpu_small_call="true")


@jax.jit
def _identity(array: Array) -> Array:
    return array


def fence(array: Array) -> Array:
    """The same array, stored as it stands: XLA neither fuses nor folds across this point."""
    return _marked(_identity(array)) if sets_marks() else lax.optimization_barrier(array)


def is_fence(equation: JaxprEqn) -> bool:
    return dict(equation.params.get("xla_metadata_kvs", ())) == _NOT_INLINED
