"""A steep slope excuses no residual, and each unknown settles to its own precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jmfrtr

pytestmark = pytest.mark.slow  # each has a program of its own
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])

ROOTLESS = [
    lambda x: 1 + x + x**0.3,  # its slope is infinite at the edge of its domain
    lambda x: jnp.sin(x) + 1.5,
    lambda x: 1 / (x - 2) + 1 / (x - 2) ** 3 + (x - 2),
    lambda x: 1 + jnp.abs(x - 3) ** 0.1,
]


@both_precisions
def test_poles_cusps_and_coarse_starts_are_no_roots(dtype):
    def solve(which, x0):
        return jmfrtr.root(lambda x: jax.lax.switch(which, ROOTLESS, x), x0)

    starts = np.array([0.5, 1, np.nextafter(dtype(2), 3), 3, 1e7, 1e17], dtype)
    ends = jax.jit(jax.vmap(solve))(*(a.ravel() for a in np.meshgrid(np.arange(4), starts)))
    assert not np.any(ends.success)


def test_a_start_on_a_pole_of_the_tangent():
    result = jmfrtr.root(lambda x: jnp.tan(x) - x, 1.5 * np.pi)
    assert not result.success or result.violation < 1e-9


def test_trace_species_far_below_their_start_in_float32():
    def balance(x, constant):
        h, oh, acid, base = x
        return jnp.stack(
            [h * oh - 1e-14, h * base - constant * acid, acid + base - 0.1, h - oh - base]
        )

    for k in (2e-5, 6e-10, 3e-12):
        result = jmfrtr.root(balance, np.ones(4, np.float32), np.float32(k), bounds=(0, None))
        h = brentq(lambda h, k=k: h - 1e-14 / h - 0.1 * k / (k + h), 1e-15, 1, xtol=1e-30)
        assert result.success
        np.testing.assert_allclose(result.x[:2], [h, 1e-14 / h], rtol=1e-2)


def test_the_gradient_where_unknowns_differ_in_size():
    """A step of Robertson's reactions. The reference is a dense solve in float64."""

    def defect(z, rate):
        one, two, three = rate * z[0], 1e4 * z[1] * z[2], 3e7 * z[1] ** 2
        return z - old.astype(z.dtype) - 1e3 * jnp.stack([two - one, one - two - three, three])

    def first(rate):
        z = jmfrtr.root(defect, old.astype(np.float32), rate).x
        return z[0], z

    old = np.array([0.05, 2e-7, 0.95])
    slope, z = jax.jit(jax.grad(first, has_aux=True))(np.float32(0.04))
    by_z, by_rate = jax.jacfwd(defect, (0, 1))(np.float64(z), 0.04)
    assert slope == pytest.approx(-np.linalg.solve(by_z, by_rate)[0], rel=1e-2)


@pytest.mark.parametrize("solve", [jmfrtr.root, jmfrtr.least_squares])
def test_a_start_where_only_the_slope_is_nan(solve):
    def pipes(x):
        flows, head = x[:2], x[2]
        losses = np.array([200.0, 1500]) * flows * jnp.abs(flows) ** 0.85
        return jnp.append(50 - head - losses, flows.sum() - 0.08)

    result = solve(pipes, np.array([0.0, 0, 50]))
    assert result.success
    assert result.x[1] == pytest.approx(0.08 / (1 + 7.5 ** (1 / 1.85)))


@pytest.mark.parametrize(("n", "dtype", "order"), [(2500, np.float64, 4), (1500, np.float32, 2)])
def test_sparse_factors_do_not_square_the_condition_number(n, dtype, order):
    """A beam or a string under a uniform load."""

    def misses(u):
        for _ in range(order // 2):
            u = -jnp.diff(jnp.pad(u, 1), 2) * (n + 1.0) ** 2
        return u - 1

    result = jmfrtr.root(misses, np.zeros(n, dtype), maxiter=20)
    assert result.success
    assert result.x.max() == pytest.approx(5 / 384 if order == 4 else 1 / 8, rel=1e-2)


def test_chord_steps_spare_factorizations_and_reach_the_same_root():
    coupling = np.random.default_rng(0).normal(size=(30, 30)) / 30

    def fun(x):
        return x + 0.1 * jnp.tanh(coupling @ x + x) - 1

    chord, plain = (
        jmfrtr.root(fun, np.zeros(30), ctol=1e-12, method=jmfrtr.TUNED.replace(chord=each))
        for each in (True, False)
    )
    assert chord.success and chord.nit < plain.nit
    np.testing.assert_allclose(fun(chord.x), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["tol", "xtol", "ftol"])
def test_another_librarys_tolerance_gets_advice(name):
    with pytest.raises(TypeError, match="`ctol`"):
        jmfrtr.root(jnp.sin, 1.0, **{name: 1e-6})
    for call in (jmfrtr.minimize, jmfrtr.least_squares, jmfrtr.multistart):
        with pytest.raises(TypeError, match="`gtol`"):
            call(jnp.sum, np.ones(2), **{name: 1e-6})


def test_errors_name_the_arguments_of_root():
    with pytest.raises(TypeError, match="`fun` failed on `x0`"):
        jmfrtr.root(lambda x: x**2 - 2, [1.0, 1.0])
