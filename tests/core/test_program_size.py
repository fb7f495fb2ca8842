"""Compiling takes a time in proportion to the fusions, so a default solve must not gain any."""

import jax
import numpy as np
import pytest

import jmfrtr
from tests.objectives import rosenbrock

MOST_FUSIONS = 311 if jax.__version_info__ >= (0, 12) else 323


@pytest.mark.slow
@pytest.mark.versions
def test_the_fusions_of_a_default_solve():
    solve = jax.jit(lambda x0: jmfrtr.minimize(rosenbrock, x0))
    assert 100 < solve.lower(np.zeros(10)).compile().as_text().count(" fusion(") <= MOST_FUSIONS
