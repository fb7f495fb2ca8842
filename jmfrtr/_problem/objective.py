"""The user's function, traced once and checked."""

import contextlib
import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._jaxprs import Traced, trace
from jmfrtr._plumbing.partition import is_traced
from jmfrtr._plumbing.vectors import dot
from jmfrtr._tracing.variables import Layout, hide_static, split_numbers


class Goal(enum.Enum):
    """What is sought. Each value is the name of the argument that takes the user's function."""

    MINIMUM = "f"
    LEAST_SQUARES = "residuals"
    ROOT = "fun"

    @property
    def has_residuals(self) -> bool:
        return self is not Goal.MINIMUM


def checked_objective(
    f: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, goal: Goal
) -> tuple[Any, Any]:
    """(value, aux). Residuals are a list of arrays."""
    name = goal.value
    output, aux = call_user(name, f, x, args), None
    if has_aux:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With `has_aux=True`, `{name}` must return a pair (value, aux); it returned "
                f"{_described(output)}. Return a pair, or drop `has_aux`."
            )
        output, aux = output
    aux = hide_static(aux, lambda leaf: not (is_traced(leaf) or isinstance(leaf, int)))
    return _residual_arrays(output, name) if goal.has_residuals else _scalar(output), aux


def trace_objective(f: Callable[..., Any], x: Array, layout: Layout, residuals: bool) -> Traced:
    """x ↦ (value, aux) on flat vectors. With `residuals`, the value is a real vector."""

    def flat(vector: Array) -> tuple[Array, Any]:
        value, aux = f(layout.unflatten(vector))
        return Layout(value).flatten(value) if residuals else value, aux

    return trace(flat, x)


def half_squared_norm(residuals: Traced) -> Traced:
    call_residuals = residuals.call  # and not the constants, which are tracers

    def call(constants: list[Any], x: Array) -> tuple[Array, Any]:
        r, aux = call_residuals(constants, x)
        return 0.5 * dot(r, r), aux

    r, aux = residuals.output
    return dataclasses.replace(
        residuals, call=call, output=(jax.ShapeDtypeStruct((), r.dtype), aux)
    )


def call_user(name: str, f: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    try:
        return f(x, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passed a traced array to NumPy. Use jax.numpy in place of numpy, also to "
            "index a NumPy array (`jnp.asarray(a)[i]`), or wrap foreign code in jax.pure_callback "
            "with a jax.custom_vjp."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"`{name}` needs a Python value of a traced array, as `if`, `float()` and `math` do. "
            "Use jnp.where, lax.cond and jax.numpy. Every number in `x0`, and every array and "
            f"float in `args`, is traced: let `{name}` close over a value that must stay concrete."
        ) from error
    except (TypeError, AttributeError) as error:
        if not _is_list_of_scalars(x):
            raise
        raise TypeError(
            f"`{name}` failed on `x0`, which is a {type(x).__name__} and so a pytree of separate "
            f"scalars. To get one array, pass jnp.array(x0). The error was: {error}"
        ) from error


def call_with_args(name: str, function: Callable[..., Any], own: int, *arguments: Any) -> Any:
    """Call a function that gets the `args` of f after its `own` arguments, as one may overlook."""
    try:
        return function(*arguments)
    except Exception as error:
        if len(arguments) == own or not _is_for_fewer(function, own, arguments):
            raise
        inputs = ", ".join("xv"[:own])
        raise TypeError(
            f"`{name}` does not take the `args` of f, but is called with them, as "
            f"({inputs}, *args). To ignore them, write `lambda {inputs}, *args: ...`. "
            f"The error was: {error}"
        ) from error


def _is_for_fewer(function: Callable[..., Any], own: int, arguments: tuple[Any, ...]) -> bool:
    """Whether it runs without some of the `args`. They may have landed on an option, as `axis`."""
    for count in range(own, len(arguments)):
        with contextlib.suppress(Exception):
            function(*arguments[:count])
            return True
    return False


def _is_list_of_scalars(x: Any) -> bool:
    return type(x) in (list, tuple) and all(
        getattr(item, "shape", None) == () or _is_list_of_scalars(item) for item in x
    )


def _described(output: Any) -> str:
    if isinstance(output, Array):
        return f"an array of shape {output.shape} and dtype {output.dtype}"
    return "None" if output is None else f"a {type(output).__name__}"


def _scalar(output: Any) -> Array:
    if isinstance(output, tuple | list):
        fix = "To return (value, aux), pass `has_aux=True`."
    elif output is None or not (jnp.isscalar(output) or hasattr(output, "shape")):
        fix = "Return one number."
    elif (output := jnp.asarray(output)).shape != ():
        fix = "Reduce it, for instance with jnp.sum; for residuals, use `least_squares`."
    elif jnp.issubdtype(output.dtype, jnp.complexfloating):
        fix = "Take its real part or its absolute value."
    elif not jnp.issubdtype(output.dtype, jnp.floating):
        fix = "An integer or boolean has no gradient: compute the value in floats."
    else:
        return jax.lax.convert_element_type(output, output.dtype)  # not weakly typed
    raise TypeError(
        f"`f` must return a real floating-point scalar; it returned {_described(output)}. {fix}"
    )


def _residual_arrays(output: Any, name: str) -> list[Array]:
    others = split_numbers(output, f"the output of {name}")[1]
    leaves = jax.tree.leaves(output)
    if others is not None or not all(
        jnp.issubdtype(jnp.result_type(a), jnp.inexact) for a in leaves
    ):
        raise TypeError(
            f"`{name}` must return floating-point arrays only. To return (residuals, aux), pass "
            "`has_aux=True`."
        )
    return list(map(jnp.asarray, leaves))
