"""Points that look like solutions in the wrong units, and sizes at which the method must hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmfrtr
from jmfrtr import Constraint

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_promotion")]  # rare cases


def test_no_species_is_trapped_near_its_floor():
    """At a chemical equilibrium, each potential is a sum of its elements' potentials."""
    enthalpy = np.array([0, 0, -242, 39, 218, 249, -110, -394, -75.0]) * 1e3
    entropy = np.array([145, 220, 206, 198, 126, 173, 213, 236, 210.0])
    atoms = np.array([[2, 0, 2, 1, 1, 0, 0, 0, 4], [0, 2, 1, 1, 0, 1, 1, 2, 0], [0] * 6 + [1] * 3])
    balance = Constraint(lambda n, _: atoms @ n, *[np.array([6.0, 2, 1])] * 2)

    def gibbs(n, energies):
        return n @ (energies + jnp.log(n / n.sum()))

    for kelvin in (900, 1000, 1200):
        energies = (enthalpy / kelvin - entropy) / 8.314
        end = jmfrtr.minimize(
            gibbs, np.ones(9), energies, bounds=(1e-20, None), constraints=balance
        )
        major = [0, 2, 6, 7, 8]
        potentials = (energies + np.log(end.x / end.x.sum()))[major]
        assert end.success
        assert np.linalg.lstsq(atoms.T[major], potentials)[1] < 1e-12


def test_a_fit_on_a_simplex_in_float32():
    """The data are the mean of six columns, so f can fall from 10⁷ to its rounding error."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        columns = 2e4 * np.exp(rng.normal(0, 0.3, 30) + rng.normal(0.02, 0.015, (12, 30)).cumsum(0))
        with jax.enable_x64(False):
            end = jmfrtr.least_squares(
                lambda w, columns: columns @ w - columns[:, :6].mean(1),
                np.full(30, 1 / 30),
                columns,
                bounds=(0, 1),
                constraints=Constraint(lambda w, _: w.sum(), 1, 1),
            )
        assert end.success and end.fun < 100


def test_a_dense_problem_just_beyond_500_variables_is_factorized():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(170, 200)))
    frame = Constraint(lambda w: w.T @ w - np.eye(3), 0, 0)
    start = np.linalg.qr(rng.normal(size=(170, 3)))[0]
    end = jmfrtr.minimize(lambda w: -jnp.trace(w.T @ covariance @ w), start, constraints=frame)
    assert end.success and end.nit < 100
    assert end.fun == pytest.approx(-np.linalg.eigvalsh(covariance)[-3:].sum())
