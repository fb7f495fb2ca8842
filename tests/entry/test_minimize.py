"""The interface of `minimize`: arguments, counts, transformations and errors."""

import gc
import weakref
from types import SimpleNamespace
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Status
from tests.objectives import START, exp_minus_linear, rosenbrock


def quarter(x):
    return jnp.sum((x - 0.25) ** 2)


@pytest.mark.parametrize("x0", [jnp.array([3, -2]), np.array([True, False]), 1.0, 1])
def test_kinds_of_start(x0):
    result = jmfrtr.minimize(quarter, x0)
    assert result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 0.25)


@pytest.mark.slow
def test_complex_leaves():
    def f(z):
        return jnp.sum(jnp.abs(z - jnp.array([3, 3j])) ** 2)

    np.testing.assert_allclose(jmfrtr.minimize(f, jnp.zeros(2, complex)).x, [3, 3j], atol=1e-14)
    start = jmfrtr.minimize(f, jnp.zeros(2, complex), maxiter=0)
    np.testing.assert_allclose(start.jac, jax.grad(f)(start.x))


def test_mixed_precisions():
    def f(p):
        a, c = p["a"].astype(float), p["c"].astype(float)
        return (a - 1.1) ** 2 + 7 * jnp.cosh(p["b"] - 0.1) + (c - 2.2) ** 2 + jnp.sum(p["empty"])

    x0 = {"a": jnp.float32(0), "b": np.float64(0), "c": jnp.bfloat16(0), "empty": jnp.zeros((0, 2))}
    result = jmfrtr.minimize(f, x0)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac, x0)
    assert result.x["a"] == np.float32(1.1)
    assert result.x["b"] == pytest.approx(0.1, abs=1e-15)


def test_other_leaves_pass_through():
    def f(p):
        return (p["act"](p["w"]) - 0.5) ** 2, {"name": p["name"], "w": p["w"], "n": 7}

    x0 = {"w": 0.0, "act": jnp.tanh, "name": "unit", "key": jax.random.key(0), "none": None}
    result = jmfrtr.minimize(f, x0, has_aux=True)
    assert result.x["w"] == pytest.approx(np.arctanh(0.5))
    assert (result.x["act"], result.x["name"], result.x["none"]) == (jnp.tanh, "unit", None)
    assert result.x["key"] == x0["key"]
    assert result.aux == {"name": "unit", "w": result.x["w"], "n": 7}


def test_args_that_are_not_a_plain_tuple_or_not_arrays():
    class Data(NamedTuple):
        size: int
        kind: str
        target: float

    def f(x, data):
        return jnp.sum((x - data.target * jnp.ones(data.size)) ** 2) * len(data.kind)

    np.testing.assert_allclose(jmfrtr.minimize(f, START, Data(2, "ab", 3.0)).x, 3)


@pytest.mark.slow
def test_a_changed_object_in_args_is_seen():
    def f(x, settings):
        return (x - settings.target) ** 2

    settings = SimpleNamespace()
    for settings.target in (1.0, 2.0):
        assert jmfrtr.minimize(f, 0.0, settings).x == settings.target


@pytest.mark.parametrize(
    ("f", "x0", "options", "error", "words"),
    [
        (lambda x: x, START, {}, TypeError, "scalar.*jnp.sum"),
        (lambda x: jnp.sum(x > 0), START, {}, TypeError, "integer"),
        (lambda x: 1j * jnp.complex128(x[0]), START, {}, TypeError, "real part"),
        (lambda x: (x[0], x), START, {}, TypeError, "has_aux=True"),
        (lambda x: None, START, {}, TypeError, "returned None"),
        (quarter, START, {"has_aux": True}, TypeError, "pair"),
        (lambda x: np.exp(x[0]), START, {}, TypeError, "jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], START, {}, TypeError, "jnp.where"),
        (quarter, [1.0, 2.0], {}, TypeError, r"jnp.array\(x0\)"),
        (quarter, {"a": "text", "b": np.zeros(0)}, {}, ValueError, "`x0` has no number"),
        ("f", START, {}, TypeError, "`f` must be a function"),
        (quarter, START, {"gtol": -1}, ValueError, "gtol"),
        (quarter, START, {"gtol": np.ones(2)}, TypeError, "gtol"),
        (quarter, START, {"maxiter": 2.5}, ValueError, "maxiter"),
        (quarter, START, {"radius": 0}, ValueError, "radius"),
        (quarter, START, {"history": True}, TypeError, "history"),
        (quarter, START, {"method": "BFGS"}, TypeError, "method"),
        (quarter, START, {"hessian": "exact"}, ValueError, "hessian"),
        (quarter, START, {"hessian": lambda x, v: v[0]}, ValueError, "`hessian` must return"),
        (quarter, START, {"preconditioner": 1}, TypeError, "preconditioner"),
        (quarter, START, {"callback": lambda x, info: x}, TypeError, "callback"),
        (quarter, START, {"callback": lambda x, info: bool(x[0])}, TypeError, "callback"),
        (quarter, START, {"bounds": (1, 0)}, ValueError, "lower bound is above"),
        (quarter, START, {"bounds": [(0, 1), (0, 5)]}, TypeError, "pair for each variable"),
        (quarter, START, {"bounds": (np.zeros(3), None)}, ValueError, "lower side of `bounds`"),
        (quarter, START, {"max_iter": 3}, TypeError, "max_iter"),
    ],
)
def test_wrong_calls(f, x0, options, error, words):
    with pytest.raises(error, match=words):
        jmfrtr.minimize(f, x0, **options)


def test_wrong_methods_and_options():
    for change in ({"weight": 2}, {"eta1": 0.95}, {"shrink": 1}, {"filter_capacity": -1}):
        with pytest.raises(ValueError, match=next(iter(change))):
            jmfrtr.TUNED.replace(**change)
    with pytest.raises(TypeError, match="Did you mean `maxiter`"):
        jmfrtr.Solver(quarter, max_iter=3)
    assert len({jmfrtr.MFRTR, jmfrtr.Method(), jmfrtr.RTR.replace(filter_capacity=32)}) == 2


def test_traces_once_a_call_and_frees_the_function():
    traces = []

    def f(x, a):
        traces.append(x)
        return jnp.sum((x - a) ** 2)

    for a in (1.0, 2.0, 3.0):
        result = jmfrtr.minimize(f, START, (jnp.full(2, a),), gtol=a * 1e-9, maxiter=int(10 * a))
        np.testing.assert_allclose(result.x, a)
    assert len(traces) == 3
    reference = weakref.ref(f)
    del f
    traces.clear()
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "hessian",
    ["auto", *(pytest.param(mode, marks=pytest.mark.slow) for mode in ("differences", "function"))],
)
def test_counts_are_the_evaluations_made(hessian):
    made = {"values": 0, "gradients": 0, "products": 0}

    def tick(name):
        jax.debug.callback(lambda: made.update({name: made[name] + 1}))

    @jax.custom_vjp
    def spy(x):
        return x

    spy.defvjp(lambda x: (x, None), lambda _, g: (tick("gradients") or g,))

    def f(x):
        tick("values")
        return rosenbrock(x if hessian == "auto" else spy(x))

    def product(x, v):
        tick("products")
        return jax.hessian(rosenbrock)(x) @ v

    result = jmfrtr.minimize(f, START, hessian=product if hessian == "function" else hessian)
    jax.effects_barrier()
    assert result.success
    assert made["values"] == result.nfev
    assert made["gradients"] == (0 if hessian == "auto" else result.njev)
    assert made["products"] == (result.nhev if hessian == "function" else 0)


@pytest.mark.usefixtures("always_compiled")  # the counts depend on rounding
@pytest.mark.slow
def test_a_batch_member_touches_no_other():
    targets = jnp.array([2, np.nan, -1, 5])
    batch = jax.vmap(lambda t: jmfrtr.minimize(exp_minus_linear, 0.0, t))(targets)
    assert list(batch.status) == [0, Status.NONFINITE, Status.UNBOUNDED, 0]
    np.testing.assert_allclose(batch.x[::3], np.log([2, 5]))
    for i, t in enumerate(targets):
        alone = jmfrtr.minimize(exp_minus_linear, 0.0, t)
        chex.assert_trees_all_close(jax.tree.map(lambda a, i=i: a[i], batch), alone, atol=1e-14)
    assert "1 of 4 NONFINITE" in str(batch)


@pytest.mark.slow
def test_finished_lanes_rest():
    products = []

    def hessian(x, v):
        jax.debug.callback(lambda: products.append(1))
        return 12 * (x - 1) ** 2 * v

    solve = jax.vmap(lambda x: jmfrtr.minimize(lambda x: (x - 1) ** 4, x, hessian=hessian))
    batch = solve(jnp.ones(1024).at[-1].set(1000))
    jax.effects_barrier()
    assert np.all(batch.success)
    np.testing.assert_array_equal(batch.nit[:-1], 0)
    np.testing.assert_array_equal(batch.x[:-1], 1)
    assert len(products) <= batch.nhev[-1] + 1


@pytest.mark.slow
def test_nested_vmap_and_scan_agree_with_separate_runs():
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 2, 3, 5))

    def solve(x0):
        return jmfrtr.minimize(rosenbrock, x0, gtol=1e-8)

    batch = jax.lax.map(jax.vmap(jax.vmap(solve)), starts)
    for index in np.ndindex(2, 2, 3):
        alone = solve(starts[index])
        np.testing.assert_allclose(batch.x[index], alone.x, atol=1e-9)
        assert (batch.nit[index], batch.nhev[index]) == (alone.nit, alone.nhev)


@pytest.mark.slow
@pytest.mark.versions
def test_traced_options():
    solve = jax.jit(
        lambda *o: jmfrtr.minimize(rosenbrock, START, gtol=o[0], maxiter=o[1], radius=o[2])
    )
    assert solve(1e-6, 100, 0.5).success
    assert solve(1e-6, 1, 0.5).status == Status.MAXITER
    # Secant steps use up the radius along a path that bends.
    assert 0.0099 < np.linalg.norm(solve(1e-6, 1, 0.01).x - START) <= 0.01 * (1 + 1e-12)
    assert solve(1e-6, 100, -1.0).status == Status.NONFINITE


@pytest.mark.slow
def test_exports_for_accelerators_without_host_calls():
    solve = jax.jit(jax.vmap(lambda x0: jmfrtr.minimize(rosenbrock, x0).x))
    text = jax.export.export(solve, platforms=("cuda", "tpu"))(jnp.zeros((4, 300))).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
    assert "300x300" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_memory_at_a_million_variables():
    x = jax.ShapeDtypeStruct((10**6,), float)
    program = jax.jit(lambda x: jmfrtr.minimize(rosenbrock, x)).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60 * 8 * 10**6


@pytest.mark.slow
def test_a_large_problem_goes_on_by_conjugate_gradients():
    curvatures = np.geomspace(1, 1e4, 40_000)

    def f(x):
        return jnp.sum(curvatures * jnp.cosh(x - 1))

    result = jmfrtr.minimize(f, np.zeros(40_000), sparsity=None)
    assert result.success
    assert result.nit < 30
    np.testing.assert_allclose(result.x, 1, rtol=1e-11)
