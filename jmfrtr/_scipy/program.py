"""The compiled solve. It depends on the sizes of a problem, and asks the host for all else."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._entry.minimize import minimize
from jmfrtr._method import TUNED
from jmfrtr._result import Info, Result
from jmfrtr._scipy.bridge import ask


class Inputs(NamedTuple):
    x0: Any
    bounds: Any
    gtol: Any
    maxiter: Any


@functools.partial(jax.jit, static_argnames="secant")
def solve(run: Array, inputs: Inputs, secant: bool) -> Result:
    def callback(x: Array, info: Info, run: Array = run) -> Array:
        return ask(run, "stops", (), x, info.fun) != 0  # true of NaN too

    return minimize(
        _objective,
        inputs.x0,
        (run,),
        method=TUNED.replace(secant=secant),
        gtol=inputs.gtol,
        maxiter=inputs.maxiter,
        hessian="forward-over-reverse",
        bounds=inputs.bounds,
        callback=callback,
    )


@jax.custom_jvp
def _objective(x: Array, run: Array) -> Array:
    return ask(run, "value", (), x)


@jax.custom_jvp
def _gradient(x: Array, run: Array) -> Array:
    return ask(run, "gradient", x.shape, x)


@_objective.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _objective(*primals), jnp.vdot(_gradient(*primals), tangents[0])


@_gradient.defjvp
def _product(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, run = primals
    return _gradient(x, run), ask(run, "product", x.shape, x, tangents[0])
