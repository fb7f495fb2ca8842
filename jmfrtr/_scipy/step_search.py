"""The step for one variable's differences: one at which f is a parabola."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from jmfrtr._scipy.differences import AGREEMENT, STEP_RATIO, Parabola

LEAST_POWER = -20


class _Parabolas:
    """Parabolas through f, the k-th with a step of h·STEP_RATIOᵏ."""

    def __init__(self, fit: Callable[[float], Parabola], h: float) -> None:
        self._h, self.at = h, functools.cache(lambda k: fit(self.step(k)))

    def step(self, k: int) -> float:
        return self._h * STEP_RATIO**k

    def is_cramped(self, k: int) -> bool:
        """Whether the step had to be shortened, which may make it the next shorter one."""
        taken = self.at(k).step
        return bool(np.any((taken > 0) & (4 * taken < self.step(k))))

    def error(self, k: int) -> np.ndarray:
        return np.abs(self.at(k).slope - self.at(k - 1).slope) + self.at(k).rounding

    def misfit(self, k: int) -> np.ndarray:
        change = np.abs(self.at(k).curvature - self.at(k - 1).curvature)
        return self.error(k) + self.step(k - 2) * change

    def agrees(self, k: int) -> bool:
        """With the next shorter one."""
        return not self.is_cramped(k) and all(self.misfit(k) < AGREEMENT * self.at(k).bend)

    def finds_lower_value(self, k: int) -> bool:
        return bool(np.any(np.abs(self.at(k).slope) > self.at(k).bend + self.at(k).rounding))

    def finds_change(self, k: int) -> bool:
        return bool(self.at(k).slope.any() or self.at(k).curvature.any())


def best_step(
    fit: Callable[[float], Parabola], h: float, enough: float, most: float, reach: float
) -> tuple[float, np.ndarray]:
    """The factor on h at which a parabola agrees with a shorter one, and the error of its slope.

    Of the steps that agree, it prefers the shortest above `enough`. If none does, as at a kink,
    or f jumps within `reach` steps, where second differences go, the error is NaN.
    """
    parabolas = _Parabolas(fit, h)

    def shorter_is_better(k: int) -> bool:
        if parabolas.agrees(k):
            return parabolas.step(k - 1) >= enough and parabolas.agrees(k - 1)
        return (
            parabolas.is_cramped(k) or 2 * parabolas.misfit(k - 1).sum() < parabolas.misfit(k).sum()
        )

    k = 0
    while k > LEAST_POWER and shorter_is_better(k):
        k -= 1
    if not parabolas.agrees(k):
        k = _best_of_all(parabolas, k, most)
    near, far = parabolas.at(k), reach * parabolas.step(k)
    is_smooth = parabolas.agrees(k) and all(abs(fit(far).curvature) < 2 * abs(near.curvature))
    return STEP_RATIO**k, parabolas.error(k) * (1 if is_smooth else np.nan)


def _best_of_all(parabolas: _Parabolas, k: int, most: float) -> int:
    """Noise makes the misfit erratic, and a narrow feature makes it rise before it falls."""
    longer = list(itertools.takewhile(lambda j: parabolas.step(j) <= most, itertools.count(k + 1)))
    shorter = itertools.takewhile(
        lambda j: parabolas.at(j).shows_curvature(), range(k, LEAST_POWER, -1)
    )
    for j in itertools.chain(longer, shorter):
        if parabolas.agrees(j):
            return j
    choices = [*itertools.filterfalse(parabolas.is_cramped, reversed(longer)), k]
    if any(
        map(parabolas.finds_lower_value, choices)
    ):  # then equal values mean that f has few digits
        choices = list(filter(parabolas.finds_change, choices))
    return min(choices, key=lambda j: parabolas.misfit(j).sum())
