"""Random objectives whose minimizer is known by construction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jmfrtr
from tests.objectives import with_spectrum

pytestmark = pytest.mark.slow  # sweeps

N = 6
SHAPES = [
    lambda y: y**2,
    lambda y: jnp.sqrt(1 + y**2),
    lambda y: jnp.exp(y) - y,
    lambda y: y**2 + y**4,
    lambda y: jnp.log1p(y**2) + 0.01 * y**2,
]


def constructed(x, shape, matrix, centre, sizes, factor, offset):
    y = matrix @ ((x - centre) / sizes)
    return factor * (jnp.sum(jax.lax.switch(shape, SHAPES, y)) + offset)


@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**31),
    shape=st.integers(0, len(SHAPES) - 1),
    dtype=st.sampled_from([np.float32, np.float64]),
    log_factor=st.integers(-12, 12),
    offset=st.sampled_from([0, -N, 1, 1e3, -1e5]),
    log_condition=st.integers(0, 4),
    log_size=st.integers(-5, 5),
    spread=st.integers(0, 3),
    from_zero=st.booleans(),
)
def test_success_at_the_known_minimizer(
    seed, shape, dtype, log_factor, offset, log_condition, log_size, spread, from_zero
):
    rng = np.random.default_rng(seed)
    condition = 10.0 ** (log_condition * (2 if dtype is np.float64 else 1))
    matrix, _ = with_spectrum(np.geomspace(1, condition**-0.5, N), seed)
    sizes = 10 ** (log_size + spread * rng.uniform(-1, 1, N))
    centre = dtype(sizes * rng.normal(size=N))
    x0 = dtype(0 * centre if from_zero else centre + 2 * sizes * rng.normal(size=N))
    arrays = map(dtype, (matrix, centre, sizes, 10.0**log_factor, offset))
    result = jmfrtr.minimize(constructed, x0, (np.int32(shape), *arrays))

    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(result))
    assert result.success, result
    error = np.abs((result.x - centre) / dtype(sizes)).max()
    assert error <= 50 * condition * np.finfo(dtype).eps
