"""Keep arrays that hold a single number out of a product's stored derivatives.

The cotangent of every sum is such an array. XLA does not always see through it, and each product
then reads it from memory, which on a large stencil takes a fifth of the time.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Var

from jmfrtr._jaxprs.evaluation import as_function, assembled, opened, run
from jmfrtr._jaxprs.primitives import name_of, shapes


def without_stored_fills(build: Callable[[Array], Any], x: Array) -> Any:
    """The model `build(x)`, whose product is a pytree of what it stores, as `linearize` gives."""
    whole = opened(build, x)
    inputs, outputs, equations = whole.jaxpr.invars, whole.jaxpr.outvars, whole.jaxpr.eqns
    stored = jax.tree.leaves(whole.unflatten(outputs).product)
    made_by = {
        e.outvars[0]: e for e in equations if name_of(e) == "broadcast_in_dim" and not shapes(e)[0]
    }
    fills = {i: made_by[v] for i, v in enumerate(stored) if isinstance(v, Var) and v in made_by}

    numbers = [fill.invars[0] for fill in fills.values()]
    values = run(assembled(inputs, [*outputs, *numbers], equations), *whole.constants, x)
    model = whole.unflatten(values[: len(outputs)])
    arrays, linear = jax.tree.flatten(model.product)

    def product(v: Array) -> Array:
        filled = list(arrays)
        for (i, fill), number in zip(fills.items(), values[len(outputs) :], strict=True):
            (filled[i],) = as_function(fill)(number)
        return jax.tree.unflatten(linear, filled)(v)

    return model._replace(product=product)
