"""A product stores no array that holds a single number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs.fills import without_stored_fills
from jmfrtr._problem.models import forward_over_reverse


def test_the_product_of_a_sum_stores_only_its_curvatures():
    x, v = np.random.default_rng(0).normal(size=(2, 50))
    stored = []

    @jax.jit
    def product(x, weight):
        def f(x):
            return weight * jnp.sum(jnp.exp(x)) + 3 * jnp.sum(x**2), None

        model = without_stored_fills(functools.partial(forward_over_reverse, f), x)
        stored.extend(a.shape for a in jax.make_jaxpr(model.product)(x).consts if np.ndim(a))
        return model.product(jnp.asarray(v))

    np.testing.assert_allclose(product(x, 0.7), (0.7 * np.exp(x) + 6) * v)
    assert stored == [x.shape]
