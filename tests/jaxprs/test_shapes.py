"""Data of any shape, and an f of any length, must compile as they do for users."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmfrtr
from jmfrtr._jaxprs.cpu import layout, marks, matmuls, reductions
from jmfrtr._jaxprs.cpu.kernels import in_few_kernels
from jmfrtr._loops import while_loop
from tests.conftest import optimized

pytestmark = [pytest.mark.slow, pytest.mark.versions, pytest.mark.usefixtures("always_compiled")]

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def around(limit, width=1):
    """The most rows of this width that stay within a limit, and one more."""
    return limit // width, limit // width + 1


def tables():
    for columns in 1, 2, 5, *around(matmuls.MAX_UNROLLED):
        for limit in marks.MAX_ENTRIES, 4095:
            yield from ((rows, columns) for rows in around(limit, columns))
    for rows in *around(marks.MAX_ENTRIES), 4096:
        yield from ((rows, columns) for columns in (5, *around(matmuls.MAX_MATRIX_ENTRIES, rows)))
    for rows in around(reductions.LONGEST_SINGLE_LOOP):
        yield from ((rows, c) for c in around(reductions.MIN_STRIDED_ENTRIES - 1, rows))


def layers():
    for columns, outputs in (4, 2), (16, 16), (40, 3), (64, layout.FULL_COLUMNS):
        for limit in marks.MAX_ENTRIES, matmuls.MAX_MULTIPLICATIONS, layout.MIN_MULTIPLICATIONS - 1:
            yield from ((rows, columns, outputs) for rows in around(limit, columns * outputs))


def check_products(f, a, x):
    """Two Hessian products, placed in loops as the iteration places them."""

    def twice(a, x):
        product = layout.laid_out(jax.linearize(jax.grad(lambda x: f(a, x)), x)[1], x)
        return while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, product(c[1])), (0, x))[1]

    def plainly(a, x):
        product = jax.linearize(jax.grad(lambda x: f(a, x)), x)[1]
        return product(product(x))

    got, want = optimized(lambda *ax: in_few_kernels(twice, *ax))(a, x), jax.jit(plainly)(a, x)
    np.testing.assert_allclose(got, want, atol=1000 * np.finfo(x.dtype).eps * np.abs(want).max())


@pytest.mark.parametrize(("index", "shape"), list(enumerate(sorted(set(tables())))), ids=str)
def test_tables_around_every_limit(index, shape):
    rng, dtype = np.random.default_rng(0), (np.float32, np.float64)[index // 2 % 2]

    def f(a, x):
        rows = a @ x
        picked = x[np.arange(len(a)) % len(x)]
        return jnp.mean(jnp.sin(rows + picked)) + jnp.mean(jnp.cos(rows @ a / len(a)))

    check_products(f, rng.normal(size=shape).astype(dtype), rng.normal(size=shape[1]).astype(dtype))


@pytest.mark.parametrize(("index", "shape"), list(enumerate(layers())), ids=str)
def test_layers_around_every_limit(index, shape):
    rng, dtype = np.random.default_rng(0), (np.float32, np.float64)[index // 2 % 2]
    a, x = rng.normal(size=shape[:2]), 0.1 * rng.normal(size=shape[1] * shape[2])

    def f(a, x):
        return jnp.mean(jax.nn.logsumexp(a @ x.reshape(shape[1:]), 1))

    check_products(f, a.astype(dtype), x.astype(dtype))


def thousand_by_five():
    rng = np.random.default_rng(0)
    return rng.normal(size=(1000, 5)), rng.normal(size=1000)


@both_precisions
@pytest.mark.parametrize("name", ["1000x5", "diabetes", "breast_cancer"])
def test_linear_regression(name, dtype):
    from sklearn import datasets

    load = getattr(datasets, f"load_{name}", None)
    a, y = load(return_X_y=True) if load else thousand_by_five()
    a = (a - a.mean(0)) / a.std(0)

    def fit(a, y):
        return jmfrtr.minimize(lambda w: jnp.sum((a @ w - y) ** 2), jnp.zeros_like(a[0]))

    result = optimized(fit)(a.astype(dtype), y.astype(dtype))
    want = a @ np.linalg.lstsq(a, y)[0]
    assert result.success
    tolerance = np.finfo(dtype).eps ** 0.5 * np.abs(want).max()
    np.testing.assert_allclose(a @ np.asarray(result.x), want, atol=tolerance)


@pytest.mark.parametrize(
    ("rounds", "step"),
    [(30, lambda y: y + 0.1 * y * (1 - y)), (1200, lambda y: y + 0.001)],
    ids=["h2", "h3"],
)
def test_a_long_chain_of_constants(rounds, step):
    data = np.linspace(1, 3, 5000)

    def grown(y):
        for _ in range(rounds):
            y = step(y)
        return y

    def f(x):
        return jnp.mean((x * grown(jnp.array(0.1)) - data) ** 2)

    assert optimized(lambda x: jmfrtr.minimize(f, x).x)(0.0) == pytest.approx(2 / grown(0.1))


def test_the_groups_of_a_long_program_share_few_operations():
    def program(x):
        constant = jnp.array(0.1)
        for _ in range(300):
            constant = lax.cos(constant)
            x = lax.sort(x * constant)  # which ends a kernel
        return x

    sizes = [
        str(jax.make_jaxpr(run)(np.ones(3))).count("cos")
        for run in (program, lambda x: in_few_kernels(program, x))
    ]
    assert sizes[1] <= 2 * sizes[0]
