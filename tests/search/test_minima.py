"""The table of distinct minimizers, and its picture."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr

pytestmark = pytest.mark.slow  # each has a program of its own
STARTS = np.random.default_rng(0).uniform(-5, 5, (40, 2))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize(("dtype", "gtol"), [(np.float64, 1e-5), (np.float32, None)])
def test_runs_that_end_at_one_value_count_as_one(dtype, gtol):
    def solve(tilt, offset):
        def f(x):
            return himmelblau(x) + tilt * x[0] + offset

        many = jmfrtr.multistart(f, STARTS.astype(dtype), gtol=gtol)
        return many, many.minima()

    for tilt, offset, size in (0, 0, 1), (0, 50, 1), (0.01, 0, 4), (0.01, 50, 4):
        many, minima = jax.jit(solve)(dtype(tilt), dtype(offset))
        assert minima.size == size and minima.count.sum() == 40
        assert np.all(np.diff(minima.fun[:size]) > 0) and np.all(minima.fun[size:] == np.inf)
        np.testing.assert_array_equal(minima.x[0], many.best.x)
    nearest = np.linalg.norm(many.runs.x[:, None] - minima.x[None, :4], axis=2).argmin(1)
    np.testing.assert_array_equal(np.bincount(nearest), minima.count[:4])
    assert f"{minima.count[0]} of 40 runs reached the best value, among 4 distinct" in str(many)
    assert len(str(minima).splitlines()) == 5


def test_the_summary_counts_lower_runs_that_did_not_converge():
    def kink_beside_a_well(x):
        return jnp.minimum(jnp.sum(jnp.abs(x - 1.3)), 1 + jnp.sum((x + 2) ** 2))

    many = jmfrtr.multistart(kink_beside_a_well, np.array([[2.0, 2.5], [-2.5, -2.5]]))
    assert many.best.fun == pytest.approx(1) and many.runs.fun[0] < 0.1
    assert "1 of 2 runs ended lower, without converging." in str(many)


def test_slopes_against_bounds_merge_no_corners_and_failures_do_not_count():
    def f(x):
        return -1e3 * x @ x + x[0] + 0.1 * x[1] + jnp.where(x[0] == 7, jnp.nan, 0)

    starts = np.vstack([STARTS / 5, [np.nan, 0]])
    many = jmfrtr.multistart(f, starts, bounds=(-1, 1))
    minima = many.minima()
    np.testing.assert_array_equal(minima.x[: minima.size], [[-1, -1], [-1, 1], [1, -1], [1, 1]])
    assert minima.count.sum() == 40
    drawn = jmfrtr.plot_minima(many).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, np.sort(many.runs.fun[:40]))
