"""What `sparsity` comes to in one call."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr._jaxprs import Program, is_program
from jmfrtr._plumbing.partition import partition
from jmfrtr._plumbing.sharding import mesh_of
from jmfrtr._plumbing.vectors import dot
from jmfrtr._problem.call import Call
from jmfrtr._sparse.detection import Search, sparsity_of
from jmfrtr._sparse.sparsity import HESSIAN, JACOBIAN, KKT, Sparsity
from jmfrtr._tracing.cache import structural_key
from jmfrtr._tracing.variables import Layout

# Of variables. Below, dense steps are cheap. Above, an analysis takes over 15 s.
SEARCHED_SIZES = range(501, 500_001)


def with_structure(call: Call, numbers: Any, search: Search | None = None) -> Call:
    """The same call, whose `sparsity` is now a structure or None."""
    given = call.options.sparsity
    is_left_unsearched = isinstance(given, str) and call.options.method.light
    if isinstance(given, Sparsity):
        wanted = _without_structure(call)
        if (given.matrix, given.shape) != (wanted.matrix, wanted.shape):
            raise ValueError(
                f"`sparsity` is of a {given.matrix} of shape {given.shape}, and this call has a "
                f"{wanted.matrix} of shape {wanted.shape}. Give `find_sparsity` the same function "
                "and constraints."
            )
    elif looks_for_structure(call, numbers):
        given = dataclasses.replace(sparsity_of(search or search_of(call), False), is_proved=True)
    else:
        return call.with_options(sparsity=None)._replace(may_factorize=is_left_unsearched)
    call = call._replace(may_factorize=True)
    return call.with_options(sparsity=None if given.is_dense else given)


def looks_for_structure(call: Call, numbers: Any) -> bool:
    """A user's own model of the curvature is kept, and factors are not spread over devices."""
    if not isinstance(call.options.sparsity, str) or call.layout.size not in SEARCHED_SIZES:
        return False
    f, options, leaves = call.f, call.options, jax.tree.leaves((call, numbers))
    shapes = [leaf.shape for leaf in jax.tree.leaves((leaves, f.output)) if hasattr(leaf, "shape")]
    return (
        not options.method.light
        and options.preconditioner is None
        and options.hessian in ("auto", "forward-over-reverse", "reverse-over-reverse")
        and all(isinstance(size, int) for shape in shapes for size in shape)
        and mesh_of(leaves) is None
        and f.code.mesh.empty
        and not f.code.uses_named_axes
    )


def _without_structure(call: Call) -> Sparsity:
    """It says only which matrix the call has."""
    n, options = call.layout.size, call.options
    if options.constraints is not None:
        return Sparsity(None, KKT, (n + Layout(options.constraints[0].output).size,) * 2, n)
    if call.goal.has_residuals and options.hessian == "auto":
        return Sparsity(None, JACOBIAN, (Layout(call.f.output[0]).size, n), n)
    return Sparsity(None, HESSIAN, (n, n), n)


def search_of(call: Call) -> Search:
    layout, limited, dense = call.layout, call.options.constraints, _without_structure(call)
    programs = call.f, limited and limited[0]
    key = structural_key(partition(programs)[1]), call.goal.has_residuals
    # The key leaves out the floats that the programs hold, though an index may rest on them.
    arrays, skeleton = partition(jax.tree.map(Program.with_floats, programs, is_leaf=is_program))

    def flat(value: Any) -> Array:
        return Layout(value).flatten(value).astype(layout.dtype)

    def lagrangian(z: Array, arrays: list[Any]) -> Array:
        (f, constraints), (x, y) = skeleton.fill(arrays), jnp.split(z, [layout.size])
        value = flat(f(x := layout.unflatten(x))[0])
        value = dot(value, value) if call.goal.has_residuals else value[0]
        return value if constraints is None else value + dot(y, flat(constraints(x)))

    def differentiated(z: Array, arrays: list[Any]) -> Array:
        if dense.matrix == JACOBIAN:
            return flat(skeleton.fill(arrays)[0](layout.unflatten(z))[0])
        return jax.grad(lagrangian)(z, arrays)

    z = jax.ShapeDtypeStruct(dense.shape[1:], layout.dtype)
    return Search(differentiated, z, arrays, dense, key)
