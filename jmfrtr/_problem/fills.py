"""Keep arrays that hold a single number out of a product's stored derivatives.

The cotangent of every sum is such an array. XLA does not always see through it, and each product
then reads it from memory, which on a large stencil takes a fifth of the time.
"""

from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import Jaxpr, Var

from jmfrtr._plumbing.replay import as_function
from jmfrtr._problem.models import Model


def without_stored_fills(build: Callable[[Array], Model], x: Array) -> Model:
    """`build(x)`, whose product must be a pytree of what it stores, as that of `linearize` is."""
    closed, shapes = jax.make_jaxpr(build, return_shape=True)(x)
    whole, structure = closed.jaxpr, jax.tree.structure(shapes)
    stored = jax.tree.leaves(jax.tree.unflatten(structure, whole.outvars).product)
    made_by = {
        equation.outvars[0]: equation
        for equation in whole.eqns
        if equation.primitive.name == "broadcast_in_dim"
        and not equation.params["broadcast_dimensions"]
    }
    fills = {i: made_by[v] for i, v in enumerate(stored) if isinstance(v, Var) and v in made_by}

    outputs = [*whole.outvars, *(fill.invars[0] for fill in fills.values())]
    names = whole.debug_info.with_unknown_names()
    extended = Jaxpr(whole.constvars, whole.invars, outputs, whole.eqns, whole.effects, names)
    values, count = jax.core.eval_jaxpr(extended, closed.consts, x), len(whole.outvars)
    model = jax.tree.unflatten(structure, values[:count])
    arrays, linear = jax.tree.flatten(model.product)

    def product(v: Array) -> Array:
        filled = list(arrays)
        for (i, fill), number in zip(fills.items(), values[count:], strict=True):
            (filled[i],) = as_function(fill, whole)(number)
        return jax.tree.unflatten(linear, filled)(v)

    return model._replace(product=product)
