"""The compiled solve. It depends on the sizes of a problem, and asks the host for all else."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jmfrtr._entry.minimize import minimize
from jmfrtr._method import TUNED
from jmfrtr._problem.constraints import Constraint
from jmfrtr._result import Info, Result
from jmfrtr._scipy.bridge import ask


class Inputs(NamedTuple):
    x0: Any
    bounds: Any
    limits: Any  # of all the constraints, end to end
    gtol: Any
    ctol: Any
    maxiter: Any


@functools.partial(jax.jit, static_argnames="secant")
def solve(run: Array, inputs: Inputs, secant: bool) -> Result:
    def callback(x: Array, info: Info) -> Array:
        return ask(run, ("stops", None), (), x, info.fun) != 0  # true of NaN too

    constraints = []
    if inputs.limits is not None:
        values = functools.partial(_values, "constraints", inputs.limits[0].size)
        constraints.append(Constraint(values, *inputs.limits))
    return minimize(
        lambda x, run: _values("objective", 1, x, run)[0],
        inputs.x0,
        (run,),
        method=TUNED.replace(secant=secant),
        gtol=inputs.gtol,
        maxiter=inputs.maxiter,
        bounds=inputs.bounds,
        callback=callback,
        constraints=constraints,
        ctol=inputs.ctol,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _values(name: str, size: int, x: Array, run: Array) -> Array:
    return ask(run, ("values", name), (size,), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jacobian(name: str, size: int, x: Array, run: Array) -> Array:
    return ask(run, ("jacobian", name), (size, x.size), x)


@_values.defjvp
def _slopes(name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _values(name, size, *primals), _jacobian(name, size, *primals) @ tangents[0]


@_jacobian.defjvp
def _products(name: str, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, run = primals
    products = ask(run, ("products", name), (size, x.size), x, tangents[0])
    return _jacobian(name, size, x, run), products
