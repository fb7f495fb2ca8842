"""Decide which eager calls run on the host. Work is counted, so a script always decides alike."""

import functools
import math
import os
from collections.abc import Callable, Hashable
from typing import Any

import chex
import jax
import numpy as np

from jmfrtr._jaxprs.cpu.marks import tracing_for_host
from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
)
from jmfrtr._jaxprs.host.operations import Operation
from jmfrtr._jaxprs.host.plans import Plan, as_numpy
from jmfrtr._jaxprs.host.runs import Run, Unsuited
from jmfrtr._plumbing.fallbacks import fall_back

# In the units of `plans.py`. Compiling a solve takes about three million.
LONGEST_RUN = 1.5e6
ALL_RUNS = 3e5  # of one program, after which the next call compiles it
TO_CALL = 1000

SETTINGS = ("auto", "always", "never")


def _setting() -> str:
    setting = os.environ.get("JMFRTR_COMPILE") or "auto"
    if setting not in SETTINGS:
        raise ValueError(f"JMFRTR_COMPILE must be one of {SETTINGS}; got {setting!r}.")
    # With a cache on disk, a solve is compiled once for all processes.
    config: Any = jax.config
    has_cache = config.jax_compilation_cache_dir and config.jax_enable_compilation_cache
    return "always" if setting == "auto" and has_cache else setting


def _is_for_one_cpu(arrays: list[Any]) -> bool:
    config: Any = jax.config
    default = config.jax_default_device or jax.default_backend()
    placed = [array for array in arrays if isinstance(array, jax.Array)]
    devices = {array.sharding for array in placed if array.committed}
    return (
        getattr(default, "platform", default) == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and len(devices) <= 1
        # The `device` of an array on a mesh is its sharding, which has no platform.
        and all(getattr(array.device, "platform", None) == "cpu" for array in placed)
    )


def _is_debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


class Attempts:
    """The runs of one program on the host."""

    def __init__(self) -> None:
        self._work = 0.0
        self._plans: dict[AnyJaxpr, Plan] = {}
        self._by_xla: dict[Hashable, Operation] = {}

    def run(self, trace: Callable[[], Any], arrays: list[Any]) -> Any:
        """The output of the `jax.stages.Traced` that `trace` gives, or None if it is to compile."""
        setting = _setting()
        is_due = setting == "always" or (setting == "auto" and self._work >= ALL_RUNS)
        if is_due or self._work == math.inf or _is_debugging() or not _is_for_one_cpu(arrays):
            return None
        this = Run(LONGEST_RUN if setting == "auto" else math.inf)
        device = next((a.device for a in arrays if getattr(a, "committed", False)), None)
        try:
            output = jax.device_put(self._output(trace, arrays, this), device)
        except Exception as error:  # if the fault is the user's, the compiled solve will meet it
            if not isinstance(error, Unsuited):
                fall_back("The host", error)
            self._work, self._plans = math.inf, {}
            return None
        for postponed in this.outputs:
            postponed()
        self._work += this.work + TO_CALL
        return output

    def _output(self, trace: Callable[[], Any], arrays: list[Any], this: Run) -> Any:
        try:
            with tracing_for_host():
                traced = trace()
        except Exception as error:
            raise Unsuited("a wrong call") from error
        if any(aval.weak_type and aval.shape for aval in traced.jaxpr.out_avals):
            raise Unsuited("a weakly typed array")
        plan = self._plans.setdefault(traced.jaxpr, Plan(traced.jaxpr, self._by_xla))
        return _executed(traced, plan, arrays, this)


def answered_on_host(
    trace: Callable[[], Any], arrays: list[Any], answer: Callable[..., Any]
) -> Any:
    """The output of a program that calls `ask_host`, in NumPy. It has no limit on its work."""
    with tracing_for_host():
        traced = trace()
    return _executed(traced, _lasting_plan(traced.jaxpr), arrays, Run(math.inf, answer))


@functools.lru_cache(64)
def _lasting_plan(jaxpr: AnyJaxpr) -> Plan:
    return Plan(jaxpr, {})


def _executed(traced: Any, plan: Plan, arrays: list[Any], this: Run) -> Any:
    pairs, kinds = zip(arrays, traced.jaxpr.in_avals, strict=True), traced.jaxpr.out_avals
    results = this.execute(plan, [as_numpy(array, aval.dtype) for array, aval in pairs])
    chex.assert_shape(list(results), [kind.shape for kind in kinds])
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), map(_typed, results, kinds))


def _typed(value: Any, aval: Any) -> Any:
    """A copy, since a result may be a view of an operand."""
    if isinstance(value, jax.Array):
        return value
    return value.item() if aval.weak_type else np.array(value, aval.dtype)
