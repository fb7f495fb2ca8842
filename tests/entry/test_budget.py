"""`maxfev`, every step as an iteration, and what a start at the answer costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Status
from tests.objectives import rosenbrock

X0 = np.full(12, -1.0)


def links(x):
    return jnp.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[0])


SOLVES = {
    "default": lambda **budget: jmfrtr.minimize(rosenbrock, X0, **budget),
    "bounds": lambda **budget: jmfrtr.minimize(rosenbrock, X0, bounds=(-2, 0.9), **budget),
    "least_squares": lambda **budget: jmfrtr.least_squares(links, X0, **budget),
    "root": lambda **budget: jmfrtr.root(
        lambda x: jnp.exp(x) - 9 - x.sum(), np.full(20, 5.0), **budget
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_a_traced_budget_is_kept(name):
    budgets = np.append(np.arange(1, 400, 3), 10**6).astype(np.int32)
    ends = jax.jit(jax.vmap(lambda most: SOLVES[name](maxfev=most)))(budgets)
    spent = ends.nfev + ends.nhev
    assert ends.success[-1] and np.all(spent <= budgets + 2)
    is_cut = ends.status == Status.MAXITER
    assert np.all(ends.success | is_cut) and np.all((spent >= budgets - 2)[is_cut])


def test_a_callback_and_a_history_see_every_step():
    end = jmfrtr.minimize(rosenbrock, X0, history=30, callback=lambda _, info: info.fun < 100)
    assert end.status == Status.STOPPED and end.nfev == end.nit + 1
    assert np.all(end.history.fun[: end.nit - 1] >= 100) and end.fun < 100


def test_a_start_at_or_near_the_answer_takes_few_products():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(2, 0.7, 60))).astype(float)

    def f(u, counts):
        return jnp.sum(7 * jnp.exp(u) - counts * u) + u @ u / 2

    cold = jmfrtr.minimize(f, np.zeros(60), counts)
    there, near = (jmfrtr.minimize(f, cold.x, factor * counts) for factor in (1, 1.01))
    assert there.success and near.success
    assert there.nhev < 30 and near.nhev < 130
    np.testing.assert_allclose(7 * np.exp(near.x) + near.x, 1.01 * counts, atol=1e-13)
