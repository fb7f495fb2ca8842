"""Three fits beside SciPy and optimistix, warm, and a million small ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jmfrtr
from benchmarks import runner
from benchmarks.fit_workloads import FITS, spots

TARGET = 1e-12  # for the network, whose least sum of squares is 0
SAMPLE = 64  # a loop in Python gets this many fits of a batch, and its time is scaled up
WORKLOADS = FITS | {"spots1e6": lambda: spots(10**6)}
TASKS = {
    "spots4096": ("jmfrtr", "optimistix, vmap", "optimistix, lax.map", "SciPy"),
    "spectrum200k": ("jmfrtr", "optimistix", "SciPy"),
    "pinn481": ("jmfrtr",),
    "spots1e6": ("jmfrtr",),
}


def _compiled(name: str, solver: str, residuals: Callable[..., Any]) -> Callable[..., Any]:
    def ours(p0: Any, y: Any) -> Any:
        stop = (lambda _, info: info.fun <= TARGET) if name == "pinn481" else None
        return jmfrtr.least_squares(residuals, p0, y, callback=stop).x

    def theirs(p0: Any, y: Any) -> Any:
        method = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        return optimistix.least_squares(residuals, method, p0, y, throw=False).value

    one = ours if solver == "jmfrtr" else theirs
    if solver.endswith("lax.map"):
        return lambda *rows: jax.lax.map(lambda row: one(*row), rows)
    return jax.vmap(one) if name.startswith("spots") else one


def _by_scipy(residuals: Callable[..., Any]) -> Callable[..., Any]:
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    solve = functools.partial(scipy.optimize.least_squares, method="lm", x_scale="jac")
    return lambda p0, y: solve(values, p0, jacobian, args=(y,)).x


def measure(name: str, solver: str) -> runner.Row:
    residuals, p0, y = WORKLOADS[name]()
    row = {}
    if solver == "SciPy":
        fit, rows = _by_scipy(residuals), list(zip(*np.atleast_2d(p0, y), strict=True))
        x, _, warm = runner.timed(lambda: [fit(*data) for data in rows[:SAMPLE]], 1)
        warm *= len(rows) / len(x)
    else:
        data = jnp.asarray(p0), jnp.asarray(y)
        solve = jax.jit(_compiled(name, solver, residuals)).lower(*data).compile()
        row["working_bytes"] = solve.memory_analysis().temp_size_in_bytes
        x, _, warm = runner.timed(lambda: solve(*data), 1)
    x = np.atleast_2d(x)[:SAMPLE]
    cost = 0.5 * jnp.sum(jax.vmap(residuals)(x, np.atleast_2d(y)[:SAMPLE]) ** 2)
    return row | {"status": "done", "cost": float(cost), "warm_s": warm}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "fits.csv").parse_args()
    table = runner.run(measure, TASKS, ["cost", "warm_s", "working_bytes"], options, timeout=300)
    print(table.to_markdown(index=False, floatfmt=".9g"))
