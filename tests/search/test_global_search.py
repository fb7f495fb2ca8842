"""`global_search`, on problems whose least value is known."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Status
from jmfrtr._search import moves

SHIFT = np.array([1.3, -2.1, 0.4, 3.2, -0.7, 2.5])
BOX = np.full(6, -5.0), np.full(6, 5.0)


def rastrigin(z):
    return jnp.sum(z * z + 10 * (1 - jnp.cos(2 * np.pi * z)))


@functools.cache
def in_units(dtype):
    def search(key, units, factor):
        def f(x):
            return factor * rastrigin(jnp.append(x["a"], x["b"]) / units - SHIFT.astype(dtype))

        region = [{"a": side * units[:5], "b": side * units[5]} for side in (-5, 5)]
        return jmfrtr.global_search(f, region, key=key)

    return jax.jit(search)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.versions)]
)
def test_the_least_of_a_million_minima_in_any_units(dtype):
    for seed in range(6):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        units, factor = dtype(10 ** rng.uniform(-seed, seed, 6)), dtype(10.0 ** (2 * seed - 5))
        found = in_units(dtype)(key, units, factor)
        assert found.best.success
        x = np.append(found.best.x["a"], found.best.x["b"]) / units
        np.testing.assert_allclose(x, SHIFT, atol=1e-4)
        # A minimizer one period from the centre in k variables is k times 0.995 high.
        np.testing.assert_allclose(found.minima.fun[:3] / factor, [0, 0.995, 1.99], atol=1e-3)
    chex.assert_trees_all_equal(found, in_units(dtype)(key, units, factor))
    assert f"after {found.rounds} rounds" in str(found)
    assert jmfrtr.plot_minima(found).lines[0].get_ydata().size == found.minima.count.sum()


@pytest.mark.slow
def test_rounds_a_target_starts_and_a_derivative_under_vmap():
    def lowest(scale, x0, rounds, target):
        options = {"x0": x0, "rounds": rounds, "target": target, "population": 8}
        found = jmfrtr.global_search(lambda x: rastrigin(x - scale * SHIFT), BOX, **options)
        return found.best.x, found

    starts, rounds = np.array([SHIFT + 0.1, 0 * SHIFT, 0 * SHIFT]), np.array([500, 500, 3])
    solve = jax.vmap(jax.jacfwd(lowest, has_aux=True), (None, 0, 0, 0))
    slopes, found = jax.jit(solve)(1.0, starts, rounds, np.array([1e-6, 1e-6, -1]))
    assert found.rounds[0] == 1 < found.rounds[1] < 500 and found.rounds[2] == 3
    assert np.all(found.best.success) and np.all(found.best.fun[:2] <= 1e-6)
    np.testing.assert_allclose(slopes, [SHIFT] * 3, rtol=1e-9)


@pytest.mark.slow
def test_runs_that_fail_never_become_best():
    members = [
        lambda x: jnp.where(x[0] < -1, jnp.nan, (x[0] - 1) ** 2 - jnp.exp(4 * x[0] - 12)),
        lambda x: jnp.nan * x[0],
        lambda x: x[0] ** 3 + x[0],
        lambda x: jnp.abs(x[0] - 2.2) - jnp.cos(5 * (x[0] - 2.2)),
    ]

    def search(which):
        def f(x):
            return jax.lax.switch(which, members, x) + x[1] ** 2

        return jmfrtr.global_search(f, (np.full(2, -4.0), np.full(2, 5.0)))

    sound, undefined, endless, kinked = map(jax.jit(search), range(4))
    assert sound.best.success and sound.best.x[0] == pytest.approx(1, abs=1e-3)
    assert undefined.best.status == Status.NONFINITE and undefined.minima.size == 0
    assert endless.best.status == Status.UNBOUNDED and endless.minima.size == 0
    assert kinked.best.x[0] == pytest.approx(2.2) and kinked.minima.size > 0
    assert max(sound.rounds, undefined.rounds, endless.rounds) < 30


@pytest.mark.slow
def test_a_run_that_the_callback_stops_can_be_best():
    region, options = (np.full(2, -3.0), np.full(2, 3.0)), {"rounds": 20}
    found = jmfrtr.global_search(rastrigin, region, callback=lambda _, i: i.fun < 0.5, **options)
    assert found.best.status == Status.STOPPED and found.best.fun < 0.5


@pytest.mark.slow
def test_bounds_and_a_constraint(capsys):
    def f(x):
        return jnp.cos(5 * jnp.arctan2(x[1], x[0])) + 0.2 * x[0]

    circle, region = jmfrtr.Constraint(lambda x: x @ x, 1, 1), (-np.ones(2), 2 * np.ones(2))
    options = {"constraints": circle, "bounds": (np.array([-0.9, 0]), None), "progress": True}
    found = jmfrtr.global_search(f, region, rounds=4, **options)
    angles = np.linspace(0, np.arccos(-0.9), 10**5)
    assert found.best.success and found.best.violation < 1e-12
    assert found.best.fun == pytest.approx(np.min(np.cos(5 * angles) + 0.2 * np.cos(angles)))
    jax.effects_barrier()
    assert "4/4" in capsys.readouterr().err


def test_the_first_starts_cover_each_variable_evenly():
    shares = moves.latin_hypercube(np.random.default_rng(0).random((16, 10)))
    np.testing.assert_array_equal(np.sort(np.floor(16 * shares), 0).T, [np.arange(16)] * 3)


@pytest.mark.parametrize(
    ("region", "options", "error", "words"),
    [
        ((0.0, np.inf), {}, ValueError, "must be finite"),
        ((1.0, 0.0), {}, ValueError, "empty"),
        ((1.0, 1.0), {}, ValueError, "empty"),
        ((np.zeros(2), np.ones(3)), {}, ValueError, "shaped like x"),
        ([(0, 1), (0, 1)], {}, TypeError, "pair for each variable"),
        (np.ones(3), {}, TypeError, r"\(lower, upper\)"),
        (BOX, {"x0": np.ones(5)}, ValueError, "`x0` must be shaped"),
        (BOX, {"x0": np.ones((5, 6)), "population": 4}, ValueError, "more than `population`"),
        (BOX, {"key": 0}, TypeError, "JAX key"),
        (BOX, {"rounds": 0}, ValueError, "`rounds`"),
        (BOX, {"round": 3}, TypeError, "no option `round`. Did you mean `rounds`"),
        (BOX, {"niter": 3}, TypeError, "Did you mean `rounds`"),
        (BOX, {"seed": 3}, TypeError, "Did you mean `key`"),
    ],
)
def test_a_wrong_call_is_named(region, options, error, words):
    with pytest.raises(error, match=words):
        jmfrtr.global_search(jnp.sum, region, **options)
