"""The paper's presets follow a plain NumPy version of Algorithm 2.3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._core.iteration import filter as _filter
from jmfrtr._core.iteration.trial import ratio_of
from tests.objectives import rosenbrock
from tests.reference import ListFilter, algorithm


def family(x, which):
    a, b, c = x
    beale = sum((k - a * (1 - b**p)) ** 2 for p, k in enumerate((1.5, 2.25, 2.625), 1)) + c**2 / 2
    waves = jnp.sum(jnp.sqrt(1 + x**2)) + 0.3 * jnp.sin(3 * a + b) * jnp.cos(c)
    return jnp.stack([rosenbrock(x), beale, waves])[which]


@jax.jit
def derivatives(x, which):
    return *jax.value_and_grad(family)(x, which), jax.hessian(family)(x, which)


RUNS = [(0, [-1.2, 1, 0.5]), (0, [6, 3, 8]), (1, [1, 1.2, 2]), (2, [9, -6, 4]), (2, [-2, 7, 1])]
PRESETS = {
    "MFRTR": (jmfrtr.MFRTR, {"weight": 0.5, "filtered": True}),
    "BTR": (jmfrtr.BTR, {"weight": 0, "filtered": False}),
    "RTR": (jmfrtr.RTR, {"weight": 1, "filtered": False}),
    "FTR": (jmfrtr.FTR, {"weight": 0, "filtered": True, "per_entry": True, "always_add": False}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESETS)
def test_preset_follows_the_reference(name):
    method, settings = PRESETS[name]
    solver, seen = jmfrtr.Solver(family, method=method, gtol=1e-5), []
    for which, start in RUNS:
        which, x0 = np.int32(which), np.array(start, float)
        state = solver.init(x0, which)
        for want in algorithm(lambda x, k=which: jax.device_get(derivatives(x, k)), x0, **settings):
            assert not solver.done(state)
            state, info = solver.step(state, which)
            np.testing.assert_allclose(state.x, want["x"], rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose(info.weighted_ratio, want["weighted_ratio"], rtol=1e-2)
            for field in ("radius", "accepted", "nonconvex", "filter_size"):
                assert getattr(info, field) == want[field], field
            seen.append(want)
        assert solver.result(state).success
    assert not all(step["accepted"] for step in seen)
    assert any(step["rose"] for step in seen) == settings["filtered"]
    assert any(step["emptied"] for step in seen) == settings["filtered"]


@pytest.mark.parametrize("per_entry", [False, True])
@pytest.mark.parametrize("capacity", [1, 3, 400])
def test_a_full_filter_accepts_nothing_that_the_unbounded_one_refuses(capacity, per_entry):
    method = jmfrtr.Method(filter_capacity=capacity, margin_per_entry=per_entry)
    accepts, add = (
        jax.jit(_filter.accepts, static_argnums=2),
        jax.jit(_filter.add, static_argnums=3),
    )
    ours, unbounded = _filter.empty_filter(capacity, jnp.zeros(4)), ListFilter(per_entry)
    rng, stricter = np.random.default_rng(0), 0
    for _ in range(400):
        g = rng.normal(size=4) * 10 ** rng.uniform(-2, 0, 4)
        verdict, allowed = bool(accepts(ours, g, method)), unbounded.accepts(g)
        assert allowed or not verdict
        stricter += allowed and not verdict
        if verdict:
            ours = add(ours, g, np.linalg.norm(g), method, True)
            unbounded.add(g)
    assert (stricter > 0) == (capacity < 400)


@pytest.mark.parametrize(
    ("actual", "predicted", "expected"),
    [
        (1, 2, 0.5),
        (-1, -2, 0.5),
        (0, 0, 0),
        (1, 0, 1e10),
        (-1, 0, -1e10),
        (np.nan, 1, -1e10),
        (1, np.nan, -1e10),
        (np.inf, np.inf, -1e10),
        (-np.inf, 1, -1e10),
    ],
)
def test_ratio_is_defined_for_every_input(actual, predicted, expected):
    assert ratio_of(jnp.float64(actual), jnp.float64(predicted)) == expected
