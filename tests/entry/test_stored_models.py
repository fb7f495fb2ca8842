"""The first release took more of a model's numbers for variables. Its states go on all the same.

The files in tests/stored come from running this file with that release first on the path.
"""

from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from tests.conftest import imported_nnx
from tests.test_docs import EXAMPLES

ROOT = Path(__file__).parents[2]
ROWS = np.array([[1.0, 2], [3, -1], [0.5, 0], [-2, 1]])
WEIGHTS = np.array([2.0, -3])


def misfit(predict):
    return jnp.sum(jnp.cosh(jax.vmap(predict)(ROWS)[:, 0] - ROWS @ WEIGHTS))


def equinox_model():
    linear = eqx.nn.Linear(2, 1, use_bias=False, key=jax.random.key(0))
    model = eqx.nn.Sequential([linear, eqx.nn.Dropout(0.25, inference=True)])
    return misfit, model, lambda model: model[0].weight


def nnx_model():
    nnx = imported_nnx()
    rngs = nnx.Rngs(0)
    linear = nnx.Linear(2, 1, use_bias=False, param_dtype=float, rngs=rngs)
    model = nnx.Sequential(linear, nnx.Dropout(0.25, deterministic=True, rngs=rngs))
    graph, keys, state = nnx.split(model, nnx.RngKey, ...)

    def merged(state):
        return nnx.merge(graph, keys, state)

    return lambda state: misfit(merged(state)), state, lambda s: merged(s).layers[0].kernel[...]


MODELS = {"equinox": equinox_model, "nnx": nnx_model}


def start(f, model):
    return jmfrtr.Solver(f).init(model), model, jmfrtr.optimizer(f).init(model)


def advance(f, run, steps):
    solver, tx, (state, model, tx_state) = jmfrtr.Solver(f), jmfrtr.optimizer(f), run
    for _ in range(steps):
        state = solver.step(state)[0]
        updates, tx_state = tx.update(None, tx_state, model)
        model = eqx.apply_updates(model, updates)
    return state, model, tx_state


def migration():
    """As the manual gives it."""
    names = {"jax": jax, "jnp": jnp}
    exec(next(block for block in EXAMPLES["loops.md"] if "def as_in_first_release" in block), names)
    return names["as_in_first_release"]


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("name", MODELS)
def test_a_run_whose_settings_were_variables_goes_on(name):
    f, model, weights = MODELS[name]()
    path = ROOT / f"tests/stored/format1_{name}.eqx"
    run = eqx.tree_deserialise_leaves(path, start(f, migration()(model)))
    assert (run[0].format, run[0].loop.nit, run[0].loop.point.x.size) == (1, 2, 3)
    state, model, _ = advance(f, run, 40)
    result = jmfrtr.Solver(f).result(state)
    assert result.success
    for end in result.x, model:
        np.testing.assert_allclose(weights(end).ravel(), WEIGHTS, rtol=1e-6)


def normalized_network():
    nnx = imported_nnx()
    rngs, x = nnx.Rngs(0), np.random.default_rng(0).normal(size=(1000, 12))
    layers = nnx.Linear(12, 12, rngs=rngs), nnx.BatchNorm(12, rngs=rngs), jnp.tanh
    model = nnx.Sequential(*layers, nnx.Linear(12, 1, rngs=rngs))
    model.eval()
    return lambda model: jnp.mean((model(x)[:, 0] - np.sin(x[:, 0] * x[:, 1])) ** 2), model


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.usefixtures("lenient_promotion")
def test_a_run_that_trained_its_statistics_goes_on_in_the_new_memory():
    """Release 0.4.0 saved the leaves of this state after two iterations."""
    loss, model = normalized_network()
    solver = jmfrtr.Solver(loss, trainable=True, method=jmfrtr.TUNED.replace(max_lanczos=24))
    blank, saved = solver.init(model), np.load(ROOT / "tests/stored/format5_network.npz")
    state = jax.tree.unflatten(jax.tree.structure(blank), saved.values())
    chex.assert_trees_all_equal_shapes_and_dtypes(state, blank)
    before = solver.result(state)
    assert (state.format, before.nit) == (5, 2)
    assert before.fun == pytest.approx(loss(before.x))
    for _ in range(60):
        state = solver.step(state)[0]
    assert state.loop.watch.cornered and solver.result(state).fun < 0.8 * before.fun


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, build in MODELS.items():
        f, model, _ = build()
        with (ROOT / f"tests/stored/format1_{name}.eqx").open("xb") as file:
            eqx.tree_serialise_leaves(file, advance(f, start(f, model), 2))
