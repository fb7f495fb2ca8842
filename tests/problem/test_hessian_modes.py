import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from tests.objectives import START, cube_in_a_loop, on_host, reverse_only_exp, rosenbrock


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["reverse-over-reverse", "forward-over-forward", "differences"])
def test_every_mode_takes_the_same_steps(mode):
    want = jmfrtr.minimize(rosenbrock, START, maxiter=5)
    got = jmfrtr.minimize(rosenbrock, START, maxiter=5, hessian=mode)
    assert (want.hessian_mode, got.hessian_mode) == ("forward-over-reverse", mode)
    np.testing.assert_allclose(got.x, want.x, rtol=1e-5)


def decay_misfit(k):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, k: -k * y)
    return (diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, 2.0, k).ys[-1] - 0.5) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "x0", "minimizer", "mode"),
    [
        (lambda x: reverse_only_exp(x) - 3 * x, 0.0, np.log(3), "reverse-over-reverse"),
        (decay_misfit, 1.0, np.log(4), "differences"),
        (lambda x: (cube_in_a_loop(x) - 8) ** 2, 1.5, 2, "forward-over-forward"),
        (
            on_host(lambda x: np.cosh(np.array(x) - 2), lambda x: np.sinh(np.array(x) - 2)),
            0.0,
            2,
            "differences",
        ),
    ],
)
@pytest.mark.usefixtures("lenient_promotion")
def test_auto_finds_a_mode(f, x0, minimizer, mode):
    result = jmfrtr.minimize(f, x0)
    assert result.success
    assert result.hessian_mode == mode
    assert result.x == pytest.approx(minimizer, rel=1e-8)


@pytest.mark.slow
def test_a_product_that_does_not_trace_is_passed_over():
    def f(x):
        matrix = jnp.array([[x[0], 1], [0.2, x[1]]])
        return jnp.sum(jnp.abs(jnp.linalg.eigvals(matrix) - 2) ** 2)

    result = jmfrtr.minimize(f, START)
    assert (result.hessian_mode, bool(result.success)) == ("differences", True)
    np.testing.assert_allclose(result.x, 2, rtol=1e-6)


@pytest.mark.parametrize("error", [AssertionError(), KeyError("no")])
def test_the_wording_of_an_error_does_not_choose_the_mode(error):
    def refuse(*_):
        raise error

    slope, g = jax.custom_jvp(jnp.sinh), jax.custom_jvp(jnp.cosh)
    slope.defjvp(refuse)
    g.defjvps(lambda t, _, x: t * slope(x))
    assert jmfrtr.inverse_hessian(g, 0.0) == pytest.approx(1)


@pytest.mark.slow
def test_differences_of_forward_gradients():
    result = jmfrtr.minimize(lambda x: (cube_in_a_loop(x) - 8) ** 2, 1.5, hessian="differences")
    assert result.x == pytest.approx(2)


def test_a_rough_stand_in_still_converges():
    def f(x):
        return jnp.sum(jnp.cosh(x - 2)) + 1e6

    for factor in (0.3, 4.0):
        result = jmfrtr.minimize(lambda x, c: f(x), START, factor, hessian=lambda x, v, c: c * v)
        assert result.success
        np.testing.assert_allclose(result.x, 2, rtol=1e-12)


def test_auto_does_not_hide_the_users_error():
    @jax.custom_vjp
    def faulty(x):
        return x

    faulty.defvjp(lambda x: (x, None), lambda _, g: (g.reshape(7),))
    with pytest.raises(TypeError, match="cannot reshape"):
        jmfrtr.minimize(faulty, 1.0)


def test_missing_derivatives_are_named():
    with pytest.raises(TypeError, match="does not support `hessian='forward-over-reverse'`"):
        jmfrtr.minimize(reverse_only_exp, 0.0, hessian="forward-over-reverse")
    with pytest.raises(TypeError, match="has no gradient"):
        jmfrtr.minimize(lambda x: jax.pure_callback(np.cosh, x, x), 0.0)
