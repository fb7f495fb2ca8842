"""Merging operations into one CPU kernel must compile, and change nothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jmfrtr
from jmfrtr._jaxprs.cpu.kernels import fits_one_kernel, in_few_kernels
from jmfrtr._jaxprs.cpu.layout import laid_out
from jmfrtr._jaxprs.cpu.marks import MAX_ENTRIES, has_fence, sets_marks
from tests.conftest import optimized
from tests.objectives import rosenbrock

pytestmark = [pytest.mark.slow, pytest.mark.versions, pytest.mark.usefixtures("always_compiled")]

with_marks = pytest.mark.skipif(not sets_marks(), reason="we make no kernels on this release")


def operations(n, dtype, rng):
    matrix = rng.normal(size=(min(n, 2**17 // n), n)).astype(dtype) / n
    indices = rng.integers(-n, n + 2, n)
    return [
        lambda x, y: jnp.tanh(x) * y,
        lambda x, y: x / (1 + jnp.abs(x @ y)),
        lambda x, y: x - jnp.max(y) * jnp.mean(x**2),
        lambda x, y: (matrix @ x) @ matrix,
        lambda x, y: (matrix[:1] @ y) @ matrix[:1],
        lambda x, y: (jnp.stack([x, y]) @ jnp.stack([y, x]).T).sum() / n * y,
        lambda x, y: x.at[indices].add(y, mode="drop"),
        lambda x, y: x.at[indices].add(y, mode="clip"),
        lambda x, y: jax.grad(lambda x: jnp.sum(jnp.sin(x[indices % n])))(y),
        lambda x, y: jnp.where(False, x, y),
        lambda x, y: jnp.zeros_like(x),
        lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y[0], jnp.argmax(y), 0),
        lambda x, y: jax.lax.fori_loop(0, 3, lambda i, x: jnp.cos(x) + y, x),
        lambda x, y: jax.lax.cond(x[0] > 0, lambda: y, lambda: jnp.ones_like(x)),
        lambda x, y: jnp.sort(x),
        lambda x, y: jnp.cumsum(x) / n + jnp.prod(jnp.cos(y / n)),
    ]


@with_marks
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 3, 40, 256, 4000, 4096])
def test_random_programs(n, dtype):
    rng = np.random.default_rng(n)
    steps = operations(n, dtype, rng)
    order = rng.permutation(2 * len(steps)) % len(steps)

    def program(x, y):
        outputs = []
        for index in order:
            x, y = y, jnp.sin(steps[index](x, y)) + 0.5 * x
            outputs.append(y)
        return jnp.stack(outputs)

    def merged(x):  # the second operand is a constant, which XLA would like to move inside
        return in_few_kernels(program, x, jnp.ones_like(x))

    x = rng.normal(size=(2, n)).astype(dtype)
    want = jax.jit(lambda x: program(x, jnp.ones_like(x)))(x[0])
    compiled, tolerance = optimized(merged).lower(x[0]).compile(), np.finfo(dtype).eps ** 0.5
    assert "xla_cpu_small_call" in compiled.as_text() or n > MAX_ENTRIES
    np.testing.assert_allclose(compiled(x[0]), want, atol=10 * tolerance)
    if n == 40:
        np.testing.assert_allclose(jax.jit(jax.vmap(merged))(x)[0], want, atol=10 * tolerance)


def check_one_kernel(function, *operands):
    """It must give what plain JAX gives, also under `vmap`."""

    def with_a_loop(*operands):  # which is always worth a kernel
        return function(*operands), lax.fori_loop(0, 2, lambda _, a: a * a, operands[0])

    def merged(*operands):
        return in_few_kernels(with_a_loop, *operands)[0]

    assert fits_one_kernel(function, *operands)
    compiled = optimized(merged).lower(*operands).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    lanes = [np.stack([a, a[::-1]]) for a in operands]
    got = compiled(*operands), jax.jit(jax.vmap(merged))(*lanes)
    want = jax.jit(function)(*operands), jax.jit(jax.vmap(function))(*lanes)
    tolerance = 1000 * np.finfo(operands[0].dtype).eps
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, strict=True)


@with_marks
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [3, 4000])
def test_special_functions(n, dtype):
    functions = [
        *(jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctanh, jnp.cbrt, jnp.exp2),
        *(jnp.ceil, jnp.floor, jnp.round, jnp.cumsum, jnp.prod),
        *(special.erf, special.erfc, special.erfinv, special.gammaln, special.digamma),
        lambda x: lax.acosh(1 + x),
        lambda x: special.polygamma(1, x),
        lambda x: jnp.tile(x[:3], 2),
        lambda x: jnp.cumsum(x.reshape(-1, min(n, 40)), axis=0),
    ]
    x = np.random.default_rng(0).uniform(0.1, 0.9, n).astype(dtype)
    check_one_kernel(lambda x: [function(x) for function in functions], x)


@with_marks
@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_scatters(mode):
    rows, columns = np.array([[4, -1], [9, 0]]), np.array([[0, 2], [1, -7]])
    picks = np.array([[3, 3], [0, 1], [2, 0], [1, 1], [0, 3]])

    def scatters(a, b):
        return [
            a.at[rows].add(b[:4].reshape(2, 2, 4), mode=mode),
            a.at[rows, columns].add(b[:2, :2], mode=mode),
            a.at[:, np.array([3, 0])].set(b[:, :2], mode=mode),
            a.at[1:4, 2:].set(b[:3, :2], mode=mode),
            a.at[2, 1].set(b[0, 0], mode=mode),
            a.at[7].set(b[0], mode=mode),
            jax.grad(lambda a: jnp.sum(jnp.take_along_axis(a, picks, 1, mode=mode) ** 3))(a),
            jax.grad(lambda a: jnp.sum(jnp.diag(a) ** 3))(a),
        ]

    check_one_kernel(scatters, *np.random.default_rng(0).normal(size=(2, 5, 4)))


@with_marks
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_matrix_products(dtype):
    def products(a, b):
        cube, other = a[:, :12].reshape(30, 3, 4), b[:, :12].reshape(30, 4, 3)
        return [
            a[:3] @ b[:2].T,
            a.T @ b,
            a[:, :1] @ b[:1],
            a[:5] @ b[0],
            a[:5, :9] @ b[0, :9],
            a[:9, 0] @ b[:9],
            jnp.einsum("bij,bjk->bik", cube, other),
            jnp.einsum("bij,cji->bc", cube, other),
            jnp.einsum("bij,bki->ijk", cube, other),
            jnp.einsum("bi,bi->b", a, b),
            lax.dot_general(a[0], b[0], (((), ()), ((), ()))),
        ]

    check_one_kernel(products, *np.random.default_rng(0).normal(size=(2, 30, 20)).astype(dtype))


@with_marks
def test_reductions_keep_nan_and_infinity():
    a = np.random.default_rng(0).normal(size=(4, 50))
    a[0, 7], a[1, 49], a[2, 0] = np.nan, np.inf, -np.inf

    def reductions(a):
        values = [reduce(a, axis) for reduce in (jnp.sum, jnp.max, jnp.min) for axis in (0, 1)]
        return values, [reduce(a > -9, 1).astype(a.dtype) for reduce in (jnp.all, jnp.any)]

    check_one_kernel(reductions, a)


@with_marks
def test_operands_that_xla_finds_it_does_not_need():
    def wasteful(a, b, c):
        return (
            jnp.where(False, b, a),
            (0 * c.astype(int)).astype(a.dtype),
            jnp.concatenate([a, c])[:3],
        )

    check_one_kernel(wasteful, *np.random.default_rng(0).normal(size=(3, 5)))


@with_marks
def test_booleans_and_integers():
    def exact(a):
        flags, counts = a > 2, (3 * a).astype(int)
        results = [
            *(
                reduce(array, 1)
                for reduce in (jnp.max, jnp.min)
                for array in (flags, ~flags, counts)
            ),
            (a[:3, :3] > 0) @ (a[0, :3] > 0),
            counts[:3, :3] @ counts[0, :3],
            counts.at[np.array([1, 1])].add(counts[:2]),
        ]
        return [result.astype(a.dtype) for result in results]

    check_one_kernel(exact, np.random.default_rng(0).normal(size=(8, 40)))


@pytest.mark.parametrize(
    ("target", "want"),
    [
        (lambda d: d.at[np.array([0, 1])].apply(jnp.exp), [np.e, np.e, 1]),
        (lambda d: d.at[np.array([0, 0])].multiply(3.0), [9, 1, 1]),
    ],
)
def test_scatters_that_neither_set_nor_add(target, want):
    result = jmfrtr.minimize(
        lambda x, d: jnp.sum((x - target(d)) ** 2), np.zeros(3), (jnp.ones(3),)
    )
    np.testing.assert_allclose(result.x, want)


def test_a_product_that_sums_over_no_axis():
    weights = np.arange(1.0, 7).reshape(2, 3)
    result = jmfrtr.minimize(
        lambda x: jnp.sum((jnp.einsum("ij,ij->ij", weights, x) - 1) ** 2), np.zeros((2, 3))
    )
    np.testing.assert_allclose(result.x, 1 / weights)


@pytest.mark.parametrize(("rows", "shape"), [(8, (3,)), (512, (64, 8))])
def test_data_sharded_over_one_device(rows, shape):
    data = np.random.default_rng(0).normal(size=(rows, shape[0]))
    mesh = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(data, jax.P("rows", None))
        result = jmfrtr.minimize(
            lambda w, a: jnp.sum((a @ w - 1) ** 2), np.zeros(shape), (sharded,)
        )
    want = np.linalg.lstsq(data, np.ones((rows, *shape[1:])))[0]
    np.testing.assert_allclose(result.x, want, atol=1e-9)


def test_only_the_tangents_are_batched():
    diagonal = np.linspace(1.0, 2.0, 40)

    def newton_step(shift):
        return jmfrtr.gltr(lambda v: (diagonal + shift) * v, np.ones(40), 100.0).step

    np.testing.assert_allclose(jax.jacfwd(newton_step)(0.0), diagonal**-2, rtol=1e-4)


@with_marks
@pytest.mark.parametrize("field", ["x", "nit"])
def test_a_solve_stays_one_kernel_whichever_result_is_used(field):
    solve = jax.jit(lambda x0: getattr(jmfrtr.minimize(rosenbrock, x0), field))
    entry = solve.lower(np.zeros(4)).compile().as_text().split("ENTRY")[1]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


@pytest.mark.parametrize("sizes", [(900, 40, 5), (900, 40, 30, 6), (30, 200, 90), (600, 3, 80, 4)])
def test_a_laid_out_product_of_a_network_is_the_same_map(sizes):
    rng = np.random.default_rng(0)
    data, shapes = rng.normal(size=sizes[:2]), list(itertools.pairwise(sizes[1:]))
    ends = np.cumsum([(inputs + 1) * outputs for inputs, outputs in shapes])

    def f(x):
        layer = data
        for weights, (inputs, outputs) in zip(jnp.split(x, ends[:-1]), shapes, strict=True):
            weights = weights.reshape(inputs + 1, outputs)
            layer = jnp.tanh(layer @ weights[1:] + weights[:1])
        return jnp.mean(jax.nn.log_softmax(layer)[:, 0])

    check_laid_out(f, *0.2 * rng.normal(size=(2, ends[-1])))


def test_a_laid_out_product_of_a_stencil_is_the_same_map():
    def f(x):
        return jnp.sum(jnp.cosh(jnp.diff(jnp.pad(x.reshape(70, 80), 1), axis=0)))

    check_laid_out(f, *np.random.default_rng(0).normal(size=(2, 5600)))


@pytest.mark.parametrize("count", [13, 20])
def test_a_laid_out_sum_over_pairs_is_the_same_map(count):
    def f(x):
        points = x.reshape(count, 3)
        return jnp.sum(jnp.cos(jnp.sum((points[:, None] - points[None]) ** 2, -1)))

    check_laid_out(f, *0.3 * np.random.default_rng(0).normal(size=(2, 3 * count)), fenced=False)


def test_no_attribute_is_set_on_a_release_that_was_not_tested(monkeypatch):
    monkeypatch.setattr("jaxlib.version.__version__", "0.10.99")
    data = np.ones((600, 40))

    def f(w):
        return jnp.sum(jnp.cosh(data @ w))

    method = jmfrtr.TUNED.replace(secant=False)  # JAX's own `eigh` has an attribute
    text = (
        jax.jit(lambda w: jmfrtr.minimize(f, w, method=method).x).lower(np.zeros((40, 8))).as_text()
    )
    assert "frontend_attributes" not in text


def check_laid_out(f, x, v, fenced=True):
    def product(x, v):
        return laid_out(jax.linearize(jax.grad(f), x)[1], x)(v)

    want = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])(x, v)
    fence = "inlineable" if sets_marks() else "optimization_barrier"
    assert not fenced or (fence in jax.jit(product).lower(x, v).as_text()) == has_fence()
    is_rewritten = "name=apply" in str(jax.make_jaxpr(product)(x, v))
    assert is_rewritten == (has_fence() and (fenced or not sets_marks()))
    np.testing.assert_allclose(jax.jit(product)(x, v), want, atol=1e-12)
    lanes = jax.jit(jax.vmap(product))(np.stack([x, x]), np.stack([v, -v]))
    np.testing.assert_allclose(lanes, [want, -want], atol=1e-12)
    both = jax.value_and_grad(f)
    for got, plain in zip(
        jax.jit(lambda x: laid_out(both, x)(x))(x), jax.jit(both)(x), strict=True
    ):
        np.testing.assert_allclose(got, plain, atol=1e-12)


def test_the_gradient_of_a_batch_of_scans_splits_no_kernel():
    """JAX hoists constants out of the scan. That left a kernel unused operands, and XLA aborted."""

    def step(x, rate):
        def energy(y):
            return jnp.sum((y - x) ** 2 + rate * y**2)

        return jmfrtr.minimize(energy, x, method=jmfrtr.LIGHT, gtol=1e-10).x

    def total(rate):
        def decay(x0):
            return jax.lax.scan(lambda x, _: (step(x, rate), None), x0, length=5)[0]

        return jnp.sum(jax.vmap(decay)(jnp.eye(2)))

    assert jax.grad(total)(0.1) == pytest.approx(-10 / 1.1**6)
