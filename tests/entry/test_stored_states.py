"""Saved states open in a later process and a later release.

tests/stored holds a state of each kind for every format. Never rewrite one: a new format adds its
files with `python -m tests.entry.test_stored_states`, and a migration for the older ones.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization

import jmfrtr
from tests.compilations import compilations
from tests.objectives import rosenbrock

STORED = Path(__file__).parents[1] / "stored"
X0 = {"head": np.array([-1.2, 1.0]), "tail": np.array(0.5)}


def f(x):
    return rosenbrock(x["head"]) + (x["tail"] - x["head"][0]) ** 4


SOLVER, OPTIMIZER = jmfrtr.Solver(f, history=4), jmfrtr.optimizer(f)


def start():
    return {"solver": SOLVER.init(X0), "params": X0, "optimizer": OPTIMIZER.init(X0)}


@jax.jit
def step(run):
    updates, state = OPTIMIZER.update(None, run["optimizer"], run["params"])
    params = jax.tree.map(jnp.add, run["params"], updates)
    return {"solver": SOLVER.step(run["solver"])[0], "params": params, "optimizer": state}


def advance(run, steps):
    for _ in range(steps):
        run = step(jax.device_get(run))
    return run


@pytest.mark.slow
def test_a_run_from_another_process_goes_on_exactly(tmp_path):
    subprocess.run([sys.executable, "-m", "tests.entry.test_stored_states", tmp_path], check=True)
    restored = serialization.from_bytes(start(), next(tmp_path.iterdir()).read_bytes())
    chex.assert_trees_all_equal(advance(restored, 5), advance(start(), 11))


@pytest.mark.parametrize("path", sorted(STORED.glob("*.msgpack")), ids=lambda path: path.stem)
def test_every_released_format_opens_whole(path):
    run = serialization.from_bytes(start(), path.read_bytes())
    saved = serialization.msgpack_restore(path.read_bytes())
    chex.assert_trees_all_equal(serialization.to_state_dict(run), saved)
    chex.assert_trees_all_equal_shapes_and_dtypes(run, start())
    assert SOLVER.result(run["solver"]).nit == 6
    end = advance(run, 150)
    assert SOLVER.result(end["solver"]).success
    for x in (end["solver"].x, end["params"]):
        np.testing.assert_allclose(np.append(x["head"], x["tail"]), 1, rtol=1e-4)


def test_pickles_of_the_first_release_load_whole():
    saved = pickle.loads((STORED / "format1.pickle").read_bytes())
    assert saved["method"].weight == 0.25
    assert jmfrtr.minimize(rosenbrock, X0["head"], method=saved["method"]).success
    result = saved["result"]
    assert isinstance(result, jmfrtr.Result)
    assert "CONVERGED" in str(result)
    assert result.history.fun.shape == (3,)
    np.testing.assert_allclose(jax.tree.map(jnp.asarray, result).x, 1)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["run"], start())
    assert SOLVER.result(advance(saved["run"], 150)["solver"]).success


def test_pickles_of_release_0_4_load_whole():
    saved = pickle.loads((STORED / "format5.pickle").read_bytes())
    assert saved["method"] == jmfrtr.TUNED.replace(weight=0.25)
    assert "CONVERGED" in str(saved["result"]) and "slope" in str(saved["fit"])
    np.testing.assert_allclose(saved["result"].multipliers[0], 0.5)
    np.testing.assert_allclose(saved["fit"].params, [2, 1])
    assert saved["sparsity"].pattern().sum() == 3 * 40 - 2
    assert SOLVER.result(advance(saved["run"], 150)["solver"]).success


def test_orbax_saves_a_run_whose_filter_is_off(tmp_path):
    import orbax.checkpoint

    solver, tx = jmfrtr.Solver(f, method=jmfrtr.BTR), jmfrtr.optimizer(f, method=jmfrtr.BTR)
    blank = {"solver": solver.init(X0), "optimizer": tx.init(X0)}
    run = blank | {"solver": solver.step(blank["solver"])[0]}
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "run", blank), run)


@pytest.mark.slow
@pytest.mark.usefixtures("always_compiled")
def test_init_step_and_a_restored_state_share_one_program(tmp_path):
    import orbax.checkpoint

    solver = jmfrtr.Solver(f, history=7)  # which no other test has compiled
    state = solver.init(X0)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", state)
    with compilations() as compiled:
        ends = [solver.step(each)[0] for each in (state, restored, jax.device_get(state))]
    assert not compiled
    chex.assert_trees_all_equal(*ends)


@pytest.mark.slow
def test_a_secant_memory_of_another_length_goes_on():
    """The file holds six pairs, after one iteration of release 0.2.0."""
    solver = jmfrtr.Solver(lambda x: jnp.sum(jnp.cosh(jnp.cumsum(x - 1) / 20)), gtol=1e-9)
    state = serialization.from_bytes(
        solver.init(np.zeros(70)), (STORED / "pairs.bytes").read_bytes()
    )
    assert state.loop.krylov.matrix.size < -7
    while not solver.done(state):
        state = solver.step(state)[0]
    assert solver.result(state).success
    np.testing.assert_allclose(state.x, 1, rtol=1e-5)


@pytest.mark.slow
def test_steps_remember_the_variable_that_runs_away():
    def tail(x):
        return (x[0] - 1e3) ** 2 + 1 + jnp.exp(-x[1])

    solver = jmfrtr.Solver(tail)
    state = solver.init(np.array([1e3, 0]))
    while not solver.done(state):
        state = solver.step(serialization.from_bytes(state, serialization.to_bytes(state)))[0]
    assert "runs away is x[1]" in solver.result(state).message


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run = advance(start(), 6)
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else STORED
    with (folder / f"format{run['solver'].format}.msgpack").open("xb") as file:
        file.write(serialization.to_bytes(run))
