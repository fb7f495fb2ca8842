"""An eager call sees the user's functions as they are now, and keeps nothing of them."""

import gc
import weakref
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmfrtr
from jmfrtr._tracing import cache as _compilation
from tests.compilations import compilations
from tests.conftest import checking_leaks

# Compiling is what they test.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("always_compiled")]

X0 = np.zeros(2)


class Model:
    def __init__(self, y):
        self.data = SimpleNamespace(rows=[np.array(y, float)])

    def loss(self, x):
        return jnp.sum((x - self.data.rows[0]) ** 2)

    __call__ = loss


def by_steps(f):
    solver = jmfrtr.Solver(f, radius=99)
    return solver.step(solver.init(X0))[0].x


def by_update(f):
    tx = jmfrtr.optimizer(f, radius=99)
    return tx.update(None, tx.init(X0), X0)[0]


@pytest.mark.parametrize(
    "solve",
    [
        lambda model: jmfrtr.minimize(model.loss, X0).x,
        lambda model: jmfrtr.minimize(model, X0).x,
        lambda model: jmfrtr.minimize(lambda x, m: m(x), X0, model).x,
        lambda model: jmfrtr.minimize(jax.jit(lambda x: model(x)), X0).x,
        lambda model: jmfrtr.least_squares(lambda x: x - model.data.rows[0], X0).x,
        lambda model: jmfrtr.multistart(model.loss, X0[None]).best.x,
        lambda model: jmfrtr.gltr(lambda v: v / model.data.rows[0], -np.ones(2), 99).step,
        lambda model: jmfrtr.standard_errors(lambda x: x @ (x / model.data.rows[0]) / 2, X0) ** 2,
        by_steps,
        by_update,
    ],
)
@pytest.mark.parametrize("setting", ["always", "never"])
def test_sees_new_data_compiles_nothing_and_keeps_nothing(solve, setting, monkeypatch):
    monkeypatch.setenv("JMFRTR_COMPILE", setting)
    model = Model([1, 2])
    references = [weakref.ref(model), weakref.ref(model.data.rows[0])]
    np.testing.assert_allclose(solve(model), [1, 2])
    with compilations() as names:
        model.data.rows[0][:] = 3, 4
        np.testing.assert_allclose(solve(model), [3, 4])
        model.data.rows[0] = np.array([5.0, 6])
        np.testing.assert_allclose(solve(model), [5, 6])
    assert not names
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_other_functions_are_seen_as_they_are():
    now = SimpleNamespace()

    def solve():
        return jmfrtr.minimize(
            Model([8, 8]),
            X0,
            hessian=lambda x, v: now.curvature * v,
            preconditioner=lambda x, v: now.inverse * v,
            callback=lambda x, info: info.fun < now.enough,
            method=jmfrtr.BTR,
            radius=4.0,
            maxiter=1,
        )

    for now.curvature, now.inverse, now.enough, x, status in [
        (16, 1, 0, 1, jmfrtr.Status.MAXITER),
        (8, 1, 100, 2, jmfrtr.Status.STOPPED),
        (8, 1 / 32, 100, 0.5, jmfrtr.Status.MAXITER),
    ]:
        vars(now).update({name: jnp.array(float(value)) for name, value in vars(now).items()})
        result = solve()
        np.testing.assert_allclose(result.x, x)
        assert result.status == status


@pytest.mark.versions
def test_floats_and_arrays_within_loops_compile_twice_at_most():
    def scaled(x, a, y):
        inner = jax.jit(lambda z: a * z * y)
        z, _ = lax.scan(lambda z, _: (inner(z), a * z), x, None, length=2)
        z = lax.cond(x[0] > -99, lambda: jax.checkpoint(lambda z: a * z)(z), lambda: z)
        return z * lax.while_loop(lambda c: c < a, lambda c: c + a, 0.0)

    with compilations() as names:
        for a in (1.0, 2.0, 0.5, 3.0):
            y = np.array([a, 2])
            result = jmfrtr.minimize(lambda x, a=a, y=y: jnp.sum((scaled(x, a, y) - 1) ** 2), X0)
            np.testing.assert_allclose(result.x, 1 / (a**4 * y**2))
    assert len(names) == 2


def curvature(f):
    return 1 / jmfrtr.inverse_hessian(f, 1.0)[0, 0]


def with_jvp(owner):
    g = jax.custom_jvp(lambda x: x**2)
    g.defjvps(lambda t, _, x: t * owner.data.rows[0][0] * x)
    return g


def with_vjp(owner):
    g = jax.custom_vjp(lambda x: x**2)
    g.defvjp(lambda x: (x**2, x), lambda x, t: (t * x * jnp.sum(owner.data.rows[0]),))
    return g


def with_symbolic_zeros(owner):
    g = eqx.filter_custom_vjp(lambda x: x**2)
    g.def_fwd(lambda _, x: (x**2, None))
    g.def_bwd(lambda _, t, __, x: t * x * owner.data.rows[0][0])
    return g


def with_second_rule(owner):
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvps(lambda t, _, x: t * owner.data.rows[0][0])
    g = jax.custom_jvp(lambda x: x**2)
    g.defjvps(lambda t, _, x: t * slope(x))
    return g


def with_host_rule(owner):
    g = jax.custom_jvp(lambda x: x**2)
    g.defjvps(lambda t, _, x: t * x * host(lambda: owner.data.rows[0][0]))
    return g


def with_host_pullback(owner):
    g = jax.custom_vjp(lambda x: x**2)
    g.defvjp(lambda x: (x**2, x), lambda x, t: (t * x * host(lambda: owner.data.rows[0][0]),))
    return g


def with_host_value(owner):
    return lambda x: x**2 / 2 * host(lambda: owner.data.rows[0][0])


def host(function):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), float))


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: jax.jit(lambda x: g(x))])
@pytest.mark.parametrize(
    ("make", "compiles"),
    [
        (with_jvp, 0),
        (with_vjp, 0),
        (with_second_rule, 0),
        (with_host_rule, 0),
        (with_host_value, 0),
        # No trace shows these two to be the same as before.
        (with_symbolic_zeros, 1),
        (with_host_pullback, 1),
    ],
)
@pytest.mark.versions
def test_programs_that_differ_only_in_python_functions(make, compiles, wrap):
    first, second = Model([3, 0]), Model([5, 0])
    references = [weakref.ref(first), weakref.ref(first.data.rows[0])]
    assert curvature(wrap(make(first))) == pytest.approx(3)
    assert curvature(wrap(make(second))) == pytest.approx(5)
    with compilations() as names:
        assert curvature(wrap(make(Model([3, 0])))) == pytest.approx(3)
    assert len(names) == compiles
    del first
    gc.collect()  # which empties JAX's weak caches
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def batched_curvature(f):
    return 1 / jax.vmap(lambda x: jmfrtr.inverse_hessian(f, x))(jnp.ones(2))[0, 0, 0]


def test_a_sweep_under_vmap_is_not_served_by_an_earlier_sweep():
    def sweep(values):
        def read():
            return np.float64(value)

        found = []
        for value in values:  # noqa: B007
            found.append(float(batched_curvature(lambda x: host(read) * x**2 / 2)))
        return found

    assert sweep([2]) == pytest.approx([2])
    assert sweep([2, 3, 4]) == pytest.approx([2, 3, 4])


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_transformation_does_not_use_the_rule_of_an_earlier_call(make):
    def errors(model):
        return lambda scale: jmfrtr.standard_errors(lambda x: make(model)(scale * x), 1.0)

    first = Model([4, 0])
    assert jax.vmap(errors(first))(jnp.ones(1)) == pytest.approx(1 / 2)
    first.data.rows[0][0] = 9
    assert jax.vmap(errors(Model([4, 0])))(jnp.ones(3)) == pytest.approx([1 / 2] * 3)
    assert jax.vmap(errors(first))(jnp.ones(1)) == pytest.approx(1 / 3)


@pytest.mark.parametrize("symbolic_zeros", [False, True])
def test_a_value_and_its_rule_keep_their_own_callbacks(symbolic_zeros):
    def constant(value):
        return host(lambda: np.float64(value))

    for slope in (3, 5):
        g = jax.custom_jvp(lambda x: constant(7) * x**2)

        def rule(primals, tangents, slope=slope):
            return primals[0] ** 2, constant(slope) * primals[0] * tangents[0]

        g.defjvp(rule, symbolic_zeros=symbolic_zeros)
        assert curvature(g) == pytest.approx(slope)


def test_a_rule_for_vmap_is_not_known_by_one_batch():
    def scaled(factor):
        g = jax.custom_batching.custom_vmap(lambda a: a)
        g.def_vmap(lambda size, _, a: (a if size == 2 else factor * a, True))
        return lambda a: jmfrtr.gltr(lambda v: g(a) * v, -1.0, 9.0).step

    for factor in (2.0, 4.0):
        assert jax.vmap(scaled(factor))(jnp.ones(3)) == pytest.approx([1 / factor] * 3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x**2 + jax.nn.relu(x) + jax.scipy.special.xlogy(0.0, x),
        lambda x: eqx.error_if(x, x > 9, "too large") ** 2,
        lambda x: jmfrtr.minimize(lambda y: (y - x) ** 2 + jax.nn.relu(y - 9), 0.0).x ** 2,
    ],
    ids=["jax", "jitted", "nested"],
)
@pytest.mark.usefixtures("lenient_promotion")
@pytest.mark.versions
def test_the_rules_of_libraries_compile_once(f):
    curvature(f)
    with compilations() as names:
        assert curvature(f) == pytest.approx(2)
    assert not names


def closing_over_its_data(kind):
    def f(x, weight):
        scale = weight if kind == "argument" else jnp.sqrt(weight**2)
        g = jax.custom_jvp(lambda x: x**2)
        g.defjvp(lambda p, t: (g(*p), scale * p[0] * t[0]), symbolic_zeros=kind == "symbolic")
        if kind == "in a loop":
            return lax.scan(lambda x, _: (g(x), None), x, length=1)[0]
        return g(x)

    return lambda weight: jmfrtr.inverse_hessian(f, 1.0, (weight,))[0, 0]


@pytest.mark.parametrize("kind", ["argument", "computed", "symbolic", "in a loop"])
@pytest.mark.versions
def test_a_rule_may_close_over_the_data_of_f(kind):
    for weight in (2.0, np.array(4.0)):
        assert closing_over_its_data(kind)(weight) == pytest.approx(1 / weight)


@pytest.mark.parametrize("transform", [lambda g: jax.jit(jax.vmap(g)), jax.vmap])
def test_a_rule_may_close_over_a_traced_argument(transform):
    inverses = transform(closing_over_its_data("argument"))(jnp.array([2.0, 4]))
    np.testing.assert_allclose(inverses, [1 / 2, 1 / 4])


def test_a_rule_that_closes_over_a_lost_value_gets_the_error_of_jax():
    def f(x, weight):
        scale, g = jnp.sqrt(weight), jax.custom_vjp(jnp.square)
        g.defvjp(lambda x: (g(x), scale * x), lambda slope, t: (slope * t,))
        return g(x)

    with pytest.raises(jax.errors.UnexpectedTracerError):
        jax.jit(lambda weight: jmfrtr.inverse_hessian(f, 1.0, weight))(2.0)


@pytest.mark.parametrize("solve", [curvature, batched_curvature])
def test_a_rule_within_a_branch_is_seen_as_it_is_now(solve):
    model = Model([0, 0])
    g = with_vjp(model)
    for model.data.rows[0][0] in (3, 5):
        assert solve(lambda x: lax.cond(True, g, g, x)) == pytest.approx(model.data.rows[0][0])


def test_each_call_gets_its_own_labels_back():
    def solve(labels):
        return jmfrtr.minimize(lambda x: (x**2, labels), 1.0, has_aux=True, maxiter=0).aux

    first = np.array(["a", "b"])
    assert solve(first) is first
    first[0] = "c"
    with compilations() as names:
        for labels in (np.array(["a", "b"]), first, {"d"}):
            assert solve(labels) is labels
    assert not names


def test_eager_derivatives_see_new_data_and_compile_nothing():
    model = Model([1, 2])

    def total(t):
        def f(x):
            return model(x / t) + jnp.sum(jax.nn.relu(-9 - x))

        return jnp.sum(jmfrtr.minimize(f, X0).x)

    assert jax.grad(total)(2.0) == pytest.approx(3)
    model.data.rows[0][:] = 5, 6
    with compilations() as names:
        assert jax.grad(total)(3.0) == pytest.approx(11)
    assert not names


def test_each_call_logs_to_its_own_list_beside_a_progress_bar():
    logs = [], []
    with compilations() as names:
        for log in logs:
            result = jmfrtr.minimize(
                Model([1, 2]),
                X0,
                callback=lambda x, info, log=log: jax.debug.callback(log.append, info.fun),
                progress=True,
            )
    assert len(logs[0]) == len(logs[1]) == result.nit
    assert len(names) == 1


def test_settings_of_jax_are_told_apart():
    def f(x):
        return (x - 0.1) ** 2

    assert jmfrtr.standard_errors(f, 0).dtype == np.float64
    with jax.enable_x64(False):
        assert jmfrtr.standard_errors(f, 0).dtype == np.float32


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(_compilation, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(_compilation, "_CACHE", type(_compilation._CACHE)())
    with compilations() as names:
        for power in (2, 4, 2, 6, 2, 4):
            curvature(lambda x, power=power: x**power)
    assert len(names) == 4


@pytest.mark.parametrize("finish", [lambda value: value, jax.nn.relu])
@pytest.mark.versions
def test_no_tracer_leaks(finish):
    def solve(y):
        model = Model([0, 0])
        model.data.rows[0] = y
        return jmfrtr.minimize(lambda x: finish(model.loss(x) + 1), X0).x

    with checking_leaks():
        assert jax.eval_shape(jax.jit(solve), X0).shape == (2,)


def test_a_jit_that_is_called_a_million_times_is_read_once():
    g = jnp.sin
    for _ in range(20):
        g = jax.jit(lambda x, g=g: g(g(x)))
    assert jax.eval_shape(
        lambda x: jmfrtr.inverse_hessian(lambda x: g(1.0) * x**2, x), 1.0
    ).shape == (1, 1)
