"""Problems with many minimizers. None has its least one at the centre of its region.

The clusters' least energies are the published ones: Wales and Doye (1997), Wales and Ulker (2006).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import lennard_jones, thomson

Objective = Callable[[Any], Any]


class Landscape(NamedTuple):
    f: Objective
    lower: np.ndarray
    upper: np.ndarray
    least: float = 0.0
    is_bounded: bool = False  # otherwise the region holds only the starts

    @property
    def target(self) -> float:
        return self.least + 1e-5 * (1 + abs(self.least) / 100)


def cube(n: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return np.full(n, float(low)), np.full(n, float(high))


def moved(f: Objective, n: int, width: float, is_turned: bool) -> Landscape:
    rng = np.random.default_rng(0)
    shift, turn = rng.uniform(-0.5, 0.5, n) * width, np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Landscape(
        lambda x: f(turn @ (x - shift) if is_turned else x - shift), *cube(n, -width, width)
    )


def rastrigin(z: Any) -> Any:
    return jnp.sum(z * z + 10 * (1 - jnp.cos(2 * np.pi * z)))


def griewank(z: Any) -> Any:
    return z @ z / 4000 + 1 - jnp.prod(jnp.cos(z / np.sqrt(1 + np.arange(z.size))))


def michalewicz(x: Any) -> Any:
    return -jnp.sum(jnp.sin(x) * jnp.sin(np.arange(1, 11) * x * x / np.pi) ** 20)


def fit(model: Objective, truth: Any, lower: Any, upper: Any) -> Landscape:
    """To exact data, so the least value is 0."""
    data = np.asarray(model(np.asarray(truth, float)))
    region = np.asarray(lower, float), np.asarray(upper, float)
    return Landscape(lambda p: jnp.sum((model(p) - data) ** 2), *region)


def tones() -> Landscape:
    """The frequencies and phases of four sine waves, from unevenly spaced samples."""
    rng = np.random.default_rng(0)
    t, heights = np.sort(rng.uniform(0, 10, 80))[:, None], np.array([1, 0.8, 0.6, 0.4])
    truth = np.append([3.1, 11.7, 7.4, 17.2], rng.uniform(0, 6, 4))
    upper = np.repeat([20, 6.3], 4)
    return fit(lambda p: jnp.sin(p[:4] * t + p[4:]) @ heights, truth, np.zeros(8), upper)


def localization() -> Landscape:
    """40 sensors in a square, from their distances to a few neighbours. Parts can fold over."""
    places = np.random.default_rng(0).uniform(0, 1, (40, 2))
    squares = np.sum((places[:, None] - places[None]) ** 2, -1)
    i, j = np.nonzero(np.triu(squares < 0.3**2, 1))

    def f(x: Any) -> Any:
        guess = jnp.concatenate([places[:3], x.reshape(-1, 2)])
        return 1e3 * jnp.sum((jnp.sum((guess[i] - guess[j]) ** 2, -1) - squares[i, j]) ** 2)

    return Landscape(f, *cube(74, 0, 1))


def cluster(atoms: int, width: float, least: float) -> Landscape:
    return Landscape(lennard_jones, *cube(3 * atoms, -width, width), least)


# The constants of the search were chosen on these.
LANDSCAPES: dict[str, Callable[[], Landscape]] = {
    "rastrigin20": lambda: moved(rastrigin, 20, 5.12, False),
    "turned_rastrigin10": lambda: moved(rastrigin, 10, 5.12, True),
    "griewank10": lambda: moved(griewank, 10, 600, True),
    "michalewicz10": lambda: Landscape(michalewicz, *cube(10, 0, np.pi), -9.660152, True),
    "tones8": tones,
    "localization74": localization,
    "lj26": lambda: cluster(26, 1.7, -108.315616),
    "lj38": lambda: cluster(38, 1.9, -173.928427),
    "thomson56": lambda: Landscape(thomson, *cube(168, -1, 1), 1337.094945),
}


def peaks() -> Landscape:
    """The places and widths of five narrow peaks of known heights."""
    t, heights = np.linspace(0, 100, 400)[:, None], np.array([1, 0.85, 0.7, 0.55, 0.4])
    truth = [71, 12, 47, 88, 29, 0.9, 1.4, 0.7, 1.1, 1.6]
    lower, upper = np.repeat([0, 0.5], 5), np.repeat([100, 3], 5)
    return fit(lambda p: jnp.exp(-(((t - p[:5]) / p[5:]) ** 2)) @ heights, truth, lower, upper)


def chirp() -> Landscape:
    """A damped chirp in volts and seconds, so that its parameters lie 10⁹ apart."""
    t = np.sort(np.random.default_rng(1).uniform(0, 1e-2, 120))

    def model(p: Any) -> Any:
        return 1e3 * p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3] * t * t + p[4])

    return fit(model, [2e-3, 90, 7300, 4.1e5, 1], np.zeros(5), [5e-3, 500, 2e4, 2e6, 6.3])


def phases() -> Landscape:
    """A signal of 24 samples, from the squares of 52 random measurements."""
    rng = np.random.default_rng(1)
    rows, signal = rng.normal(size=(52, 24)) / 24**0.5, rng.normal(size=24)
    return fit(lambda x: (rows @ x) ** 2, signal, *cube(24, -3, 3))


def schwefel(x: Any) -> Any:
    return jnp.sum(418.9828872724338 - x * jnp.sin((x * x + 1e-30) ** 0.25))


def levy(z: Any) -> Any:
    w = z / 4
    inner = w[:-1] ** 2 * (1 + 10 * jnp.sin(np.pi * w[:-1] + 1) ** 2)
    last = w[-1] ** 2 * (1 + jnp.sin(2 * np.pi * w[-1]) ** 2)
    return jnp.sin(np.pi * w[0]) ** 2 + jnp.sum(inner) + last


HELD_OUT: dict[str, Callable[[], Landscape]] = {
    "peaks10": peaks,
    "chirp5": chirp,
    "phases24": phases,
    "schwefel12": lambda: Landscape(schwefel, *cube(12, -500, 500), 0.0, True),
    "turned_levy15": lambda: moved(levy, 15, 10, True),
    "lj31": lambda: cluster(31, 1.8, -133.586422),
}
LARGE: dict[str, Callable[[], Landscape]] = {"lj75": lambda: cluster(75, 2.3, -397.492331)}
