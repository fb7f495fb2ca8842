"""Moré, Garbow and Hillstrom's systems from x₀, 10x₀ and 100x₀, beside SciPy and optimistix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
import scipy.optimize

import jmfrtr
from benchmarks import runner
from benchmarks.problems.systems import SYSTEMS, starts

SOLVERS = ["jmfrtr", "SciPy hybr", "SciPy lm", "optimistix Newton", "optimistix LevenbergMarquardt"]
STARTS = ["x0", "10x0", "100x0"]
# For a residual, beside 1 + the sum of its terms |J|·|x|; and for the peers' own tests.
SOLVED, ASKED = {"float64": 1e-10, "float32": 1e-5}, {"float64": 1e-12, "float32": 1e-6}


@functools.lru_cache(len(SOLVERS))
def _solver(name: str, solver: str, dtype: str) -> Callable[[Any], tuple[Any, Any]]:
    """x₀ ↦ (x, whether it reports success)."""
    fun, (library, _, method) = SYSTEMS[name][0], solver.partition(" ")
    if library == "SciPy":
        values, jacobian = jax.jit(fun), jax.jit(jax.jacfwd(fun))

        def on_host(x0: Any) -> tuple[Any, Any]:
            f, jac = (
                lambda x, g=g: np.array(g(x.astype(dtype)), float) for g in (values, jacobian)
            )
            result = scipy.optimize.root(
                f, np.array(x0, float), method=method, jac=jac, tol=ASKED[dtype]
            )
            return result.x, result.success

        return on_host

    @jax.jit
    def compiled(x0: Any) -> tuple[Any, Any]:
        if library == "jmfrtr":
            result = jmfrtr.root(fun, x0)
            return result.x, result.success
        peer = getattr(optimistix, method)(ASKED[dtype], ASKED[dtype])
        found = optimistix.root_find(lambda x, _: fun(x), peer, x0, max_steps=1000, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    return compiled


def measure(name: str, task: str, dtype: str) -> runner.Row:
    (fun, x0), (solver, start) = SYSTEMS[name], task.split(" from ")
    solve, x0 = _solver(name, solver, dtype), jnp.asarray(starts(x0)[STARTS.index(start)], dtype)
    (x, success), _, warm = runner.timed(lambda: solve(x0), 0.02)
    with jax.enable_x64(True):
        error = float(_error(fun, np.asarray(x, float)))
    status = "solved" if error <= SOLVED[dtype] else "unsolved"
    return {"status": status, "success": int(success), "error": error, "warm_s": warm}


@functools.partial(jax.jit, static_argnums=0)
def _error(fun: Callable[..., Any], x: Any) -> Any:
    return jnp.max(jnp.abs(fun(x)) / (1 + jnp.abs(jax.jacfwd(fun)(x)) @ jnp.abs(x)))


def report(table: pd.DataFrame) -> None:
    table[["solver", "start"]] = table.solver.str.split(" from ", expand=True)
    is_solved = table.status == "solved"
    times = table[is_solved].pivot(index=["problem", "start"], columns="solver", values="warm_s")
    times["the fastest peer"] = times.drop(columns="jmfrtr").min(axis=1)
    summary = {
        "solved": times.count(),
        "false successes": table[~is_solved].groupby("solver").success.sum(),
        "warm time / jmfrtr's": np.exp(np.log(times.div(times.jmfrtr, axis=0)).mean()),
    }
    print(pd.DataFrame(summary).to_markdown(floatfmt=".3g"))


if __name__ == "__main__":
    parser = runner.arguments(__doc__, "roots.csv")
    parser.add_argument("--float32", action="store_true")
    options, tasks = parser.parse_args(), [f"{s} from {x}" for s in SOLVERS for x in STARTS]
    chosen = functools.partial(measure, dtype="float32" if options.float32 else "float64")
    columns, x64 = ["success", "error", "warm_s"], not options.float32
    report(runner.run(chosen, dict.fromkeys(SYSTEMS, tasks), columns, options, x64=x64))
