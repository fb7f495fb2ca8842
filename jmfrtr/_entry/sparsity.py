"""`find_sparsity`, and what `sparsity="auto"` comes to in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._constrained.task import MAX_DENSE_SIZE
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import dot
from jmfrtr._problem.constraints import checked_constraints
from jmfrtr._problem.functions import trace_functions
from jmfrtr._problem.options import Options, as_args
from jmfrtr._sparse.detection import sparsity_of
from jmfrtr._sparse.sparsity import HESSIAN, JACOBIAN, KKT, Sparsity
from jmfrtr._tracing.cache import structural_key
from jmfrtr._tracing.partition import is_eager, partition
from jmfrtr._tracing.program import Program
from jmfrtr._tracing.sharding import mesh_of
from jmfrtr._tracing.variables import Layout, split_variables

MAX_SEARCHED = 500_000  # variables; beyond, an analysis that no one asked for takes over 15 s


@allowing_transfers
def find_sparsity(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, constraints: Any = ()
) -> Sparsity:
    """The structure of a problem, to pass as `sparsity`. Call it outside `jit`.

    It serves calls whose index arrays are traced, and many problems of one structure.

    Args:
        fun: An objective for `minimize`, or residuals for `least_squares` and `root`. If it returns
            an `aux` too, pass `lambda x, *args: fun(x, *args)[0]`.
        x0: As for `minimize`. Only its shapes matter.
        args: As for `minimize`.
        constraints: As for `minimize`.

    Example:
        >>> def f(x):
        ...     return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 1))
        >>> sparsity = jmfrtr.find_sparsity(f, jnp.zeros(1000))
        >>> print(sparsity.entries, sparsity.colours)
        2998 3
    """
    checks.function("fun", fun)
    (numbers, others), args = split_variables(x0), as_args(args)
    if not is_eager((numbers, args)):
        raise TypeError("Call `find_sparsity` outside `jit`, and pass what it returns in.")
    options = Options(constraints=checked_constraints(constraints))
    f, options = trace_functions(fun, numbers, others, args, options, residuals=True)
    is_objective = [value.shape for value in f.output[0]] == [()]
    return _found(f, numbers, options, residuals=not is_objective)


def with_sparsity(f: Program, numbers: Any, options: Options, residuals: bool = False) -> Options:
    """The options of `trace_functions`, whose `sparsity` is now a structure or None."""
    given = options.sparsity
    if given is None:
        return options
    layout = Layout(numbers)
    if isinstance(given, Sparsity):
        kind, shape = _matrix(f, layout, options, residuals)
        if (given.matrix, given.shape) != (kind, shape):
            raise ValueError(
                f"`sparsity` is of a {given.matrix} of shape {given.shape}, and this call has a "
                f"{kind} of shape {shape}. Give `find_sparsity` the same function and constraints."
            )
    elif MAX_DENSE_SIZE < layout.size <= MAX_SEARCHED and _may_have_structure(f, numbers, options):
        given = _found(f, numbers, options, residuals)
    return options._replace(sparsity=None if given == "auto" or given.is_dense else given)


def _may_have_structure(f: Program, numbers: Any, options: Options) -> bool:
    """A user's own model of the curvature is kept, and factors are not spread over devices."""
    leaves = jax.tree.leaves((f, numbers, options))
    shapes = [leaf.shape for leaf in jax.tree.leaves((leaves, f.output)) if hasattr(leaf, "shape")]
    return (
        options.preconditioner is None
        and options.hessian in ("auto", "forward-over-reverse", "reverse-over-reverse")
        and all(isinstance(size, int) for shape in shapes for size in shape)
        and mesh_of(leaves) is None
        and f.code.mesh.empty
        and not f.code.uses_named_axes
    )


def _matrix(f: Program, layout: Layout, options: Options, residuals: bool) -> tuple[str, Any]:
    n = layout.size
    if options.constraints is not None:
        return KKT, (n + Layout(options.constraints[0].output).size,) * 2
    if residuals and options.hessian == "auto":
        return JACOBIAN, (Layout(f.output[0]).size, n)
    return HESSIAN, (n, n)


def _found(f: Program, numbers: Any, options: Options, residuals: bool) -> Sparsity:
    layout, programs = Layout(numbers), (f, options.constraints and options.constraints[0])
    (arrays, skeleton), (kind, shape) = partition(programs), _matrix(f, layout, options, residuals)

    def flat(program: Any, x: Array) -> Array:
        value = program(layout.unflatten(x))
        value = value[0] if program.code is f.code else value
        return Layout(value).flatten(value).astype(x.dtype)

    def lagrangian(z: Array, arrays: list[Any]) -> Array:
        (f, constraints), (x, y) = skeleton.fill(arrays), jnp.split(z, [layout.size])
        value = flat(f, x)
        value = dot(value, value) if residuals else value[0]
        return value if constraints is None else value + dot(y, flat(constraints, x))

    def differentiated(z: Array, arrays: list[Any]) -> Array:
        if kind == JACOBIAN:
            return flat(skeleton.fill(arrays)[0], z)
        return jax.grad(lagrangian)(z, arrays)

    z = jax.ShapeDtypeStruct(shape[1:], layout.dtype)
    key = structural_key(skeleton), residuals
    return sparsity_of(differentiated, z, arrays, Sparsity(None, kind, shape, layout.size), key)
