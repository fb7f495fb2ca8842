"""The secant memory that knows the shapes of a model, and runs that use it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization

import jmfrtr
from jmfrtr import Status
from jmfrtr._core.secant import kronecker
from jmfrtr._core.secant.memory import model_memory
from jmfrtr._core.step.lanczos import basis_rows
from jmfrtr._tracing.variables import Layout
from tests.objectives import with_spectrum

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-1, 1, (600, 3)).astype(np.float32)
VALUES = np.sin(3 * POINTS[:, :1] * POINTS[:, 1:2]) + np.abs(POINTS[:, 2:])
LAYERS = [
    ((RNG.normal(size=(a, b)) / a**0.5).astype(np.float32), np.zeros(b, np.float32))
    for a, b in itertools.pairwise((3, 16, 16, 1))
]


def misses(layers, x=POINTS, y=VALUES, activation=jnp.tanh):
    for i, (weights, biases) in enumerate(layers):
        x = (activation(x) if i else x) @ weights.astype(x.dtype) + biases.astype(x.dtype)[None]
    return x - y


def loss(layers, **settings):
    return jnp.mean(misses(layers, **settings) ** 2)


def memory_for(shapes, work):
    layout = Layout([jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes])
    rows = basis_rows(layout.size, 2000)
    memory = jax.eval_shape(lambda: model_memory(layout, jnp.zeros(layout.size), rows, work))
    assert sum(leaf.size for leaf in jax.tree.leaves(memory)) <= rows * layout.size + 1
    return memory and {stack.shape: stack.turned for stack in memory.diagonal.stacks}


def test_the_bases_suit_the_shapes_the_cost_of_f_and_the_room():
    assert memory_for([(3, 3, 16, 32), (32,)], 10**9) == {(3, 3, 16, 32): (0, 1, 2, 3), (32,): ()}
    assert memory_for([(6, 64, 64), (64, 64)], 10**10) == {(64, 64): (0, 1)}
    assert memory_for([(50_000, 32)], 10**11) == {(50_000, 32): (1,)}
    assert memory_for([(512, 2048)] * 2, 10**12) == {(512, 2048): (0,)}
    assert memory_for([(100, 100)], 2 * 10**5) is None  # a grid
    assert memory_for([(200, 5), (5, 150)], 3 * 10**5) is None  # a fit of low rank
    assert memory_for([(2000,)], 10**9) is None


@pytest.mark.slow
def test_the_learnt_metric_undoes_a_kronecker_product():
    left, right = (with_spectrum(np.geomspace(1, 100, n), n)[0] for n in (9, 8))
    hessian = np.kron(left, right)

    def learn(carry, s):
        y = hessian @ s
        return (carry[0].updated(s, y, s @ y, jnp.bool_(True), 1.0, carry[1]), carry[1] + 1), None

    start = kronecker.identity(kronecker.stacks_of(Layout(np.zeros((9, 8))), 10**9, 10**9), hessian)
    learnt = jax.lax.scan(learn, (start, jnp.int32(0)), RNG.normal(size=(60, 72)))[0][0]
    inverse = jax.vmap(learnt.times)(np.eye(72))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    ratios = np.linalg.eigvals(inverse @ hessian).real
    assert 0 < ratios.max() / ratios.min() < np.linalg.cond(hessian) / 50


@pytest.mark.slow
@pytest.mark.versions
def test_a_relu_network_spends_its_budget_and_ends_at_its_best_point():
    def train(most):
        return jmfrtr.minimize(
            lambda layers: loss(layers, activation=jax.nn.relu), LAYERS, maxfev=most, history=4000
        )

    for end, most in ((jax.jit(train)(most), most) for most in (300, 4000)):
        assert end.status == Status.MAXITER and abs(end.nfev + end.nhev - most) <= 2
        assert end.fun <= np.nanmin(end.history.fun)
        assert end.fun == pytest.approx(float(loss(end.x, activation=jax.nn.relu)), rel=1e-3)
    assert end.fun < 0.005 * VALUES.var()


@pytest.mark.slow
def test_shapes_save_most_evaluations_and_lead_to_a_checked_minimizer():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 20)) @ (
        np.geomspace(1, 0.02, 20)[:, None] * rng.normal(size=(20, 20))
    )
    labels = np.eye(12)[
        np.argmax(rows @ rng.normal(size=(20, 12)) + rng.gumbel(size=(1000, 12)), 1)
    ]

    def f(w):
        w = w.reshape(20, 12)
        return 1e-5 * jnp.sum(w * w) - jnp.mean(labels * jax.nn.log_softmax(rows @ w))

    shaped, flat = (jmfrtr.minimize(f, np.zeros(s), gtol=1e-8) for s in ((20, 12), 240))
    exact = jmfrtr.minimize(f, np.zeros((20, 12)))
    assert shaped.success and exact.success and 2 * shaped.nfev < flat.nfev
    np.testing.assert_allclose(shaped.x.ravel(), flat.x, atol=1e-3)
    assert np.linalg.norm(jax.grad(f)(exact.x)) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixed precision", "least_squares"])
def test_other_ways_to_give_a_model(kind):
    if kind == "least_squares":
        end = jmfrtr.least_squares(misses, LAYERS, maxfev=400)
    else:
        coarse = [(jnp.asarray(weights, jnp.bfloat16), biases) for weights, biases in LAYERS]
        end = jmfrtr.minimize(loss, coarse, maxfev=400)
        assert end.x[0][0].dtype == jnp.bfloat16
        assert end.fun == pytest.approx(float(loss(end.x)), rel=1e-4)
    assert loss(end.x) < 0.01 * VALUES.var()


@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_a_stored_run_takes_the_steps_of_minimize():
    layers, data = jax.tree.map(np.float64, (LAYERS, {"x": POINTS, "y": VALUES}))

    def f(layers):
        return loss(layers, **data)

    solver = jmfrtr.Solver(f, maxfev=25)
    blank = state = solver.init(layers)
    while not solver.done(state):
        state = solver.step(serialization.from_bytes(blank, serialization.to_bytes(state)))[0]
    got, want = solver.result(state), jmfrtr.minimize(f, layers, maxfev=25)
    assert got.nit == want.nit == 24
    assert got.fun == pytest.approx(float(want.fun), rel=1e-2)
