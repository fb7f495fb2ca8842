"""Digits reached on NIST's 27 nonlinear regressions, from both starts.

The rows of `curve_fit` count the digits of the standard deviations, the others of the parameters.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

import jmfrtr
from benchmarks import runner
from benchmarks.problems import nist

SOLVERS = ["jmfrtr", "SciPy default", "SciPy tight", "optimistix LM"]
FITTERS = ["jmfrtr curve_fit", "SciPy curve_fit"]


@functools.lru_cache(len(SOLVERS))
def _solver(name: str, solver: str) -> Callable[[np.ndarray], Any]:
    residuals = nist.load(name).residuals
    if solver == "jmfrtr":
        return lambda b: jmfrtr.least_squares(residuals, b).x
    if solver == "optimistix LM":  # it has no default tolerances
        method = optimistix.LevenbergMarquardt(1e-13, 1e-15)
        solve = functools.partial(optimistix.least_squares, max_steps=10_000, throw=False)
        return jax.jit(lambda b: solve(lambda b, _: residuals(b), method, b).value)
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
    functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    options = tight if solver == "SciPy tight" else {}
    return lambda b: scipy.optimize.least_squares(functions[0], b, functions[1], **options).x


def _deviations(problem: nist.Regression, fitter: str, start: np.ndarray) -> np.ndarray:
    curve_fit = jmfrtr.curve_fit if fitter == "jmfrtr curve_fit" else scipy.optimize.curve_fit
    _, covariance = curve_fit(problem.model, problem.predictors, problem.response, start)
    return np.sqrt(np.diag(covariance))


def measure(name: str, task: str) -> runner.Row:
    solver, start = task.split(", start ")
    problem = nist.load(name)
    b = problem.starts[int(start) - 1]
    if solver in FITTERS:
        ratios = _deviations(problem, solver, b) / problem.deviations
    else:
        ratios = np.asarray(_solver(name, solver)(b)) / problem.certified
    error = np.max(np.abs(ratios - 1))
    digits = float(-np.log10(max(error, 1e-11)))  # NIST certifies 11
    return {"status": "solved" if digits >= 6 else "unsolved", "digits": round(digits, 2)}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "nist.csv").parse_args()
    runs = tuple(f"{solver}, start {i}" for solver in SOLVERS + FITTERS for i in (1, 2))
    tasks = dict.fromkeys(nist.names(), runs)
    table = runner.run(measure, tasks, ["digits"], options, workers=os.cpu_count() or 1)
    by_solver = table.digits.groupby(table.solver.str.split(",").str[0])
    print(by_solver.agg(six_digits=lambda d: (d >= 6).sum(), median="median").to_markdown())
    print(table[table.solver.str.startswith("jmfrtr") & (table.status != "solved")].to_markdown())
