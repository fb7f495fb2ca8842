"""The host's side of a solve: its answers, and a second look where derivatives are inexact."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jmfrtr._result import Result, Status
from jmfrtr._scipy.bridge import serve
from jmfrtr._scipy.host import HostFunction
from jmfrtr._scipy.program import Inputs, solve
from jmfrtr._stopping.at_rest import LOOSEST_ERROR

MAX_ROUNDS = 4
CALIBRATION_PERIOD = 25  # iterations
ONE = np.ones(1)


class Run:
    def __init__(self, objective: HostFunction, report: Callable[..., Any]) -> None:
        self._objective, self._report = objective, report
        self._noise = np.zeros(())
        self.nit = 0

    def finish(self, inputs: Inputs, secant: bool) -> Result:
        """Solve, and go on from the end for as long as that teaches us about the errors."""
        program, maxiter = functools.partial(solve, secant=secant), inputs.maxiter
        for _ in range(MAX_ROUNDS):
            result = serve(program, inputs, self._answer)
            if self._objective.is_exact or result.status not in (Status.CONVERGED, Status.STALLED):
                break
            changed, errors = self._objective.calibrate(result.x, at_end=True)
            if result.success and not changed:
                break
            allowed = 0 if result.success else self._at_rest(result.x)
            self._noise = np.nan_to_num(np.maximum(2 * errors[0], allowed))
            inputs = inputs._replace(x0=result.x, maxiter=np.int32(maxiter - self.nit))
        return result

    def _answer(self, question: str, x: np.ndarray, *arrays: np.ndarray) -> Any:
        f = self._objective
        if question == "stops":
            return self._stops(x, float(arrays[0]))
        if not np.isfinite(x).all():
            return np.nan
        if question == "value":
            return f.value(x)[0]
        if question == "product":
            return f.product(x, ONE, *arrays)
        # A slope that is within its own error gives no reason to move.
        gradient = f.jacobian(x)
        return np.where(np.abs(gradient) < f.jacobian_error(x) + self._noise, 0, gradient)[0]

    def _stops(self, x: np.ndarray, fun: float) -> bool:
        self.nit += 1
        try:
            self._report(x=x, fun=fun, nit=self.nit)
        except StopIteration:
            return True
        if self.nit % CALIBRATION_PERIOD == 0:
            self._objective.calibrate(x, at_end=False)
        return False

    def _at_rest(self, x: np.ndarray) -> np.ndarray:
        """The gradients that the default stop would allow, if it knew the precision of f."""
        f, sizes = self._objective, self._objective.sizes(x)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (6, x.size))
        rows = np.max([np.abs(f.product(x, ONE, sizes * sign)) for sign in signs], axis=0)
        unseen = np.sqrt(8 * f.eps * np.abs(f.value(x)) * rows / sizes)
        return np.maximum(min(f.eps**0.5, LOOSEST_ERROR) * rows, unseen)
