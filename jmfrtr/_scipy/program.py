"""The traced solve. It depends on the sizes of a problem, and asks NumPy code for all else."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jmfrtr._entry.minimize import minimize
from jmfrtr._jaxprs import answered_on_host, ask_host
from jmfrtr._method import TUNED
from jmfrtr._problem.constraints import Constraint
from jmfrtr._result import Info, Result

Ask = Callable[..., Array]  # (question, shape, *arrays) ↦ the answer, in float64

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


def solve(inputs: Inputs, secant: bool, answer: Callable[..., Any], on_host: bool) -> Result:
    """In float64. `answer(question, *arrays)` runs under the caller's settings."""
    config: Any = jax.config
    names = "enable_x64", "disable_jit", "debug_nans", "debug_infs", "default_device"
    answer = _under([getattr(config, f"jax_{name}") for name in names])(answer)
    with _under([True, False, False, False, "cpu"]):
        if on_host:
            trace = functools.partial(_for_host.trace, inputs, secant)
            end = answered_on_host(trace, jax.tree.leaves(inputs), answer)
        else:
            ask = functools.partial(_by_callback, answer)
            end = jax.jit(functools.partial(_minimize, ask), static_argnums=1)(inputs, secant)
        return jax.tree.map(np.array, end)


def _by_callback(answer: Callable[..., Any], question: Any, shape: Any, *arrays: Array) -> Array:
    """The numbers travel as bits, since the callback's thread may have float64 turned off."""

    def call(*bits: Any) -> np.ndarray:
        numbers = (np.array(each).view(np.float64)[..., 0] for each in bits)
        return np.full(shape, answer(question, *numbers), np.float64)[..., None].view(np.uint32)

    given = (lax.bitcast_convert_type(array, np.uint32) for array in arrays)
    kind = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    bits = jax.pure_callback(call, kind, *given, vmap_method="sequential")
    return lax.bitcast_convert_type(bits, np.float64)


@contextlib.contextmanager
def _under(values: list[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_SETTINGS, values, strict=True):
            stack.enter_context(setting(value))
        yield


def _minimize(ask: Ask, inputs: Inputs, secant: bool) -> Result:
    def callback(x: Array, info: Info) -> Array:
        return ask(("stops", None), (), x, info.fun) != 0

    constraints = []
    if inputs.limits is not None:
        values = functools.partial(_values, ask, "constraints", inputs.limits[0].size)
        constraints.append(Constraint(values, *inputs.limits))
    return minimize(
        lambda x: _values(ask, "objective", 1, x)[0],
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


_for_host = jax.jit(functools.partial(_minimize, ask_host), static_argnums=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _values(ask: Ask, name: str, size: int, x: Array) -> Array:
    return ask(("values", name), (size,), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _jacobian(ask: Ask, name: str, size: int, x: Array) -> Array:
    return ask(("jacobian", name), (size, x.size), x)


@_values.defjvp
def _slopes(ask: Ask, name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _values(ask, name, size, *primals), _jacobian(ask, name, size, *primals) @ tangents[0]


@_jacobian.defjvp
def _products(ask: Ask, name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    products = ask(("products", name), (size, primals[0].size), *primals, *tangents)
    return _jacobian(ask, name, size, *primals), products
