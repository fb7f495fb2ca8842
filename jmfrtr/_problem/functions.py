"""Trace the functions of one call, so that the compiled solve never sees the Python objects."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import varying_axes
from jmfrtr._problem.constraints import constraint_values, with_program
from jmfrtr._problem.objective import checked_objective
from jmfrtr._problem.options import Options
from jmfrtr._result import ConstrainedInfo, Info, blank_info
from jmfrtr._tracing.partition import partition
from jmfrtr._tracing.program import Program, trace_now
from jmfrtr._tracing.sharding import abstract, on_mesh_of, varying_type
from jmfrtr._tracing.variables import join_variables, like_variables, widest_dtype


def example_of(numbers: Any) -> Any:
    """The types that a function of these variables is called with."""

    def floating(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        dtype = aval.dtype if jnp.issubdtype(aval.dtype, jnp.inexact) else jnp.result_type(float)
        return abstract(aval.update(dtype=dtype, weak_type=False))

    return jax.tree.map(floating, numbers)


def _varying(tree: Any, axes: frozenset[Any]) -> Any:
    return jax.tree.map(lambda leaf: varying_type(leaf, axes), tree) if axes else tree


def trace_functions(
    f: Callable[..., Any],
    numbers: Any,
    others: Any,
    args: tuple[Any, ...],
    options: Options,
    *,
    residuals: bool = False,
    axes: frozenset[Any] = frozenset(),
    beside: Any = None,
) -> tuple[Program, Options]:
    """f and the options, with a program of the numbers alone in the place of each function.

    `axes` are those of a `shard_map` of our own, along which x and `args` will differ. If `numbers`
    holds only types, `beside` holds the arrays.
    """
    trace = functools.partial(trace_now, beside=(numbers, options, beside), axes=axes)
    example = example_of(numbers)

    def objective(x: Any, data: Any) -> Any:
        f, others, args = data
        return checked_objective(f, join_variables(x, others), args, options.has_aux, residuals)

    def linear_map(name: str) -> Any:
        def mapped(x: Any, v: Any, data: Any) -> Any:
            given, others, args = data
            return like_variables(given(join_variables(x, others), v, *args), v, name)

        given = getattr(options, name)
        return trace(mapped, (x, x), (given, others, args)) if callable(given) else given

    def constraints(x: Any, data: Any) -> Any:
        functions, others, args = data
        return constraint_values(functions, join_variables(x, others), args)

    def trace_both(x: Any) -> list[Program]:
        program = trace(objective, (x,), (f, others, args))
        if options.constraints is None:
            return [program]
        return [program, trace(constraints, (x,), (options.constraints.functions, others, args))]

    def callback(x: Any, info: Info, data: Any) -> Array:
        return _asks_to_stop(data[0], join_variables(x, data[1]), info)

    with on_mesh_of((numbers, f, others, args)):
        if jax.sharding.get_abstract_mesh().manual_axes:
            axes |= varying_axes(partition((numbers, options))[0])
        x = _varying(example, axes)
        programs = trace_both(x)
        # Were x to stay the same on all devices while f differs, its gradient would sum over them.
        values = jax.tree.leaves(programs[0].output[0])
        outputs = values + [leaf for c in programs[1:] for leaf in jax.tree.leaves(c.output)]
        if (more := axes.union(*(value.manual_axis_type.varying for value in outputs))) != axes:
            x = _varying(example, axes := more)
            programs = trace_both(x)
        changes = {name: linear_map(name) for name in ("hessian", "preconditioner")}
        if options.constraints is not None:
            changes["constraints"] = with_program(options.constraints, programs[1])
        if options.callback is not None:
            fun = widest_dtype(values) if residuals else values[0].dtype
            scalars = (jax.ShapeDtypeStruct((), t) for t in (fun, widest_dtype(example)))
            info = jax.eval_shape(blank_info, *scalars)
            if changes.get("constraints") is not None:
                info = ConstrainedInfo(**info._asdict(), violation=info.grad_norm)
            inputs = x, _varying(info, axes)
            changes["callback"] = trace(callback, inputs, (options.callback, others))
    return programs[0], options._replace(**changes)


def trace_map(name: str, function: Callable[[Any], Any], like: Any, radius: Any) -> Program:
    """The user's map `name` between pytrees of numbers, for `gltr`."""
    with on_mesh_of((like, function)):
        v = _varying(example_of(like), varying_axes((like, radius)))
        return trace_now(
            lambda v, given: like_variables(given(v), v, name), (v,), function, (like, radius)
        )


def _asks_to_stop(callback: Any, x: Any, info: Info) -> Array:
    try:
        answer = callback(x, info)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "`callback` is traced into the loop, so it cannot use Python's `if` or NumPy on its "
            "arguments. Return a JAX boolean, and log with jax.debug.print or jax.debug.callback."
        ) from error
    answer = jnp.asarray(False if answer is None else answer)
    if answer.shape != () or answer.dtype != bool:
        raise TypeError(f"`callback` must return None or a boolean scalar; it returned {answer}.")
    return answer
