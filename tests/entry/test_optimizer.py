import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits

import jmfrtr
from tests.conftest import imported_nnx
from tests.objectives import START, rosenbrock

PIXELS, LABELS = load_digits(return_X_y=True)
PIXELS, LABELS = np.float32(PIXELS[:300] / 16), LABELS[:300]


def cross_entropy(logits):
    return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS).mean()


def accuracy(logits):
    return np.mean(np.argmax(logits, 1) == LABELS)


@pytest.mark.slow
def test_used_as_lbfgs_is_inside_a_chain():
    tx = optax.chain(optax.identity(), jmfrtr.optimizer())
    value_and_grad = optax.value_and_grad_from_state(rosenbrock)

    @jax.jit
    def step(x, state):
        value, grad = value_and_grad(x, state=state)
        updates, state = tx.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock, spare=1
        )
        return optax.apply_updates(x, updates), state

    x, state, values = START, tx.init(START), []
    for _ in range(40):
        x, state = step(x, state)
        values.append(float(optax.tree.get(state, "value")))
        assert values[-1] == pytest.approx(float(rosenbrock(x)), rel=1e-9, abs=1e-20)
    np.testing.assert_allclose(x, 1, rtol=1e-12)
    assert np.all(np.diff(values[:10]) != 0)  # rejected steps were retried
    assert np.any(np.diff(values) > 0)  # the filter lasts from one update to the next


def test_one_batch_does_not_judge_another():
    tx = jmfrtr.optimizer(lambda x, batch: jnp.mean((x - batch) ** 2), radius=20)
    x, state = jnp.zeros(()), tx.init(0.0)
    for batch, mean in (([0.0, 2], 1), ([10.0, 12], 11), ([10.0, 12], 11), ([-3.0, -5], -4)):
        updates, state = tx.update(x, state, x, batch=jnp.array(batch))
        x += updates
        assert x == pytest.approx(mean)


@pytest.mark.slow
def test_every_step_on_a_new_batch_lowers_that_batch():
    def loss(x, centre):
        return jnp.sum(jnp.sqrt(1 + (x - centre) ** 2))

    tx, x = jmfrtr.optimizer(loss, bounds=(-9.1, 9.1)), jnp.zeros(3)
    state = tx.init(x)
    for centre in 8 * np.random.default_rng(0).normal(size=(30, 3)):
        updates, state = tx.update(x, state, x, centre=centre)
        assert loss(x + updates, centre) < loss(x, centre)
        x += updates
        assert np.abs(x).max() <= 9.1


@pytest.mark.slow
def test_an_update_from_outside_lands_inside_the_box():
    tx = jmfrtr.optimizer(lambda x: x**2, bounds=(0.1, None))
    assert 0.1 <= -5.0 + tx.update(0.0, tx.init(-5.0), -5.0)[0] < 0.1 + 1e-14


def test_wrong_calls():
    tx = jmfrtr.optimizer()
    with pytest.raises(TypeError, match="`value_fn` is missing"):
        tx.update(START, tx.init(START), START)
    with pytest.raises(TypeError, match="`params` is missing"):
        tx.update(START, tx.init(START), value_fn=rosenbrock)
    with pytest.raises(TypeError, match="history"):
        jmfrtr.optimizer(history=5)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient_promotion")
class TestLibraries:
    def test_flax_train_state(self):
        model = nn.Sequential([nn.Dense(12), nn.tanh, nn.Dense(10)])

        def loss(params):
            return cross_entropy(model.apply(params, PIXELS))

        params = model.init(jax.random.key(0), PIXELS)
        state = TrainState.create(apply_fn=model.apply, params=params, tx=jmfrtr.optimizer(loss))
        step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
        for _ in range(15):
            state = step(state)
        assert accuracy(model.apply(state.params, PIXELS)) > 0.98

    @pytest.mark.versions
    def test_nnx_optimizer(self):
        nnx = imported_nnx()
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(
            nnx.Linear(64, 12, rngs=rngs), nnx.tanh, nnx.Linear(12, 10, rngs=rngs)
        )
        optimizer, graph = (
            nnx.Optimizer(model, jmfrtr.optimizer(), wrt=nnx.Param),
            nnx.graphdef(model),
        )

        def loss(params, pixels):
            return cross_entropy(nnx.merge(graph, params)(pixels))

        @nnx.jit
        def step(model, optimizer):
            grads = nnx.grad(lambda model: cross_entropy(model(PIXELS)))(model)
            optimizer.update(model, grads, value_fn=loss, pixels=PIXELS)

        for _ in range(15):
            step(model, optimizer)
        assert accuracy(model(PIXELS)) > 0.98

    def test_minimize_takes_an_equinox_module(self):
        mlp = eqx.nn.MLP(64, 10, 12, 1, jnp.tanh, key=jax.random.key(0))
        model = eqx.nn.Sequential([mlp, eqx.nn.Dropout(inference=True)])
        result = jmfrtr.minimize(lambda m: cross_entropy(jax.vmap(m)(PIXELS)), model, gtol=1e-2)
        assert result.success
        assert result.x[0].activation is jnp.tanh
        assert result.x[1].inference is True
        assert accuracy(jax.vmap(result.x)(PIXELS)) > 0.98
