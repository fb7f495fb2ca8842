"""A function whose derivatives are cheap and rough while the run moves, and measured at rest."""

import numpy as np

from jmfrtr._scipy import differences
from jmfrtr._scipy.differences import Box, Function, Parabola
from jmfrtr._scipy.host import HostFunction

MAX_ENTRIES = 2**24  # of all its Hessians
LEAST_COSINE = 1e-3  # between a step and the error that it shows; below it, SR1 would blow up
PATIENCE = 10  # points, beyond two for each variable, after which the Hessians are measured anyway


class LearningFunction(HostFunction):
    """Forward differences, and for each value a Hessian by symmetric rank-one updates.

    A point takes n calls, in place of n² + 3n. Where the run has moved by less than the step of a
    second difference, the slopes are central and the Hessians are measured.
    """

    def __init__(self, fun: Function, box: Box, x0: np.ndarray) -> None:
        super().__init__(fun, None, None, box, x0)
        self._learnt = np.zeros((0, x0.size, x0.size))
        self._last: tuple[np.ndarray, Parabola] | None = None
        self._measured_at: np.ndarray | None = None
        self._guesses, self._is_guessing = 0, False

    def begin_to_guess(self) -> None:
        self._is_guessing = self.size * self._learnt.shape[1] ** 2 <= MAX_ENTRIES

    def end_guessing(self, x: np.ndarray) -> bool:
        was_guessing, self._is_guessing = self._is_guessing, False
        if is_guess := was_guessing and not self._is_near(x, self._measured_at):
            self._forget()
        return is_guess

    def products(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self._is_guessing or self._is_near(x, self._measured_at):
            self.jacobian(x)
            return self._learnt @ v
        return super().products(x, v)

    def _is_near(self, x: np.ndarray, other: np.ndarray | None) -> bool:
        return other is not None and bool(np.all(np.abs(x - other) <= self._steps(x, 1 / 4)))

    def _find_slopes(self, x: np.ndarray) -> Parabola:
        if not (self._is_guessing and np.isfinite(value := self.values(x)).all()):
            return super()._find_slopes(x)
        if self._last is None:
            found = super()._find_slopes(x)
            self._learnt = np.nan_to_num(found.curvature)[:, None] * np.eye(x.size)
        elif self._is_near(x, self._last[0]) or self._guesses > 2 * x.size + PATIENCE:
            found, self._guesses = super()._find_slopes(x), 0
            if not self._is_near(x, self._measured_at):
                self._learnt, self._measured_at = np.nan_to_num(self._find_hessians(x)), x
        else:
            steps = self._steps(x, 1 / 2)
            found = differences.forward(self._evaluate, self._box, x, value, self.eps, steps)
            found = found if np.isfinite(np.array(found)).all() else super()._find_slopes(x)
            self._learn(x, found, *self._last)
            self._guesses, self._measured_at = self._guesses + 1, None
        self._last = x, found
        return found

    def _learn(self, x: np.ndarray, new: Parabola, before: np.ndarray, old: Parabola) -> None:
        step, sizes = x - before, self.sizes(x)
        errors = new.slope - old.slope - self._learnt @ step
        errors = np.where(np.abs(errors) > new.rounding + old.rounding, errors, 0)
        along = errors @ step
        lengths = np.linalg.norm(errors * sizes, axis=1) * np.linalg.norm(step / sizes)
        for i in np.flatnonzero(np.abs(along) > LEAST_COSINE * lengths):
            self._learnt[i] += np.outer(errors[i] / along[i], errors[i])
