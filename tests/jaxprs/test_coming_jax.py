"""Solves that rest on how JAX traces rules and checkpoints.

`make test-upgrade` runs them under the flags that preview a coming release.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from tests.compilations import compilations
from tests.objectives import reverse_only_exp

pytestmark = [pytest.mark.slow, pytest.mark.versions]

T = np.linspace(0, 4, 9)


@pytest.mark.parametrize("setting", ["never", "always"])
def test_a_guard_holds_within_a_checkpoint_and_a_rule(setting, monkeypatch):
    monkeypatch.setenv("JMFRTR_COMPILE", setting)

    def misses(k):
        spread = jax.checkpoint(lambda k: jnp.sqrt(k * T))(k)
        return spread + jnp.sqrt(jax.nn.relu(k * T)) - 2 * np.sqrt(3 * T)

    with compilations() as names:
        result = jmfrtr.least_squares(misses, 1.0)
    assert result.success and result.x == pytest.approx(3)
    assert bool(names) == (setting == "always")


def test_the_derivative_of_a_solution_through_a_custom_vjp():
    def solved(t):
        result = jmfrtr.minimize(lambda x: reverse_only_exp(x) - t * x, 0.0)
        return result.x, result

    slope, result = jax.jit(jax.grad(solved, has_aux=True))(3.0)
    assert result.hessian_mode == "reverse-over-reverse"
    assert (result.x, slope) == pytest.approx((np.log(3), 1 / 3))


@pytest.mark.usefixtures("always_compiled")
def test_rules_are_told_apart_and_compiled_once():
    def curvature(slope):
        g = jax.custom_jvp(lambda x: x**2)
        g.defjvps(lambda t, _, x: t * slope * x)
        return 1 / jmfrtr.inverse_hessian(lambda x: g(x) + jax.nn.relu(-x), 1.0)[0, 0]

    assert [curvature(3.0), curvature(5.0)] == pytest.approx([3, 5])
    with compilations() as names:
        assert curvature(3.0) == pytest.approx(3)
    assert not names


def test_structure_is_seen_through_a_checkpoint_and_a_rule():
    f = jax.checkpoint(lambda x: jnp.sum(jax.nn.softplus(jnp.diff(x))))
    assert jmfrtr.find_sparsity(f, np.zeros(300)).entries == 3 * 300 - 2


def test_scipy_method_with_a_constraint():
    disc = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 0, 2)
    result = scipy.optimize.minimize(np.sum, [0.5, 0], method=jmfrtr.scipy_method, constraints=disc)
    assert result.success
    np.testing.assert_allclose(result.x, -1, rtol=1e-6)


def test_the_effects_that_we_look_for_keep_their_names():
    def writes(x):
        total[...] = x
        return x**2

    def f(x):
        return (x - jax.lax.axis_index("i").astype(float)) ** 2

    total = jax.new_ref(0.0)
    with pytest.raises(TypeError, match="not write"):
        jmfrtr.standard_errors(writes, 1.0)
    gradients = jax.vmap(lambda: jmfrtr.minimize(f, 0.0, maxiter=0).jac, axis_name="i", axis_size=2)
    np.testing.assert_allclose(gradients(), [0, -2])
