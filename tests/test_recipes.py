"""Each section of docs/recipes.md runs by itself, and gives what is known by other means."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

pytestmark = pytest.mark.slow  # other libraries

PREAMBLE, *SECTIONS = (Path(__file__).parents[1] / "docs/recipes.md").read_text().split("\n## ")


@pytest.fixture(autouse=True)
def jax_defaults(lenient_promotion):
    with jax.enable_x64(False):
        yield


def cook(word, edit=lambda code: code):
    """The names that the recipe with this word in its title defines."""
    (section,) = (text for text in SECTIONS if word in text.splitlines()[0])
    blocks = re.findall(r"^```python\n(.*?)^```", PREAMBLE + section, re.S | re.M)
    exec(edit("\n".join(blocks)), names := {})
    return names


def test_every_recipe_has_a_test():
    assert len(SECTIONS) == 7


def test_a_split_penalty_is_the_lasso():
    from sklearn.linear_model import Lasso

    names = cook("L1")
    peer = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(names["features"], names["targets"])
    assert names["lasso"].success and np.any(peer.coef_ == 0)
    np.testing.assert_allclose(names["weights"], peer.coef_, rtol=1e-4)


def test_constrained_parameters_match_nnls_and_procrustes():
    names = cook("simplex")
    matrix, wanted = names["matrix"], names["wanted"]
    # A heavy row holds the sum at 1.
    heavy = np.vstack([matrix, np.full(5, 1e6)]), np.append(wanted, 1e6)
    expected = {
        "positive": scipy.optimize.nnls(matrix, wanted)[0],
        "simplex": scipy.optimize.nnls(*heavy)[0],
        "rotation": scipy.linalg.orthogonal_procrustes(names["cloud"], names["turned"])[0],
    }
    for name, x in expected.items():
        assert names[name].success
        np.testing.assert_allclose(names[name].x, x, atol=1e-5)
    assert np.any(names["positive"].x == 0)


def test_the_marginal_likelihood_peaks_where_that_by_quadrature_does():
    names = cook("marginal")
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)

    def marginal(p):
        rates = np.exp(p[1] + np.exp(p[0]) * nodes)
        chances = scipy.stats.poisson.pmf(names["counts"][..., None], rates).prod(1)
        return -np.sum(np.log(chances @ weights))

    expected = scipy.optimize.minimize(marginal, np.zeros(2))
    assert names["estimate"].success
    np.testing.assert_allclose(jax.tree.leaves(names["estimate"].x), expected.x, atol=0.01)


def test_the_laplace_approximation_of_a_gaussian_posterior_is_exact():
    names = cook("NumPyro")
    prior = 100 + np.diag([4.0, 4, 4, 4, 0])  # the effects, then their mean
    noise = np.diag(np.asarray(names["errors"], float) ** 2)
    gain = prior[:, :4] @ np.linalg.inv(prior[:4, :4] + noise)
    mean, covariance = gain @ np.asarray(names["measured"]), prior - gain @ prior[:4]
    assert names["mode"].success
    np.testing.assert_allclose(names["laplace"].mean, mean, rtol=1e-5)
    np.testing.assert_allclose(names["laplace"].covariance_matrix, covariance, rtol=1e-4)
    np.testing.assert_allclose(np.std(names["draws"]["mean"]), covariance[4, 4] ** 0.5, rtol=0.1)


def test_the_hyperparameters_maximize_a_likelihood_written_in_numpy():
    names = cook("Gaussian process")
    times, tuned = names["times"], names["tuned"]

    def surprise(logs):
        height, length, noise = np.exp(logs)
        r = 5**0.5 * np.abs(times - times[:, None]) / length
        covariance = height**2 * (1 + r + r**2 / 3) * np.exp(-r) + noise**2 * np.eye(times.size)
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(names["signal"])

    expected = scipy.optimize.minimize(surprise, np.zeros(3))
    assert tuned.success
    np.testing.assert_allclose(jax.tree.leaves(tuned.x), expected.x, atol=2e-3)
    grid = np.linspace(0, 12, 100)
    assert np.std((names["forecast"] - np.sin(2 * grid))[grid < 10]) < 0.2


def test_a_loss_over_chunks_holds_only_a_few_of_them():
    names = cook("memory")
    table, regression = names["table"], names["regression"]
    rows = np.asarray(table, float).reshape(-1, 17)
    gradient = rows[:, :-1].T @ (np.exp(rows[:, :-1] @ regression.x) - rows[:, -1]) / len(rows)
    assert regression.success
    assert np.linalg.norm(gradient) < 1.1e-4
    assert names["solve"].memory_analysis().temp_size_in_bytes < 4 * table[0].nbytes

    def bytes_of_a_product(loss):
        product = jax.jit(lambda x, v: jax.linearize(jax.grad(loss), x)[1](v))
        compiled = product.lower(regression.x, regression.x).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    plain = cook("memory", lambda code: code.replace("@jax.checkpoint", "").split("solve =")[0])
    assert bytes_of_a_product(names["poisson_loss"]) < 3 * table[0].nbytes
    assert bytes_of_a_product(plain["poisson_loss"]) > table[:, :, :-1].nbytes


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    names = cook("resuming")
    work, solver = names["work"], names["solver"]
    unbroken = solver.result(work(tmp_path, iterations=1000))
    assert unbroken.success
    assert unbroken.nit > 12
    jax.tree.map(np.testing.assert_array_equal, names["resumed"], unbroken)
    assert solver.result(work(tmp_path, iterations=0)).nit == unbroken.nit // 5 * 5
