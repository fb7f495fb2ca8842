"""Every entry point under every transformation. Tracing is enough to show most faults."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmfrtr
from jmfrtr import Constraint
from jmfrtr._tracing import cache
from tests.conftest import checking_leaks

X0 = np.zeros(2)


def residuals(x, t):
    return jnp.exp(x[0]) + x[1] * t - t**2


def f(x, t):
    return jnp.sum(residuals(x, t) ** 2)


def with_all_options(t):
    return jmfrtr.minimize(
        lambda x: (f(x, t), (t, 3)),
        X0,
        has_aux=True,
        bounds=(-1, t[0]),
        hessian=lambda x, v: t[1] * v,
        preconditioner=lambda x, v: v / t[1],
        history=2,
        callback=lambda x, info: x @ np.ones(2) > 1,
    ).x


def in_a_row(x, t):
    return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - t))


def of_a_layer(weights, t):
    return jnp.sum((jnp.ones((2000, 9)) @ weights - t.sum()) ** 2)


IN_DISC = Constraint(lambda x, *_: x @ x, upper=1)


def with_a_constraint_for_each_row(t):
    below = Constraint(residuals, upper=0.1)
    return jmfrtr.minimize(f, X0, (t,), constraints=below).x


def one_step(t):
    solver = jmfrtr.Solver(f)
    state = solver.step(solver.init(X0, t), t)[0]
    return solver.done(state), solver.result(state)


def one_update(t):
    tx = jmfrtr.optimizer(f)
    return tx.update(None, tx.init(X0), X0, t=t)


def steps_in_a_loop(t):
    solver = jmfrtr.Solver(f)
    end = lax.while_loop(
        lambda state: ~solver.done(state),
        lambda state: solver.step(state, t)[0],
        solver.init(X0, t),
    )
    return solver.result(end).x


def updates_in_a_scan(t):
    tx = jmfrtr.optimizer(f)

    def step(carry, _):
        change, state = tx.update(None, carry[1], carry[0], t=t)
        return (carry[0] + change, state), None

    return lax.scan(step, (t[:2], tx.init(t[:2])), length=2)[0][0]


# Each maps data to two numbers. The start is the same for all data, which is the harder case.
DIFFERENTIABLE = {
    "minimize": with_all_options,
    "constraints": with_a_constraint_for_each_row,
    "constrained curve_fit": lambda t: (
        jmfrtr.curve_fit(lambda t, a, b: a + b * t, t, t**2, constraints=IN_DISC).errors
    ),
    "constrained errors": lambda t: jmfrtr.standard_errors(f, X0, t, constraints=IN_DISC),
    "least_squares": lambda t: jmfrtr.least_squares(residuals, X0, t, loss="huber").x,
    "in_axes": lambda t: jmfrtr.least_squares(
        lambda x, t: jnp.sum(x) * t - 1, np.zeros(101), t, in_axes=0
    ).x[:2],
    "root": lambda t: jmfrtr.root(lambda x: jnp.exp(x) - t.sum(), X0, history=2).x,
    "sparsity": lambda t: jmfrtr.minimize(in_a_row, np.zeros(600), t.sum()).x[:2],
    "multistart": lambda t: jmfrtr.multistart(f, np.zeros((3, 2)), t, lanes=2).best.x,
    "global_search": lambda t: jmfrtr.global_search(f, (X0, X0 + 1), t, target=t[0]).best.x,
    "light": lambda t: jmfrtr.minimize(f, X0, t, method=jmfrtr.LIGHT).x,
    "model": lambda t: jmfrtr.minimize(of_a_layer, np.ones((9, 9)), t).x[0, :2],
    "curve_fit": lambda t: jmfrtr.curve_fit(lambda t, a, b: a * t + b, t, t**2).errors,
    "standard_errors": lambda t: jmfrtr.standard_errors(f, X0, t, bounds=(-1, 1)),
    "inverse_hessian": lambda t: jmfrtr.inverse_hessian(f, X0, t)[0],
}
ENTRY_POINTS = DIFFERENTIABLE | {
    "profile_intervals": lambda t: jmfrtr.profile_intervals(f, X0, t)[0],
    "Solver": steps_in_a_loop,
    "optimizer": updates_in_a_scan,
    "gltr": lambda t: jmfrtr.gltr(lambda v: t.sum() * v, X0 + 1, 1.0).step,
}


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def per_device(function):
    mesh = jax.sharding.Mesh(jax.devices()[:1], "devices")
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("devices"), out_specs=jax.P("devices"))


def exported(function, *types):
    return jax.export.export(jax.jit(function))(*types).out_avals[0]


@pytest.mark.slow
@pytest.mark.parametrize("solve", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
class TestEveryEntryPoint:
    @pytest.mark.versions
    def test_in_a_batch_on_each_device(self, solve):
        assert jax.eval_shape(per_device(jax.vmap(solve)), floats(3, 4)).shape == (3, 2)

    def test_in_an_export_for_any_batch_of_any_data(self, solve):
        members, rows = jax.export.symbolic_shape("members, rows", constraints=["rows >= 3"])
        assert exported(jax.vmap(solve), floats(members, rows)).shape == (members, 2)

    @pytest.mark.versions
    def test_under_the_leak_check(self, solve):
        with checking_leaks():
            assert jax.eval_shape(solve, floats(4)).shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("solve", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
@pytest.mark.versions
def test_a_gradient_through_devices_and_a_checkpoint(solve):
    total = jax.grad(lambda t: jnp.sum(per_device(jax.checkpoint(solve))(t)))
    assert jax.eval_shape(total, floats(4)).shape == (4,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda t: jmfrtr.least_squares(residuals, X0, t, bounds=(-1, 1), gtol=0.1),
        lambda t: jmfrtr.multistart(f, X0[None], t),
        lambda t: jmfrtr.gltr(lambda v: v, t, 1.0),
        lambda t: jmfrtr.standard_errors(f, X0, t),
        lambda t: jmfrtr.profile_intervals(f, X0, t),
        lambda t: jmfrtr.curve_fit(lambda t, a: a * t, t, t).success,
        one_step,
        one_update,
    ],
)
def test_an_eager_call_passes_the_transfer_guard(call, monkeypatch):
    """The compiled part only takes its arguments to the device, so a stand-in does that."""

    def stand_in(_, function, arrays):
        types = jax.eval_shape(function, arrays)
        return jax.jit(lambda _: jax.tree.map(jnp.zeros_like, types), keep_unused=True)(arrays)

    monkeypatch.setattr(cache._Solve, "__call__", stand_in)
    t = jnp.arange(4.0)
    with jax.transfer_guard("disallow"):
        call(t)


@pytest.mark.parametrize(
    "solve",
    [
        lambda t: jmfrtr.minimize(lambda x: (x @ x, t), X0, has_aux=True).x,
        lambda t: jmfrtr.minimize(lambda x: x @ x, X0, preconditioner=lambda x, v: t * v).x,
        lambda t: jmfrtr.minimize(lambda x: x @ x, X0, callback=lambda x, _: x[0] > t[0]).x,
        lambda t: jmfrtr.gltr(lambda v: v, X0, 1.0, preconditioner=lambda v: t * v).step,
        lambda t: jmfrtr.profile_intervals(lambda x: x @ x, X0, sigmas=t[0])[0],
    ],
    ids=["aux", "preconditioner", "callback", "gltr", "sigmas"],
)
@pytest.mark.slow
@pytest.mark.versions
def test_devices_may_differ_in_one_thing_alone(solve):
    assert jax.eval_shape(per_device(solve), floats(2)).shape == (2,)


def test_devices_that_share_a_problem_must_share_its_aux():
    def solve(t):
        return jmfrtr.minimize(lambda x: (lax.psum(f(x, t), "devices"), t), X0, has_aux=True).x

    with pytest.raises(TypeError, match="`aux` differs"):
        jax.eval_shape(per_device(solve), floats(2))


@pytest.mark.slow
def test_members_may_differ_by_their_index_alone():
    def solve():
        return jmfrtr.minimize(lambda x: (x - lax.axis_index("i").astype(float)) ** 2, 0.5).x

    np.testing.assert_allclose(jax.vmap(solve, axis_name="i", axis_size=3)(), [0, 1, 2], atol=1e-9)


@pytest.mark.slow
def test_a_gradient_with_any_number_of_constraints():
    (rows,) = jax.export.symbolic_shape("rows")
    slope = jax.grad(lambda t: with_a_constraint_for_each_row(t)[0])
    assert jax.eval_shape(slope, floats(rows)).shape == (rows,)


def test_the_number_of_starts_may_be_symbolic():
    def solve(starts, **options):
        return jmfrtr.multistart(jnp.cosh, starts, **options).runs.x

    starts = floats(*jax.export.symbolic_shape("starts"))
    assert jax.eval_shape(solve, starts).shape == starts.shape
    with pytest.raises(TypeError, match="fixed number of starts"):
        jax.eval_shape(functools.partial(solve, progress=True), starts)


@pytest.mark.parametrize("call", [jmfrtr.minimize, jmfrtr.least_squares, jmfrtr.standard_errors])
def test_the_number_of_variables_may_not_be_symbolic(call):
    with pytest.raises(TypeError, match="number of variables must be fixed"):
        jax.eval_shape(functools.partial(call, jnp.sum), floats(*jax.export.symbolic_shape("n")))
