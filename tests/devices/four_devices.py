"""Run by test_devices.py, in a process that has four CPU devices."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jmfrtr
from tests.objectives import exp_minus_linear, rosenbrock

TARGETS = np.linspace(1, 4, 32).reshape(8, 4)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=str)
def mesh(request):
    return jax.make_mesh((4,), ("i",), (request.param,))


def sharded(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, P("i")))


def test_shard_map_from_a_shared_start():
    mesh = jax.make_mesh((4,), ("i",))

    @jax.shard_map(mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    def solve(t):
        return jmfrtr.minimize(exp_minus_linear, np.zeros((2, 4)), t, bounds=(0, 9), history=2).x

    with jax.set_mesh(mesh):
        x, derivative = jax.jit(lambda t: jax.jvp(solve, (t,), (t,)))(sharded(TARGETS, mesh))
    np.testing.assert_allclose(x, np.log(TARGETS), atol=1e-14)
    np.testing.assert_allclose(np.asarray(derivative)[1:], 1)


def test_shard_map_with_a_loss_summed_over_devices():
    mesh = jax.make_mesh((4,), ("i",))

    @jax.shard_map(mesh=mesh, in_specs=P("i"), out_specs=P())
    def solve(t):
        return jmfrtr.minimize(lambda x: jax.lax.psum(jnp.sum((x - t) ** 2), "i"), 0.0).x

    assert float(jax.jit(solve)(sharded(TARGETS, mesh))) == pytest.approx(TARGETS.mean())


def test_sharded_data(mesh):
    result = jmfrtr.minimize(
        lambda x, t: jnp.sum((x[None] - t) ** 2), np.zeros(4), sharded(TARGETS, mesh)
    )
    np.testing.assert_allclose(result.x, TARGETS.mean(0))
    t = sharded(TARGETS, mesh)
    with jax.set_mesh(mesh):
        closed_over = jmfrtr.minimize(lambda x: jnp.sum((x - t) ** 2), 0.0)
    np.testing.assert_allclose(closed_over.x, TARGETS.mean())


def test_optimizer_keeps_parameters_sharded(mesh):
    tx, x = (
        jmfrtr.optimizer(lambda x, t: jnp.sum((x - t) ** 2), radius=99),
        sharded(0 * TARGETS, mesh),
    )
    updates, state = tx.update(x, tx.init(x), x, t=sharded(TARGETS, mesh))
    assert updates.sharding.is_equivalent_to(x.sharding, 2)
    assert state.grad.sharding.is_equivalent_to(x.sharding, 2)
    np.testing.assert_allclose(updates, TARGETS)


@pytest.mark.parametrize("as_tree", [False, True])
def test_sharded_variables_stay_sharded(mesh, as_tree):
    def f(x, t):
        return (
            exp_minus_linear(x["a"], t) + (x["b"] - 1) ** 2 if as_tree else exp_minus_linear(x, t)
        )

    x0 = sharded(np.zeros((8, 4)), mesh)
    result = jmfrtr.minimize(f, {"a": x0, "b": 0.0} if as_tree else x0, sharded(TARGETS, mesh))
    for leaf in jax.tree.leaves(result.x)[0], jax.tree.leaves(result.jac)[0]:
        assert leaf.sharding.is_equivalent_to(x0.sharding, 2)
    np.testing.assert_allclose(jax.tree.leaves(result.x)[0], np.log(TARGETS), atol=1e-14)


@pytest.mark.parametrize("count", [3, 16])
def test_multistart_on_a_mesh(mesh, count):
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 4))

    def solve(starts):
        return jmfrtr.multistart(rosenbrock, starts, mesh=mesh, gtol=1e-8)

    given = starts[:3] if count == 3 else sharded(starts, mesh)
    got, want = solve(given), jmfrtr.multistart(rosenbrock, starts, gtol=1e-8, lanes=1).runs
    chex.assert_trees_all_close(np.asarray(got.runs.x), np.asarray(want.x[:count]), atol=1e-8)
    np.testing.assert_array_equal(got.runs.nit, want.nit[:count])
    assert got.best.fun == np.min(got.runs.fun)


def test_multistart_exchanges_nothing_inside_the_loop_and_has_derivatives():
    mesh = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2)

    def solve(t):
        return jmfrtr.multistart(exp_minus_linear, TARGETS, t, mesh=mesh, lanes=2).runs.x

    program = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,))).lower(2.0).compile()
    assert not any(name in program.as_text() for name in ("all-reduce", "all-gather", "all-to-all"))
    np.testing.assert_allclose(program(2.0)[1], 0.5)


def test_a_failed_start_on_a_mesh_does_not_spoil_a_shared_gradient():
    def lowest(t):
        starts, mesh = np.array([1.0, -1, 2, 3]), jax.make_mesh((4,), ("i",))
        return jmfrtr.multistart(lambda x, t: x - t * jnp.log(x), starts, t, mesh=mesh).best.fun

    assert float(jax.jit(jax.grad(lowest))(2.0)) == pytest.approx(-np.log(2))


def test_vmap_over_sharded_starts(mesh):
    def solve(x0, t):
        return jmfrtr.minimize(lambda x, u: exp_minus_linear(x, (t + u) / 2), x0, t).x

    x = jax.vmap(solve)(sharded(0 * TARGETS, mesh), sharded(TARGETS, mesh))
    np.testing.assert_allclose(x, np.log(TARGETS), atol=1e-14)


def test_vmap_over_sharded_data_that_f_closes_over(mesh):
    def solve(t):
        return jmfrtr.minimize(lambda x: exp_minus_linear(x, t), np.zeros(4)).x

    np.testing.assert_allclose(jax.vmap(solve)(sharded(TARGETS, mesh)), np.log(TARGETS), atol=1e-14)


def test_vmap_of_a_fit_that_closes_over_sharded_data(mesh):
    def solve(t):
        return jmfrtr.least_squares(lambda x: jnp.exp(x) - t, np.zeros(4)).x

    x = jax.jit(jax.vmap(solve))(sharded(TARGETS, mesh))
    assert x.sharding.is_equivalent_to(sharded(TARGETS, mesh).sharding, 2)
    np.testing.assert_allclose(x, np.log(TARGETS), atol=1e-14)


def test_only_the_preconditioner_is_on_the_mesh(mesh):
    t = sharded(TARGETS, mesh)
    result = jmfrtr.minimize(
        exp_minus_linear, 0 * TARGETS, TARGETS, preconditioner=lambda x, v, _: v / t
    )
    np.testing.assert_allclose(result.x, np.log(TARGETS), atol=1e-14)


def test_residuals_that_are_sharded_in_part(mesh):
    a = sharded(TARGETS, mesh)
    result = jmfrtr.least_squares(lambda x: (a @ x - 1, 0.1 * x), np.zeros(4))
    want = np.linalg.solve(TARGETS.T @ TARGETS + 0.01 * np.eye(4), TARGETS.sum(0))
    np.testing.assert_allclose(result.x, want)


def test_other_functions_that_close_over_sharded_arrays(mesh):
    t = sharded(TARGETS, mesh)
    result = jmfrtr.minimize(
        lambda x: exp_minus_linear(x, t),
        0 * t,
        hessian=lambda x, v: jnp.exp(x) * v,
        preconditioner=lambda x, v: v / t,
        callback=lambda x, info: jnp.any(x > 9 * t),
    )
    np.testing.assert_allclose(result.x, np.log(TARGETS), atol=1e-14)
    np.testing.assert_allclose(jmfrtr.gltr(lambda v: t * v, -t, 99).step, 1)


def test_standard_errors_at_a_sharded_point(mesh):
    t = sharded(TARGETS, mesh)
    errors = jmfrtr.standard_errors(exp_minus_linear, jnp.log(t), t)
    np.testing.assert_allclose(errors, TARGETS**-0.5)


def test_multistart_with_sharded_inputs_and_no_mesh(mesh):
    t = sharded(TARGETS, mesh)
    runs = jmfrtr.multistart(lambda x: jnp.sum((x[None] - t) ** 2), t, lanes=2).runs
    np.testing.assert_allclose(runs.x, np.tile(TARGETS.mean(0), (8, 1)))


def test_rules_are_told_apart_on_a_mesh(mesh):
    for target in (1.0, 2.0):
        f = jax.custom_jvp(lambda x: 0 * x)
        f.defjvps(lambda t, _, x, target=target: t * (x - target))
        best = jmfrtr.multistart(f, np.zeros(4), mesh=mesh, maxiter=0).best
        assert best.jac == -target


def test_an_eager_call_follows_the_default_device():
    for device in jax.devices()[:2]:
        with jax.default_device(device):
            assert jmfrtr.standard_errors(lambda x: x**2, 0.0).devices() == {device}


@pytest.mark.parametrize("count", [64, 400])
def test_samples_on_a_mesh(mesh, count):
    rng = np.random.default_rng(0)
    features, y = rng.normal(size=(count, 110)), rng.normal(size=count)
    data = sharded(features, mesh), sharded(y, mesh)
    result = jmfrtr.least_squares(lambda w, a, y: a @ w - y, np.zeros(110), data, in_axes=0)
    expected = features @ np.linalg.lstsq(features, y)[0]
    np.testing.assert_allclose(features @ np.asarray(result.x), expected, atol=1e-10)


def test_a_root_of_sharded_equations(mesh):
    t = sharded(TARGETS, mesh)
    result = jmfrtr.root(lambda x, t: jnp.exp(x) - t, 0 * t, t)
    np.testing.assert_allclose(result.x, np.log(TARGETS), atol=1e-14)


def test_a_global_search_on_a_mesh_has_a_derivative():
    def lowest(t):
        def f(x, t):
            return jnp.sum((x - t) ** 2 - 3 * jnp.cos(5 * (x - t)))

        region, mesh = (np.full(2, -4.0), np.full(2, 5.0)), jax.make_mesh((4,), ("i",))
        return jmfrtr.global_search(f, region, t, mesh=mesh, population=6, rounds=40).best.x

    np.testing.assert_allclose(jax.jit(lambda t: jax.jvp(lowest, (t,), (1.0,)))(1.0), 1)


def test_starts_with_their_own_frozen_leaves_on_a_mesh():
    starts, mesh = {"x": 0 * TARGETS, "t": TARGETS}, jax.make_mesh((4,), ("i",))
    options = {"trainable": {"x": True, "t": False}, "method": jmfrtr.LIGHT, "gtol": 1e-9}
    runs = jmfrtr.multistart(lambda p: exp_minus_linear(**p), starts, mesh=mesh, **options).runs
    np.testing.assert_allclose(runs.x["x"], np.log(TARGETS), atol=1e-8)


def test_a_layer_on_sharded_data():
    rows, weights = np.split(np.random.default_rng(0).normal(size=(2010, 10)), [2000])
    data = sharded(rows, jax.make_mesh((4,), ("i",)))
    result = jmfrtr.minimize(
        lambda w, rows: jnp.mean(jnp.cosh(rows @ (w - weights) / 9)), 0 * weights, data, gtol=1e-9
    )
    assert result.success
    np.testing.assert_allclose(result.x, weights, atol=1e-5)
