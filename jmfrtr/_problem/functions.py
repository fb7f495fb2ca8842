"""Trace the functions of one call, so that the compiled solve never sees the Python objects."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._jaxprs import Program, trace_now
from jmfrtr._plumbing.partition import partition
from jmfrtr._plumbing.sharding import on_mesh_of, varying_axes, varying_type
from jmfrtr._problem.constraints import constraint_values, with_program
from jmfrtr._problem.objective import Goal, call_with_args, checked_objective
from jmfrtr._problem.options import Options
from jmfrtr._result import ConstrainedInfo, Info, blank_info
from jmfrtr._tracing.variables import join_variables, like_variables, types_of, widest_dtype


def _axes_of(types: Any) -> frozenset[Any]:
    arrays = (leaf for leaf in jax.tree.leaves(types) if not isinstance(leaf, int))
    return frozenset().union(*(array.manual_axis_type.varying for array in arrays))


def _varying(tree: Any, axes: frozenset[Any]) -> Any:
    return jax.tree.map(lambda leaf: varying_type(leaf, axes), tree) if axes else tree


def trace_functions(
    f: Callable[..., Any],
    numbers: Any,
    others: Any,
    args: tuple[Any, ...],
    options: Options,
    goal: Goal,
    axes: frozenset[Any],
    rest: Any,
) -> tuple[Program, Options]:
    """f and the options, with a program of the numbers alone in the place of each function.

    `axes` are those of a `shard_map` of our own, along which x and `args` will differ. If `numbers`
    holds only types, `rest` holds the arrays.
    """
    trace = functools.partial(trace_now, rest=(numbers, options, rest), axes=axes)
    example = types_of(numbers)

    def objective(x: Any, data: Any) -> Any:
        f, others, args = data
        return checked_objective(f, join_variables(x, others), args, options.has_aux, goal)

    def linear_map(name: str, x: Any, v: Any, data: Any) -> Any:
        given, others, args = data
        image = call_with_args(name, given, 2, join_variables(x, others), v, *args)
        return like_variables(image, v, name)

    def constraints(x: Any, data: Any) -> Any:
        functions, others, args = data
        return constraint_values(functions, join_variables(x, others), args)

    def callback(x: Any, info: Info, data: Any) -> Array:
        return _asks_to_stop(data[0], join_variables(x, data[1]), info)

    def trace_all(axes: frozenset[Any]) -> dict[str, Any]:
        x = _varying(example, axes)
        programs = {"f": trace(objective, (x,), (f, others, args))}
        if options.constraints is not None:
            data = options.constraints.functions, others, args
            programs["constraints"] = trace(constraints, (x,), data)
        for name in ("hessian", "preconditioner"):
            if callable(given := getattr(options, name)):
                mapped = functools.partial(linear_map, name)
                programs[name] = trace(mapped, (x, x), (given, others, args))
        if options.callback is not None:
            values = jax.tree.leaves(programs["f"].output[0])
            fun = widest_dtype(values) if goal.has_residuals else values[0].dtype
            scalars = (jax.ShapeDtypeStruct((), t) for t in (fun, widest_dtype(example)))
            info = jax.eval_shape(blank_info, *scalars)
            if options.constraints is not None:
                info = ConstrainedInfo(**info._asdict(), violation=info.grad_norm)
            inputs = x, _varying(info, axes)
            programs["callback"] = trace(callback, inputs, (options.callback, others))
        return programs

    with on_mesh_of((numbers, f, others, args)):
        if jax.sharding.get_abstract_mesh().manual_axes:
            axes |= varying_axes(partition((numbers, options))[0])
        programs = _with_enough_axes(trace_all, axes)
        if options.constraints is not None:
            programs["constraints"] = with_program(options.constraints, programs["constraints"])
    return programs.pop("f"), options._replace(**programs)


def trace_maps(maps: dict[str, Any], like: Any, rest: Any) -> list[Program | None]:
    """The user's maps between pytrees of numbers, for `gltr`. `rest` holds its other arrays."""

    def mapped(name: str, v: Any, given: Any) -> Any:
        return like_variables(given(v), v, name)

    def trace_all(axes: frozenset[Any]) -> dict[str, Program]:
        v = _varying(types_of(like), axes)
        return {
            name: trace_now(functools.partial(mapped, name), (v,), given, (like, rest))
            for name, given in maps.items()
            if given is not None
        }

    with on_mesh_of((like, maps)):
        return list(map(_with_enough_axes(trace_all, varying_axes((like, rest))).get, maps))


def _with_enough_axes(
    trace_all: Callable[[frozenset[Any]], dict[str, Any]], axes: frozenset[Any]
) -> dict[str, Any]:
    """The programs, for an x that differs between devices wherever any of their results does.

    Were x to stay the same on all devices while f differs, its gradient would sum over them.
    """
    programs = trace_all(axes)
    differing = {name: _axes_of(program.output) - axes for name, program in programs.items()}
    if not (more := frozenset().union(*differing.values())):
        return programs
    programs = trace_all(axes | more)
    first = next(iter(programs.values()))
    if first.code.uses_named_axes and not more <= _axes_of(first.output[0]):
        name = next(name for name in programs if differing[name])
        raise TypeError(
            "The devices of this `shard_map` solve one problem together, but "
            f"`{'aux' if name == 'f' else name}` differs between them along {sorted(more)}. Reduce "
            "it too, as with lax.psum, or compute it from the result."
        )
    return programs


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
