"""Common fit models, with noisy data in many units and starts as people type them."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

UNITS = (1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)
FIRST_PARAMETERS = (0.0, 0.01, 1.0, 100.0)
POINTS = 40
NOISE = 0.01


class Curve(NamedTuple):
    model: Callable[[Any, Any], Any]
    span: tuple[float, float]
    truth: tuple[float, ...]
    guess: tuple[float, ...]  # of all parameters but the first
    heights: tuple[int, ...] = (0,)  # the parameters that carry the unit of the data


CURVES = {
    "line": Curve(lambda p, t: p[0] + p[1] * t, (100, 120), (3, 0.2), (1,), (0, 1)),
    "decay": Curve(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], (0, 6), (4, 0.7, 1.5), (1, 1), (0, 2)
    ),
    "two decays": Curve(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t),
        (0, 10),
        (3, 2, 1, 0.25),
        (1, 1, 0.1),
        (0, 2),
    ),
    "saturation": Curve(lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), (0, 12), (5, 0.3), (1,)),
    "power law": Curve(lambda p, t: p[0] * t ** p[1], (1, 100), (2, 1.6), (1,)),
    "Michaelis-Menten": Curve(lambda p, t: p[0] * t / (p[1] + t), (0.1, 20), (7, 3), (1,)),
    "logistic": Curve(
        lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))), (0, 10), (6, 1.4, 4), (1, 1)
    ),
    "Gaussian": Curve(
        lambda p, t: p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3],
        (-4, 6),
        (5, 1.6, 0.7, 0.5),
        (1, 1, 1),
        (0, 3),
    ),
    "Lorentzian": Curve(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), (-5, 5), (3, 0.4, 0.6), (1, 1)
    ),
    "damped wave": Curve(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]),
        (0, 5),
        (2, 0.4, 3, 0.3),
        (1, 2.5, 0),
    ),
}


class Fit(NamedTuple):
    unit: float
    t: np.ndarray
    y: np.ndarray
    start: np.ndarray
    truth: np.ndarray


def fits(name: str, seed: int = 0) -> Iterator[Fit]:
    """One for each unit and first parameter."""
    curve, rng = CURVES[name], np.random.default_rng(seed)
    t = np.linspace(*curve.span, POINTS)
    for unit, first in itertools.product(UNITS, FIRST_PARAMETERS):
        truth = np.array(curve.truth, float) * rng.uniform(0.8, 1.25, len(curve.truth))
        truth[list(curve.heights)] *= unit
        y = np.asarray(curve.model(truth, t))
        y = y + NOISE * np.abs(y).max() * rng.normal(size=POINTS)
        yield Fit(unit, t, y, np.array([first, *curve.guess], float), truth)
