"""A function in NumPy with two derivatives: those that the user gave, and differences otherwise."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jmfrtr._scipy import differences
from jmfrtr._scipy.differences import Box, Function, Parabola
from jmfrtr._scipy.step_search import best_step

MAX_FORMED = 64  # variables; beyond, a Hessian takes more values than a point's products would
MAX_FITTED = 32  # variables whose steps are fitted at once, where the gradient is given
LONGEST_STEP = 0.01  # of a variable, or of 1
SINGLE, DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
TRUNCATION = DOUBLE ** (1 / 3)  # the error of a slope, as a share of its change over one step


def remembering(function: Callable[[np.ndarray], Any], points: int = 2) -> Any:
    """The same function, which keeps its last results and is free to write to its argument."""
    cached = functools.lru_cache(points)(lambda key: function(np.frombuffer(key).copy()))
    return lambda x: cached(x.tobytes())


class HostFunction:
    """x ↦ m values. `jac(x)` is m×n, and so is `hessp(x, v)`, its derivative along v."""

    def __init__(
        self,
        fun: Function,
        jac: Function | None,
        hessp: Callable[..., np.ndarray] | None,
        box: Box,
        x0: np.ndarray,
    ) -> None:
        self._fun, self._jac, self._hessp, self._box = fun, jac, hessp, box
        # The relative error of the values. Code in JAX or PyTorch often computes in float32.
        self.eps = SINGLE
        self._typical = np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self._shortening = np.ones_like(x0)
        self.values = remembering(self._evaluate)
        self.size = self.values(x0).size
        self._forget()

    def _forget(self) -> None:
        self._slopes = remembering(self._find_slopes)
        self._hessians = remembering(self._find_hessians)

    @property
    def is_exact(self) -> bool:
        return self._jac is not None and self.eps == DOUBLE

    def begin_to_guess(self) -> None:
        """Allow derivatives that are good enough for the way, but not for the end."""

    def end_guessing(self, x: np.ndarray) -> bool:
        """Whether those at x were such."""
        return False

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._slopes(x).slope

    def clear_slopes(self, x: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The Jacobian. A slope that is within its own error gives no reason to move."""
        found = self._slopes(x)
        error = found.rounding + TRUNCATION * found.bend + noise
        return np.where(np.abs(found.slope) < error, 0, found.slope)

    def products(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Each value's Hessian times v."""
        if not (v.any() and np.isfinite(v).all() and np.isfinite(self.values(x)).all()):
            return np.zeros((self.size, x.size))
        if self._hessp is not None:
            return self._hessp(x.copy(), v)
        if self._jac is None and x.size <= MAX_FORMED:
            return self._hessians(x) @ v
        steps = self._steps(x, 1 / 3 if self._jac else 1 / 4)
        return differences.along(lambda x: self._find_slopes(x).slope, self._box, x, v, steps)

    def calibrate(
        self, x: np.ndarray, *, at_end: bool, negligible: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the steps to f at x. Which of them changed, and the Jacobian's measured error.

        On the way, steps follow variables that have shrunk. At the end they may also grow, and
        shrink only if the slope's error could hide a fall in f that is not `negligible`.
        """
        fit = functools.partial(
            differences.parabola, self._evaluate, self._box, x, self.values(x), self.eps
        )
        steps = self._steps(x, 1 / 3)
        enough = self.eps ** (1 / 3) * np.abs(x)
        if at_end:
            curvature = np.abs(self._slopes(x).curvature).max(axis=0, initial=0)
            hidden = curvature * (TRUNCATION * steps) ** 2 / 2
            enough = np.where(hidden > negligible, enough, steps)
        most = LONGEST_STEP * np.maximum(np.abs(x), 1) if at_end and not self._jac else steps
        reach = self.eps ** (1 / 4 - 1 / 3)
        factors, errors = np.ones_like(x), np.zeros((self.size, x.size))
        for i in self._worth_fitting(x):
            along = functools.partial(fit, i)
            factors[i], errors[:, i] = best_step(along, steps[i], enough[i], most[i], reach)
        if np.any(changed := factors != 1):
            sizes = factors * self.sizes(x)
            self._typical = np.maximum(sizes, np.abs(x))
            self._shortening = sizes / self._typical
            self._forget()
        return changed, errors if self._jac is None else np.zeros_like(errors)

    def _worth_fitting(self, x: np.ndarray) -> list[int]:
        """Which variables. With `jac`, steps serve only the Hessian, and the steepest must do."""
        if self._jac is None:
            return list(range(x.size))
        falls = np.abs(self.jacobian(x)).sum(axis=0) * self.sizes(x)
        return np.argsort(-falls)[: 0 if self._hessp else MAX_FITTED].tolist()

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """The distances over which f is taken to change its shape."""
        return self._shortening * np.maximum(np.abs(x), self._typical)

    def _steps(self, x: np.ndarray, power: float) -> np.ndarray:
        return self.eps**power * self.sizes(x)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        value = self._fun(x.copy())
        if self.eps == SINGLE and np.any(np.frexp(value[np.isfinite(value)])[0] * 2**24 % 1):
            self.eps = DOUBLE
        return value

    def _find_slopes(self, x: np.ndarray) -> Parabola:
        zeros = np.zeros((self.size, 1))
        if self._jac is not None:
            return Parabola(self._jac(x), zeros, zeros, zeros)
        value, eps, steps = self.values(x), self.eps, self._steps(x, 1 / 3)
        if not np.isfinite(value).all():
            return Parabola(np.full((self.size, x.size), np.nan), zeros, zeros, zeros)
        fit = functools.partial(differences.parabola, self._evaluate, self._box, x, value, eps)
        found = Parabola(*np.transpose([fit(i, h) for i, h in enumerate(steps)], (1, 2, 0)))
        # The precision changes if the first value was a round number.
        return found if eps == self.eps else self._find_slopes(x)

    def _find_hessians(self, x: np.ndarray) -> np.ndarray:
        return differences.hessians(self._evaluate, self._box, x, self._steps(x, 1 / 4), self.eps)
