"""History, callback, progress, printing and plotting, and the `Solver` loop."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jmfrtr
from jmfrtr import Status
from tests.objectives import START, rosenbrock


@pytest.mark.slow
def test_watching_changes_nothing(capsys):
    seen = []
    plain = jmfrtr.minimize(rosenbrock, START)
    watched = jax.jit(
        lambda x0: jmfrtr.minimize(
            rosenbrock,
            x0,
            history=60,
            progress=True,
            callback=lambda x, info: jax.debug.callback(seen.append, info.fun),
        )
    )(START)
    jax.effects_barrier()
    np.testing.assert_allclose(watched.x, plain.x, rtol=1e-14)
    assert plain.history is None
    nit, history = int(watched.nit), watched.history
    np.testing.assert_array_equal(history.fun[:nit], seen)
    assert np.all(np.isnan(history.fun[nit:]))
    assert not np.any(history.accepted[nit:])
    assert np.all(history.step_norm[:nit] <= history.radius[:nit] * (1 + 1e-12))
    assert f"{nit}/{nit}" in capsys.readouterr().err


def test_callback_stops_the_run_and_history_keeps_the_first_rows():
    result = jmfrtr.minimize(rosenbrock, START, history=2, callback=lambda x, info: x[0] > 0)
    assert result.status == Status.STOPPED
    assert result.nit > 2
    assert result.history.fun[0] == pytest.approx(jmfrtr.minimize(rosenbrock, START, maxiter=1).fun)
    assert "callback" in result.message


def test_printing():
    result = jmfrtr.minimize(rosenbrock, START, maxiter=2)
    assert all(word in str(result) for word in ("MAXITER", "Raise `maxiter`", "nit 2"))
    with pytest.raises(TypeError, match="use `status`"):
        jax.jit(lambda result: result.message)(result)


def test_plot_marks_rejected_and_filter_steps():
    result = jmfrtr.minimize(rosenbrock, START, history=50)
    ax = jmfrtr.plot_history(result, Figure().subplots())
    history = jax.tree.map(lambda rows: np.asarray(rows[: result.nit]), result.history)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), history.radius)
    rejected, by_filter = (len(marks.get_offsets()) for marks in ax.collections)
    assert rejected == np.sum(~history.accepted) > 0
    assert by_filter == np.sum(history.accepted & (history.ratio < 0.1)) > 0
    with pytest.raises(ValueError, match="history=100"):
        jmfrtr.plot_history(jmfrtr.minimize(rosenbrock, START))


def test_solver_steps_are_the_iterations_of_minimize():
    def f(x):
        return (x[0] - 3) ** 2 + (x[1] ** 2 - 1) ** 4

    solver, want = jmfrtr.Solver(f), jmfrtr.minimize(f, jnp.zeros(2))
    state, steps = solver.init(jnp.zeros(2)), 0
    first = state
    while not solver.done(state):
        state, steps = solver.step(state)[0], steps + 1
    assert steps == want.nit
    chex.assert_trees_all_close(solver.result(state), want, atol=1e-12)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    chex.assert_trees_all_equal(solver.step(state)[0], state)
    assert solver.result(first).status == Status.MAXITER
    with pytest.raises(TypeError, match="pair"):
        solver.step(solver.step(state))
