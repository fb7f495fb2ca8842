import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Status
from tests.objectives import rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (23, 5))
STARTS[4] = np.nan


def wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [None, 4, 100])
def test_each_start_gets_the_run_it_would_have_alone(lanes):
    # Fifty secant steps in one iteration would magnify the rounding in which lanes differ.
    options = {"gtol": 1e-7, "history": 3, "method": jmfrtr.TUNED.replace(secant=False)}
    runs, best = jmfrtr.multistart(rosenbrock, STARTS, lanes=lanes, **options)
    for i, start in enumerate(STARTS):
        alone = jmfrtr.minimize(rosenbrock, start, **options)
        chex.assert_trees_all_close(jax.tree.map(lambda a, i=i: a[i], runs), alone, atol=1e-7)
    assert runs.status[4] == Status.NONFINITE
    assert best.fun == np.nanmin(runs.fun)


@pytest.mark.slow
def test_secant_steps_in_lanes_end_where_they_would_alone():
    together, alone = (
        jmfrtr.multistart(rosenbrock, STARTS, lanes=lanes, gtol=1e-9).runs for lanes in (4, 1)
    )
    np.testing.assert_array_equal(together.status, alone.status)
    np.testing.assert_allclose(together.x, alone.x, atol=1e-7)


@pytest.mark.slow
def test_choosing_the_lanes_does_not_evaluate_f():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    runs = jax.block_until_ready(jmfrtr.multistart(f, STARTS[:1])).runs
    jax.effects_barrier()
    assert len(calls) == runs.nfev[0]


@pytest.mark.slow
def test_best_prefers_converged_then_finite_runs():
    solve = jax.jit(lambda starts: jmfrtr.multistart(wells, starts, 0.1, gtol=1e-2, maxiter=0).best)
    assert solve(jnp.array([np.nan, -1.1, 0.9873])).x == 0.9873
    assert solve(jnp.array([np.nan, -1.1, 3.0])).x == -1.1


@pytest.mark.slow
def test_derivative_of_the_best_run_ignores_failed_ones():
    def lowest(tilt):
        best = jmfrtr.multistart(wells, jnp.array([2.0, np.nan, -2.0]), tilt, lanes=2).best
        return best.fun + best.x, best.x

    derivative, x = jax.jit(jax.grad(lowest, has_aux=True))(0.1)
    assert x < 0
    assert derivative == pytest.approx(x - 1 / (12 * x**2 - 4))


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_starts():
    starts = jax.ShapeDtypeStruct((10**6, 10), float)
    solve = jax.jit(lambda starts: jmfrtr.multistart(rosenbrock, starts, lanes=64))
    memory = solve.lower(starts).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes


@pytest.mark.slow
def test_pytrees_bounds_and_one_progress_bar(capsys):
    starts = {"x": STARTS[:4], "act": jnp.negative}
    result = jmfrtr.multistart(
        lambda p: wells(p["act"](p["x"]), 0.1), starts, bounds=(-0.5, 0.5), progress=True
    )
    jax.effects_barrier()
    np.testing.assert_array_equal(np.abs(result.runs.x["x"]), 0.5)
    assert result.best.x["act"] is jnp.negative
    shown = capsys.readouterr().err
    assert "4/4" in shown
    assert shown.count("\n") == 1


@pytest.mark.parametrize(
    ("starts", "options", "words"),
    [
        (1.0, {}, "leading axis"),
        ([np.zeros(2), np.zeros(3)], {}, "leading axis"),
        (STARTS, {"lanes": 0}, "lanes"),
        (STARTS, {"mesh": 4}, "mesh"),
    ],
)
def test_wrong_calls(starts, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmfrtr.multistart(rosenbrock, starts, **options)
