"""The user's function, traced once and checked."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jmfrtr._plumbing.loops import vary_like
from jmfrtr._plumbing.vectors import Tree, dot
from jmfrtr._tracing.partition import is_traced
from jmfrtr._tracing.variables import Layout, hide_static, split_numbers


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function that takes as `constants` every array that it closed over."""

    call: Callable[..., Any]
    constants: list[Any]
    output: Any  # shapes and dtypes
    work: int  # a rough count of the arithmetic in one call
    has_effects: bool  # such as a `psum`, a print or the reading of a Ref

    def __call__(self, *arguments: Array) -> Any:
        return self.call(self.constants, *arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Like `jax.closure_convert`, which leaves integer and `vmap` tracers in the closure."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # From JAX 0.12 on a jaxpr holds its constants, which may be tracers, until it is rebuilt.
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    structure, types = jax.tree.structure(output), closed.in_avals

    def call(constants: list[Any], *arguments: Any) -> Any:
        operands = vary_like(jax.tree.leaves(arguments), types)
        results = jax.core.eval_jaxpr(jaxpr, constants, *operands)
        return jax.tree.unflatten(structure, results)

    return Traced(call, list(closed.consts), output, _work(jaxpr), bool(jaxpr.effects))


def frozen(tree: Tree) -> Tree:
    """The same arrays, with no derivative."""
    return jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree
    )


def known(size: Any) -> int:
    """A size to choose a strategy by. One that is symbolic, in an export, counts as large."""
    return size if isinstance(size, int) else 10**6


def _work(jaxpr: Jaxpr) -> int:
    @functools.cache  # one jaxpr may be called many times
    def work(jaxpr: Jaxpr) -> int:
        total = 0
        for equation in jaxpr.eqns:
            name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
            sizes = [known(getattr(atom.aval, "size", 1)) for atom in atoms]
            if inner := list(jaxprs_in_params(equation.params)):
                trips = 100 if name == "while" else known(equation.params.get("length", 1))
                total += trips * sum(map(work, inner))
            elif name in ("dot_general", "conv_general_dilated"):
                total += math.isqrt(math.prod(sizes))  # √(ab·bc·ac) = abc
            else:
                total += max(sizes, default=0)
        return total

    try:
        return work(jaxpr)
    finally:
        work.cache_clear()


def checked_objective(
    f: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, residuals: bool
) -> tuple[Any, Any]:
    """(value, aux). With `residuals`, the value is a list of arrays."""
    name = "residuals" if residuals else "f"
    output, aux = call_user(name, f, x, args), None
    if has_aux:
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                f"With `has_aux=True`, `{name}` must return a pair (value, aux); it returned "
                f"{_described(output)}. Return a pair, or drop `has_aux`."
            )
        output, aux = output
    aux = hide_static(aux, lambda leaf: not (is_traced(leaf) or isinstance(leaf, int)))
    return _residual_arrays(output) if residuals else _scalar(output), aux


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


def _residual_arrays(output: Any) -> list[Array]:
    others = split_numbers(output, "the output of residuals")[1]
    leaves = jax.tree.leaves(output)
    if others is not None or not all(
        jnp.issubdtype(jnp.result_type(a), jnp.inexact) for a in leaves
    ):
        raise TypeError(
            "`residuals` must return floating-point arrays only. To return (residuals, aux), pass "
            "`has_aux=True`."
        )
    return list(map(jnp.asarray, leaves))
