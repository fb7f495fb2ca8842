"""Constrained problems from practice, each built around an answer that is known.

The data are drawn so that the optimality conditions hold at the answer, which is the only
minimizer. A family has one f and one c, so it compiles once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

INF = np.inf
Random = np.random.Generator


class Case(NamedTuple):
    args: tuple[Any, ...]
    x0: np.ndarray
    bounds: tuple[Any, Any]
    limits: tuple[Any, Any]
    answer: np.ndarray


class Family(NamedTuple):
    f: Callable[..., Any]
    c: Callable[..., Any]
    draw: Callable[[Random], Case]


def _portfolio(random: Random) -> Case:
    """Weights that sum to 1, some of them zero, with a cap on each of three sectors."""
    factors = random.normal(size=(20, 3))
    covariance = 0.02 * factors @ factors.T + np.diag(random.uniform(0.01, 0.1, 20))
    x = random.uniform(0.2, 1, 20) * (random.permutation(20) < 12)
    x /= x.sum()
    rows = np.vstack([np.ones(20), np.arange(20) % 3 == np.arange(3)[:, None]])
    y = np.array([random.normal(), 1, 0, 0]) * random.uniform(0.005, 0.05)
    returns = covariance @ x + y @ rows - (x == 0) * random.uniform(0.002, 0.05, 20)
    limits = np.array([1, -INF, -INF, -INF]), np.append(1, rows[1:] @ x + [0, 0.1, 0.2])
    return Case((covariance, returns, rows), np.full(20, 0.05), (0, 1), limits, x)


def _entropy(random: Random) -> Case:
    """The distribution of greatest entropy with two given moments."""
    t = np.linspace(-1, 1, 16)
    rows = np.array([t**0, t, t**2])
    p = softmax(random.uniform(-5, 5) * t - random.uniform(0, 5) * t**2)
    return Case((rows,), np.full(16, 1 / 16), (0, 1), (rows @ p,) * 2, p)


def _equilibrium(random: Random) -> Case:
    """Ten species of three elements, at the least Gibbs energy. Some are traces."""
    atoms = np.hstack([2 * np.eye(3), random.integers(0, 4, (3, 7))])
    atoms[0, atoms.sum(0) == 0] = 1
    moles = 10 ** np.append(random.uniform(-1, 0, 3), random.uniform(-9, 0, 7))
    energies = 5 * random.normal(size=3) @ atoms - np.log(moles / moles.sum())
    return Case((energies, atoms), np.ones(10), (0, INF), (atoms @ moles,) * 2, moles)


def _budget(random: Random) -> Case:
    """Channels with diminishing returns, one of them unused at the start."""
    gains, power = random.uniform(0.5, 4, 8), random.uniform(0.2, 0.9)
    shares = gains ** (1 / (1 - power))
    start = (np.arange(8) > 0) / 8
    return Case((gains, power), start, (0, INF), (-INF, 1), shares / shares.sum())


def _transport(random: Random) -> Case:
    """Four plants and five markets, with one redundant balance and a route of huge cost."""
    flows = np.zeros((4, 5))
    flows[[0, 0, 1, 1, 2, 2, 3, 3], [0, 1, 1, 2, 2, 3, 3, 4]] = random.uniform(1, 10, 8)
    costs = random.uniform(1, 5, (4, 1)) + random.uniform(1, 5, 5)
    costs += (flows == 0) * random.uniform(0.5, 5, (4, 5))
    costs[3, 0] = 10 ** random.uniform(3, 9)
    totals = np.append(flows.sum(1), flows.sum(0))
    return Case((costs.ravel(),), np.zeros(20), (0, INF), (totals, totals), flows.ravel())


def _truss(random: Random) -> Case:
    """The lightest bars, in SI units, within a limit on each stress and on one deflection."""
    areas, lengths = 10 ** random.uniform(-6, -2, 8), random.uniform(1, 5, 8)
    is_stressed = np.arange(8) % 2 == 0
    loads = 2.5e8 * areas * np.where(is_stressed, 1, random.uniform(0.1, 0.8, 8))
    flexibility = lengths * areas**2 * np.where(is_stressed, random.uniform(0.1, 0.8, 8), 1)
    limits = -INF, np.append(np.full(8, 2.5e8), np.sum(flexibility / areas))
    start = np.full(8, 10 ** random.uniform(-7, 0))
    return Case((lengths, loads, flexibility), start, (1e-8, INF), limits, areas)


def _enclosing(random: Random) -> Case:
    """The centre and squared radius of the least circle around 40 sites. Three lie on it."""
    angles = np.append(2.1 * np.arange(3) + random.uniform(0, 0.7, 3), random.uniform(0, 7, 37))
    radii = np.append(np.ones(3), random.uniform(0, 0.97, 37))
    centre = 3 * random.normal(size=2)
    sites = centre + radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    return Case((sites,), np.zeros(3), (-INF, INF), (-INF, 0), np.append(centre, 1))


def _dispatch(random: Random) -> Case:
    """Ten generators meet a demand and the losses in the lines. Some run at a limit."""
    most, losses = random.uniform(100, 500, 10), random.uniform(1e-5, 2e-4, 10)
    side = random.permutation([-1, -1, 1, 1, 1, 0, 0, 0, 0, 0])
    power = most * np.where(side == 0, random.uniform(0.3, 0.9, 10), np.where(side > 0, 1, 0.1))
    curvature = random.uniform(0.002, 0.02, 10)
    slope = 40 * (1 - 2 * losses * power) - 2 * curvature * power - side * random.uniform(1, 5, 10)
    demand = np.sum(power - losses * power**2)
    return Case((slope, curvature, losses), np.zeros(10), (0.1 * most, most), (demand,) * 2, power)


def _balances(flows: Any, costs: Any) -> Any:
    return jnp.append(flows.reshape(4, 5).sum(1), flows.reshape(4, 5).sum(0))


FAMILIES = {
    "portfolio": Family(
        lambda x, covariance, returns, rows: 0.5 * x @ covariance @ x - returns @ x,
        lambda x, covariance, returns, rows: rows @ x,
        _portfolio,
    ),
    "entropy": Family(lambda p, rows: p @ jnp.log(p), lambda p, rows: rows @ p, _entropy),
    "equilibrium": Family(
        lambda n, energies, atoms: n @ (energies + jnp.log(n / n.sum())),
        lambda n, energies, atoms: atoms @ n,
        _equilibrium,
    ),
    "budget": Family(
        lambda x, gains, power: -gains @ x**power, lambda x, *_: x.sum(keepdims=True), _budget
    ),
    "transport": Family(lambda flows, costs: costs @ flows, _balances, _transport),
    "truss": Family(
        lambda areas, lengths, *_: 7850 * lengths @ areas,
        lambda areas, _, loads, flexibility: jnp.append(loads / areas, flexibility @ (1 / areas)),
        _truss,
    ),
    "enclosing": Family(
        lambda x, sites: x[2],
        lambda x, sites: jnp.sum((sites - x[None, :2]) ** 2, 1) - x[2],
        _enclosing,
    ),
    "dispatch": Family(
        lambda power, slope, curvature, losses: power @ (slope + curvature * power),
        lambda power, slope, curvature, losses: jnp.sum(power - losses * power**2, keepdims=True),
        _dispatch,
    ),
}


def in_units(family: Family) -> Family:
    """The same, with a random unit from 10⁻⁹ to 10⁹ for f, for each row, and for x.

    In a third of the cases each variable has a unit of its own. The units come first in `args`.
    """

    def f(x: Any, units: Any, *args: Any) -> Any:
        return units[1] * family.f(x / units[0], *args)

    def c(x: Any, units: Any, *args: Any) -> Any:
        return units[2] * family.c(x / units[0], *args)

    def draw(random: Random) -> Case:
        case = family.draw(random)
        n, m = case.x0.size, np.size(family.c(case.answer, *case.args))
        of_x, of_f, of_c = (10 ** random.uniform(-9, 9, size) for size in (n, (), m))
        of_x = of_x if random.random() < 1 / 3 else np.full(n, of_x[0])
        return Case(
            ((of_x, of_f, of_c), *case.args),
            case.x0 * of_x,
            tuple(side * of_x for side in case.bounds),
            tuple(side * of_c for side in case.limits),
            case.answer * of_x,
        )

    return Family(f, c, draw)


def error(case: Case, x: Any) -> float:
    """The largest relative error of a variable, each counted as at least 10⁻³ of the largest."""
    units = case.args[0][0]
    answer = np.abs(case.answer / units)
    return float(
        np.max(
            np.abs(np.asarray(x, float) - case.answer)
            / units
            / np.maximum(answer, 1e-3 * answer.max())
        )
    )
