"""Fits of common models in many units, from typed starts. Is the best found, and success true?

A success is false if SciPy, restarted from it in float64, lowers the sum of squares by more than
0.1%.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jmfrtr
from benchmarks.problems.curves import CURVES, Fit, fits

SOLVERS = [
    f"{entry}, {d}" for entry in ("least_squares", "minimize") for d in ("float64", "float32")
]
COLUMNS = ["fits", "best", "successes", "false_successes"]
MARGIN = 1e-3

Residuals = Callable[[Any, Any, Any], Any]


def _residuals(name: str) -> Residuals:
    return lambda p, t, y: CURVES[name].model(p, t) - y


@functools.cache
def _with_jacobian(name: str) -> tuple[Residuals, Residuals]:
    return jax.jit(_residuals(name)), jax.jit(jax.jacfwd(_residuals(name)))


def cost(name: str, fit: Fit, p: np.ndarray) -> float:
    return 0.5 * float(jnp.sum(_with_jacobian(name)[0](p, fit.t, fit.y) ** 2))


def minpack(name: str, fit: Fit, start: np.ndarray, **tolerances: float) -> Any:
    residuals, jacobian = _with_jacobian(name)
    return scipy.optimize.least_squares(
        residuals, start, jacobian, method="lm", x_scale="jac", args=(fit.t, fit.y), **tolerances
    )


def can_be_improved(name: str, fit: Fit, p: np.ndarray) -> bool:
    restarted = minpack(name, fit, p, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    return restarted.cost < (1 - MARGIN) * cost(name, fit, p)


def answers(name: str, solver: str, seed: int) -> Iterator[tuple[Fit, np.ndarray, bool]]:
    """Each fit with the data as the solver saw them, its answer, and whether it claimed success."""
    if solver == "MINPACK":
        for fit in fits(name, seed):
            result = minpack(name, fit, fit.start)
            yield fit, result.x, result.success
        return
    (entry, dtype), residuals = solver.split(", "), _residuals(name)

    @jax.jit
    def solve(start: Any, *data: Any) -> jmfrtr.Result:
        if entry == "least_squares":
            return jmfrtr.least_squares(residuals, start, data)
        return jmfrtr.minimize(lambda p: 0.5 * jnp.sum(residuals(p, *data) ** 2), start)

    for fit in fits(name, seed):
        start, t, y = (array.astype(dtype) for array in (fit.start, fit.t, fit.y))
        result = solve(start, t, y)
        seen = fit._replace(t=t.astype(float), y=y.astype(float))
        yield seen, np.asarray(result.x, float), bool(result.success)


def measure(name: str, solver: str, seed: int = 0) -> dict[str, Any]:
    row = dict.fromkeys(COLUMNS, 0)
    for fit, p, success in answers(name, solver, seed):
        row["fits"] += 1
        row["best"] += cost(name, fit, p) <= (1 + MARGIN) * minpack(name, fit, fit.truth).cost
        row["successes"] += success
        row["false_successes"] += success and can_be_improved(name, fit, p)
    return {key: int(count) for key, count in row.items()} | {"status": "done"}


if __name__ == "__main__":
    from benchmarks import runner  # here, so that the tests need none of its dependencies

    options = runner.arguments(__doc__, "curves.csv").parse_args()
    tasks = dict.fromkeys(CURVES, (*SOLVERS, "MINPACK"))
    table = runner.run(measure, tasks, COLUMNS, options, workers=os.cpu_count() or 1)
    print(table.groupby("solver")[COLUMNS].sum().to_markdown())
