"""Inputs and uses that come from other libraries, or from the corners of JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import jmfrtr
from tests.conftest import imported_nnx
from tests.objectives import START, rosenbrock

INPUTS = np.linspace(-1, 1, 40)[:, None]


@pytest.mark.slow
def test_a_ref_is_read_as_it_is_now():
    target = jax.new_ref(jnp.array([1.0, 2]))

    def f(x, target=target):
        return jnp.sum((x - jax.jit(lambda: target[...])()) ** 2)

    np.testing.assert_allclose(jmfrtr.minimize(f, START).x, [1, 2])
    target[0] = 5.0
    np.testing.assert_allclose(jmfrtr.minimize(f, START).x, [5, 2])
    np.testing.assert_allclose(jmfrtr.minimize(f, START, target).x, [5, 2])
    np.testing.assert_allclose(jax.jit(lambda r: jmfrtr.minimize(f, START, r).x)(target), [5, 2])


def test_a_ref_may_not_be_written():
    count = jax.new_ref(0)

    def f(x):
        count[...] += 1
        return x**2

    with pytest.raises(TypeError, match="not write"):
        jmfrtr.minimize(f, 1.0)


class Scaled(eqx.Module):
    factor: float
    dropout: eqx.nn.Dropout
    key: jax.Array

    def __call__(self, x):
        return self.factor * self.dropout(x)


class Shifted(eqx.nn.Dropout):
    shift: float

    def __init__(self, p):
        super().__init__(p)
        self.shift = 0.0


@pytest.mark.slow
@pytest.mark.usefixtures("lenient_promotion")
class TestModules:
    def test_floats_of_equinox_layers_are_settings(self):
        def f(model):
            first, last = model.layers
            return jnp.sum((last(first(INPUTS)) + last.shift - (3 * INPUTS + 1)) ** 2)

        key = jax.random.PRNGKey(7)
        model = eqx.nn.Sequential([Scaled(1.0, eqx.nn.Dropout(0.0), key), Shifted(0.0)])
        first, last = jmfrtr.minimize(f, model).x.layers
        np.testing.assert_allclose([first.factor, last.shift], [3, 1])
        assert (type(first.dropout.p), type(last.p)) == (float, float)
        assert first.key is key
        error = jmfrtr.standard_errors(lambda x, model: model(x) ** 2 / 2, 0.0, first)
        assert error == pytest.approx(1 / 3)

    @pytest.mark.versions
    def test_counters_of_nnx_pass_through(self):
        nnx = imported_nnx()
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
        fitted = jmfrtr.minimize(lambda m: jnp.sum((m(INPUTS) - INPUTS) ** 2), model).x
        before, after = (m.layers[1].rngs.count[...] for m in (model, fitted))
        assert (after.dtype, after) == (np.uint32, before)
        assert fitted.layers[0].kernel[...] == pytest.approx(0.5, rel=1e-5)

    @pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
    def test_the_stored_entries_of_a_sparse_matrix_are_its_variables(self, kind):
        target = np.array([[1.0, 2], [3, 4]])
        x0 = kind.fromdense(jnp.eye(2))
        result = jmfrtr.minimize(lambda a: jnp.sum((a.todense() - target) ** 2), x0)
        np.testing.assert_allclose(result.x.todense(), np.diag([1, 4]))
        assert "CONVERGED" in str(result)


@pytest.mark.slow
def test_inject_hyperparams():
    tx = optax.inject_hyperparams(jmfrtr.optimizer)(radius=0.01)
    updates, state = jax.jit(lambda x: tx.update(x, tx.init(x), x, value_fn=rosenbrock))(START)
    assert state.hyperparams["radius"] == 0.01
    assert 0.01 * (1 - jmfrtr.TUNED.truncation / 3) <= np.linalg.norm(updates) <= 0.01


@pytest.mark.slow
def test_an_export_for_any_number_of_rows_can_be_serialized():
    def fit(a, y):
        return jmfrtr.least_squares(lambda w: a @ w - y, jnp.zeros(2), history=2)

    (rows,) = jax.export.symbolic_shape("rows")
    types = jax.ShapeDtypeStruct((rows, 2), float), jax.ShapeDtypeStruct((rows,), float)
    exported = jax.export.deserialize(jax.export.export(jax.jit(fit))(*types).serialize())
    a = np.random.default_rng(0).normal(size=(7, 2))
    result = exported.call(a, np.ones(7))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(a, np.ones(7))[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda f: jmfrtr.multistart(f, START[None]),
        lambda f: jmfrtr.Solver(f).init(START),
        lambda f: (tx := jmfrtr.optimizer(f)).update(None, tx.init(START), START),
        lambda f: jmfrtr.gltr(jax.grad(f), START, 1.0),
    ],
)
def test_every_result_and_state_can_be_exported(solve):
    program = jax.jit(lambda t: solve(lambda x: jnp.sum((x[None] - t[:, None]) ** 2)))
    exported = jax.export.export(program)(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), float)
    )
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("history", lambda n: jmfrtr.minimize(rosenbrock, START, history=n)),
        ("filter_capacity", lambda n: jmfrtr.Method(filter_capacity=n)),
        ("max_lanczos", lambda n: jmfrtr.Method(max_lanczos=n)),
        ("saddle_probe", lambda n: jmfrtr.Method(saddle_probe=n)),
        ("max_lanczos", lambda n: jmfrtr.gltr(lambda v: v, START, 1, max_lanczos=n)),
        ("lanes", lambda n: jmfrtr.multistart(rosenbrock, START[None], lanes=n)),
    ],
)
def test_sizes_have_limits(name, call):
    with pytest.raises(ValueError, match=f"`{name}` must be at most"):
        call(10**10)


def test_the_limit_of_the_filter_falls_with_the_size_of_the_problem():
    with pytest.raises(ValueError, match="`filter_capacity` must be at most 42949 for 100000"):
        jmfrtr.minimize(rosenbrock, np.zeros(10**5), method=jmfrtr.Method(filter_capacity=10**6))
