"""The schedule that `vmap` gets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr._entry import batches
from tests.objectives import exp_minus_linear, rosenbrock

TARGETS = np.random.default_rng(0).uniform(0.1, 9, (7, 3))


def decay(t, a, b):
    return a * jnp.exp(-b * t)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda y: jmfrtr.minimize(exp_minus_linear, np.zeros(81), y).fun,
        lambda y: jmfrtr.curve_fit(decay, np.linspace(0, 3, 81), y).errors,
    ],
    ids=["minimize", "curve_fit"],
)
def test_working_memory_stays_below_the_data(solve):
    data = jax.ShapeDtypeStruct((10**5, 81), float)
    memory = jax.jit(jax.vmap(solve)).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2.5 * memory.argument_size_in_bytes


@pytest.mark.slow
def test_members_in_uneven_blocks_get_their_own_data(monkeypatch):
    monkeypatch.setattr(batches, "CPU_LANES", 3)
    monkeypatch.setattr(batches, "fits_one_kernel", lambda *_: False)
    solve = jax.jit(jax.vmap(lambda t: jmfrtr.minimize(exp_minus_linear, jnp.ones(3), t).x))
    assert "tensor<3x3x3xf64>" in solve.lower(TARGETS).as_text()  # the bases of three lanes
    np.testing.assert_allclose(solve(TARGETS), np.log(TARGETS), atol=1e-14)


@pytest.mark.slow
def test_members_may_share_a_collective():
    def shifted(t):
        return jmfrtr.minimize(lambda x: exp_minus_linear(x, jax.lax.pmean(t, "i")), np.ones(3)).x

    x = jax.vmap(shifted, axis_name="i")(TARGETS)
    np.testing.assert_allclose(x, np.tile(np.log(TARGETS.mean(0)), (7, 1)))


@pytest.mark.slow
def test_an_export_for_an_accelerator_runs_in_lanes():
    solve = jax.jit(lambda x0: jmfrtr.multistart(exp_minus_linear, x0, 2.0).runs.x)
    cuda, cpu = (
        jax.export.export(solve, platforms=(platform,))(TARGETS).mlir_module()
        for platform in ("cuda", "cpu")
    )
    bases_of_all_lanes = "tensor<7x3x3xf64>"
    assert bases_of_all_lanes in cuda
    assert bases_of_all_lanes not in cpu


@pytest.mark.slow
def test_the_loops_of_an_accelerator_take_the_same_steps(monkeypatch):
    def solve():
        hessian, g = np.diag(np.linspace(-1, 5, 20)), np.ones(20)
        return jax.jit(lambda g: jmfrtr.gltr(lambda v: hessian @ v, g, 2.0))(g)

    want = solve()
    monkeypatch.setenv("JMFRTR_MERGE_KERNELS", "0")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    got = solve()
    assert got.iterations == want.iterations
    np.testing.assert_allclose(got.step, want.step, rtol=1e-9)


@pytest.mark.slow
def test_an_accelerator_does_all_parts_of_a_pass_to_the_same_end(monkeypatch):
    def solve():
        newton = jmfrtr.TUNED.replace(secant=False)
        return jax.jit(lambda x: jmfrtr.minimize(rosenbrock, x, gtol=1e-8, method=newton))(
            np.linspace(-2, 2, 6)
        )

    want = solve()
    monkeypatch.setenv("JMFRTR_MERGE_KERNELS", "0")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    got = solve()
    assert (got.status, got.nit, got.nhev) == (want.status, want.nit, want.nhev)
    np.testing.assert_allclose(got.x, want.x, rtol=1e-9)
