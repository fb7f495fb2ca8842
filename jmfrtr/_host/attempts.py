"""Decide which eager calls run on the host. Work is counted, so a script always decides alike."""

import math
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jmfrtr._host.operations import Operation
from jmfrtr._host.plans import Plan, as_numpy
from jmfrtr._host.runs import Run, Unsuited
from jmfrtr._plumbing.hints import tracing_for_host
from jmfrtr._plumbing.replay import AnyJaxpr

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
        with tracing_for_host():
            traced = trace()
        jaxpr, run = traced.jaxpr, Run(LONGEST_RUN if setting == "auto" else math.inf)
        plan = self._plans.setdefault(jaxpr, Plan(jaxpr, self._by_xla))
        try:
            if any(aval.weak_type and aval.shape for aval in jaxpr.out_avals):
                raise Unsuited("a weakly typed array")
            pairs = zip(arrays, jaxpr.in_avals, strict=True)
            results = run.execute(plan, [as_numpy(array, aval.dtype) for array, aval in pairs])
        except Unsuited:
            self._work, self._plans = math.inf, {}
            return None
        for output in run.outputs:
            output()
        self._work += run.work + TO_CALL
        device = next((a.device for a in arrays if getattr(a, "committed", False)), None)
        results = jax.device_put(list(map(_typed, results, jaxpr.out_avals)), device)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)


def _typed(value: Any, aval: Any) -> Any:
    """A copy, since a result may be a view of an operand."""
    if isinstance(value, jax.Array):
        return value
    return value.item() if aval.weak_type else np.array(value, aval.dtype)
