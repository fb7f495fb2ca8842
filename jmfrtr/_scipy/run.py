"""The host's side of a solve: its answers, and a second look where derivatives are inexact."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jmfrtr._core.iteration.stopping import LOOSEST_ERROR
from jmfrtr._plumbing.fallbacks import fall_back
from jmfrtr._result import Result, Status
from jmfrtr._scipy.host import HostFunction
from jmfrtr._scipy.program import Inputs, solve

MAX_ROUNDS = 4
CALIBRATION_PERIOD = 25  # iterations


class Run:
    def __init__(
        self, objective: HostFunction, constraints: list[HostFunction], report: Callable[..., Any]
    ) -> None:
        self._objective, self._constraints, self._report = objective, constraints, report
        self._functions = [objective, *constraints]
        self._noise = np.zeros(())  # in the gradient, beyond what its differences expect
        self._on_host, self._latest = True, np.zeros(0)  # the last point that was reported
        self._error: BaseException | None = None  # from the user's code
        self.nit = 0

    def finish(self, first: Inputs, secant: bool) -> Result:
        """Solve, and go on from the end for as long as that teaches us about the errors."""
        inputs, self._limit = first, first.maxiter
        first_value, has_stalled = self._objective.values(first.x0)[0], False
        for f in self._functions if first.limits is not None else ():
            f.begin_to_guess()
        for _ in range(MAX_ROUNDS):
            end = self._solve(inputs, secant)
            if end.status not in (Status.CONVERGED, Status.STALLED):
                return end
            is_exact = all(f.is_exact for f in self._functions)
            if end.success and is_exact and not self._slopes_on(first, first_value, end).any():
                return end
            negligible = _negligible_fall(first_value, end, self._objective.eps)
            found = [self._objective.calibrate(end.x, at_end=True, negligible=negligible)]
            found += [f.calibrate(end.x, at_end=True) for f in self._constraints]
            changes, errors = zip(*found, strict=True)
            # The last iteration may have refitted the steps too, after its gradient was taken.
            is_stale = np.any(changes, axis=0) | (self._gradient(end.x)[0] != end.jac)
            if not is_stale.any() and (end.success or is_exact):
                break
            has_stalled |= not (end.success or is_exact)
            allowed = _at_rest(self._objective, end.x) if has_stalled else 0
            self._noise = np.nan_to_num(np.maximum(2 * errors[0][0], allowed))
            inputs = first._replace(x0=end.x)
        is_rough = np.isnan(np.concatenate(errors)).any(axis=0) | is_stale
        if np.any(is_rough & self._slopes_on(first, first_value, end)):
            # Differences across a kink show a huge curvature, which would explain any gradient.
            return dataclasses.replace(end, status=cast(Any, np.int32(Status.STALLED)))
        return end

    def _solve(self, inputs: Inputs, secant: bool) -> Result:
        """An end that rests on guessed derivatives is only a new start."""
        end = self._one_run(inputs, secant)
        were_guessed = [f.end_guessing(end.x) for f in self._functions]
        if any(were_guessed) and end.status not in (Status.MAXITER, Status.STOPPED):
            return self._solve(inputs._replace(x0=end.x), secant)
        return end

    def _one_run(self, inputs: Inputs, secant: bool) -> Result:
        """If the host fails, a compiled solve goes on from the last point that was reported."""
        inputs, self._latest = inputs._replace(maxiter=np.int32(self._limit - self.nit)), inputs.x0
        try:
            end = solve(inputs, secant, self._answer, self._on_host)
        except Exception as error:
            if not self._on_host:
                raise
            fall_back("The host", error)
            end, self._on_host = None, False
        if self._error is not None:
            raise self._error
        return end or self._one_run(inputs._replace(x0=self._latest), secant)

    def _slopes_on(self, first: Inputs, first_value: float, end: Result) -> np.ndarray:
        """Where the Lagrangian, at its present slope, would fall far over the variable's size."""
        if first.gtol is not None:  # then the user has said what slope is too much
            return np.zeros(end.x.size, bool)
        gradient, precision = self._gradient(end.x)[0], self._objective.eps
        if end.multipliers is not None:  # they are less precise than x
            jacobian = np.concatenate([f.jacobian(end.x) for f in self._constraints])
            gradient, precision = gradient + np.hstack(end.multipliers) @ jacobian, precision**0.5
        lower, upper = first.bounds or (-np.inf, np.inf)
        is_free = np.where(gradient > 0, end.x > lower, end.x < upper)
        slopes = np.abs(gradient) - LOOSEST_ERROR * np.abs(end.jac)
        start = np.where(first.x0 == 0, np.minimum(self._objective.sizes(end.x), 1), first.x0)
        falls = slopes * np.maximum(np.abs(end.x), np.abs(start))
        return is_free & (falls > _negligible_fall(first_value, end, precision))

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self._objective.clear_slopes(x, self._noise)

    def _answer(self, *question: Any) -> Any:
        """No exception may cross a compiled loop. After one, answers of NaN end the run."""
        if self._error is None:
            try:
                return self._looked_up(*question)
            except BaseException as error:
                self._error = error
        return np.nan

    def _looked_up(self, question: tuple[str, str], x: np.ndarray, *arrays: np.ndarray) -> Any:
        kind, name = question
        if kind == "stops":
            return self._stops(x, float(arrays[0]))
        if not np.isfinite(x).all():
            return np.nan
        if (kind, name) == ("jacobian", "objective"):
            return self._gradient(x)
        functions = [self._objective] if name == "objective" else self._constraints
        kind = "clear_slopes" if kind == "jacobian" else kind
        return np.concatenate([getattr(f, kind)(x, *arrays) for f in functions])

    def _stops(self, x: np.ndarray, fun: float) -> bool:
        self.nit, self._latest = self.nit + 1, x
        try:
            self._report(x=x.copy(), fun=fun, nit=self.nit)
        except StopIteration:
            return True
        if self.nit % CALIBRATION_PERIOD == 0:
            for f in self._functions:
                f.calibrate(x, at_end=False)
        return False


def _negligible_fall(first_value: float, end: Result, precision: float) -> float:
    return float(LOOSEST_ERROR * abs(end.fun) + precision * abs(first_value))


def _at_rest(f: HostFunction, x: np.ndarray) -> np.ndarray:
    """The gradients that the default stop would allow, if it knew the precision of f."""
    sizes, signs = f.sizes(x), np.random.default_rng(0).choice([-1.0, 1.0], (6, x.size))
    rows = np.max([np.abs(f.products(x, sizes * sign)[0]) for sign in signs], axis=0)
    unseen = np.sqrt(8 * f.eps * np.abs(f.values(x)) * rows / sizes)
    return np.maximum(min(f.eps**0.5, LOOSEST_ERROR) * rows, unseen)
