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
    lines = solve.lower(np.zeros(10)).compile().as_text().splitlines()
    # A matrix product is a kernel on every release, but only from 0.12.2 is it called a fusion.
    fusions = [line for line in lines if " fusion(" in line and "calls=%wrapped_dot" not in line]
    assert 100 < len(fusions) <= MOST_FUSIONS
