"""The traced solve. It depends on the sizes of a problem, and asks NumPy code for all else."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jmfrtr._entry.minimize import minimize
from jmfrtr._host.plans import Plan, as_numpy
from jmfrtr._host.runs import Run, ask
from jmfrtr._method import TUNED
from jmfrtr._plumbing.hints import tracing_for_host
from jmfrtr._problem.constraints import Constraint
from jmfrtr._result import Info, Result

_SETTINGS: tuple[Any, ...] = (
    *(jax.enable_x64, jax.disable_jit, jax.debug_nans, jax.debug_infs, jax.default_device),
)


class Inputs(NamedTuple):
    x0: Any
    bounds: Any
    limits: Any  # of all the constraints, end to end
    gtol: Any
    ctol: Any
    maxiter: Any


def solve(inputs: Inputs, secant: bool, answer: Callable[..., Any]) -> Result:
    """On the host and in float64. `answer(question, *arrays)` runs under the caller's settings."""
    config: Any = jax.config
    names = "enable_x64", "disable_jit", "debug_nans", "debug_infs", "default_device"
    theirs = [getattr(config, f"jax_{name}") for name in names]
    with _under([True, False, False, False, "cpu"]):
        with tracing_for_host():
            traced = _minimize.trace(inputs, secant)
        pairs = zip(jax.tree.leaves(inputs), traced.jaxpr.in_avals, strict=True)
        run = Run(math.inf, _under(theirs)(answer))
        results = run.execute(_plan(traced.jaxpr), [as_numpy(a, aval.dtype) for a, aval in pairs])
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), map(np.array, results))


@contextlib.contextmanager
def _under(values: list[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_SETTINGS, values, strict=True):
            stack.enter_context(setting(value))
        yield


@functools.lru_cache(64)
def _plan(jaxpr: Any) -> Plan:
    return Plan(jaxpr, {})


@functools.partial(jax.jit, static_argnums=1)
def _minimize(inputs: Inputs, secant: bool) -> Result:
    def callback(x: Array, info: Info) -> Array:
        return ask(("stops", None), (), x, info.fun) != 0

    constraints = []
    if inputs.limits is not None:
        values = functools.partial(_values, "constraints", inputs.limits[0].size)
        constraints.append(Constraint(values, *inputs.limits))
    return minimize(
        lambda x: _values("objective", 1, x)[0],
        inputs.x0,
        method=TUNED.replace(secant=secant),
        gtol=inputs.gtol,
        maxiter=inputs.maxiter,
        bounds=inputs.bounds,
        callback=callback,
        constraints=constraints,
        ctol=inputs.ctol,
        sparsity=None,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _values(name: str, size: int, x: Array) -> Array:
    return ask(("values", name), (size,), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jacobian(name: str, size: int, x: Array) -> Array:
    return ask(("jacobian", name), (size, x.size), x)


@_values.defjvp
def _slopes(name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _values(name, size, *primals), _jacobian(name, size, *primals) @ tangents[0]


@_jacobian.defjvp
def _products(name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    products = ask(("products", name), (size, primals[0].size), *primals, *tangents)
    return _jacobian(name, size, *primals), products
