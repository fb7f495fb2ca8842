"""Which leaves are trained, and bounds that name only some."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from tests.conftest import imported_nnx

X0 = {"a": np.zeros(2), "b": {"c": np.array([1.0, 2]), "d": 3.0}}
ONLY_A = {"a": True, "b": False}


def misses(x):
    return x["a"] - x["b"]["c"] * x["b"]["d"]


def f(x):
    return jnp.sum(misses(x) ** 2)


def by_steps(x0, **options):
    solver = jmfrtr.Solver(f, **options)
    state = solver.init(x0)
    while not solver.done(state):
        state = solver.step(state)[0]
    return solver.result(state)


@pytest.mark.parametrize(
    "solve",
    [
        lambda x0, **options: jmfrtr.minimize(f, x0, **options),
        pytest.param(
            lambda *x0, **o: jmfrtr.least_squares(misses, *x0, **o), marks=pytest.mark.slow
        ),
        pytest.param(by_steps, marks=pytest.mark.slow),
    ],
)
def test_the_other_leaves_are_constants(solve):
    end = solve(X0, trainable=ONLY_A)
    np.testing.assert_allclose(end.x["a"], [3, 6])
    np.testing.assert_array_equal(end.x["b"]["c"], [1, 2])
    assert end.success and end.x["b"]["d"] == 3


@pytest.mark.slow
def test_a_solution_has_a_derivative_by_a_frozen_leaf():
    def solve(c):
        return jmfrtr.minimize(f, X0 | {"b": {"c": c, "d": 3.0}}, trainable=ONLY_A).x["a"]

    np.testing.assert_allclose(jax.jacfwd(solve)(np.ones(2)), 3 * np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize("c", [np.array([2.0, 1]), np.array([[1.0, 2], [3, 4], [0, 1]])])
def test_frozen_leaves_of_many_starts_may_be_shared_or_their_own(c):
    starts = {"a": np.zeros((3, 2)), "b": {"c": c, "d": 3.0}}
    many = jmfrtr.multistart(lambda x: f(x) + x["b"]["c"][0], starts, trainable=ONLY_A)
    np.testing.assert_allclose(many.runs.x["a"], np.broadcast_to(3 * c, (3, 2)), atol=1e-12)
    for x in many.best.x, jax.tree.map(lambda a: a[0] if np.ndim(a) == 2 else a, many.minima().x):
        np.testing.assert_array_equal(x["b"]["c"], np.atleast_2d(c)[-1])


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.usefixtures("lenient_promotion")
def test_an_nnx_model_trains_its_params_or_what_a_filter_selects():
    nnx = imported_nnx()
    rngs, x = nnx.Rngs(0), np.random.default_rng(0).normal(size=(20, 2))
    model = nnx.Sequential(nnx.BatchNorm(2, rngs=rngs), nnx.Linear(2, 1, rngs=rngs))
    model.eval()

    def loss(model):
        return jnp.mean((model(x)[:, 0] - x[:, 0] - 3) ** 2)

    def moved(trainable):
        norm, linear = jmfrtr.minimize(loss, model, gtol=1e-3, trainable=trainable).x.layers
        return [bool(np.any(a[...] != 0)) for a in (norm.mean, norm.bias, linear.bias)]

    assert moved(None) == [False, True, True]
    assert moved(nnx.All(nnx.Param, nnx.PathContains(1))) == [False, False, True]
    assert moved(nnx.BatchStat) == [True, False, False]
    assert moved(True) == [True, True, True]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"trainable": False}, ValueError, "no number of `x0`"),
        ({"trainable": {"a": True}}, ValueError, "prefix of `x0`"),
        ({"trainable": {"a": np.array([True, False]), "b": False}}, TypeError, "equal `bounds`"),
        ({"trainable": "a"}, TypeError, "True or False"),
        ({"bounds": ({"b": {"e": 0}}, None)}, ValueError, "the key 'e'"),
    ],
)
def test_a_wrong_call_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jmfrtr.minimize(f, X0, **options)


@pytest.mark.slow
def test_a_key_that_bounds_leave_out_is_unbounded():
    def squares(x):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))

    end = jmfrtr.minimize(squares, X0, bounds=({"b": {"d": 1}}, {"a": -2}))
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(end.x)), [-2, -2, 0, 0, 1], atol=1e-12)
