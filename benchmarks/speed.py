"""The ten workloads beside the peers, warm. Runs on JAX's default device."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmfrtr
from benchmarks import runner
from benchmarks.other_workloads import OTHERS
from benchmarks.solvers import (
    COMPILED,
    MAXITER,
    ON_HOST,
    HostFunctions,
    Objective,
    Run,
    time_on_host,
)
from benchmarks.workloads import MULTISTART, SINGLE

COLUMNS = ["solved", "iterations", "gradients", "products", "warm_s", "first_call_s"]
BUDGET = 1.0  # seconds of warm calls, for every solver; the best one counts
WORKLOADS = MULTISTART | SINGLE | OTHERS
UNDER_VMAP = "TUNED, vmap"
BATCHED = [f"{peer}, {how}" for peer in list(COMPILED)[1:] for how in ("vmap", "lax.map")]
MATRIX_FREE = ("TUNED", "optax.lbfgs", "SciPy trust-ncg")
# The dense methods are left out where they would need n² memory, or take minutes.
DENSE = (*MATRIX_FREE, "optimistix BFGS", "SciPy trust-exact")
OTHER_TASKS = MATRIX_FREE[:2]
TASKS = dict.fromkeys(MULTISTART, ("TUNED", UNDER_VMAP, *BATCHED)) | {
    name: DENSE if name in ("softmax650", "logistic200") else MATRIX_FREE for name in SINGLE
}


def many_starts(f: Objective, gtol: float, starts: jax.Array) -> Run:
    runs = jmfrtr.multistart(f, starts, gtol=gtol, maxiter=MAXITER).runs
    return Run(runs.x, runs.nit, runs.njev, runs.nhev)


def _program(name: str, solver: str, f: Objective, gtol: float) -> Callable[[jax.Array], Run]:
    if name not in MULTISTART:
        return functools.partial(COMPILED[solver], f, gtol)
    if solver == "TUNED":
        return functools.partial(many_starts, f, gtol)
    peer, how = solver.split(", ")
    one = functools.partial(COMPILED[peer], f, gtol)
    return jax.vmap(one) if how == "vmap" else functools.partial(jax.lax.map, one)


def _tolerance(start: jax.Array) -> float:
    return 1e-5 if start.dtype == jnp.float64 else 1e-3


@functools.lru_cache(1)
def _compiled_runs(name: str, only: tuple[str, ...]) -> dict[str, tuple[Run, float, float]]:
    f, x0 = WORKLOADS[name]()
    start, solvers = jnp.asarray(x0), [s for s in TASKS.get(name, OTHER_TASKS) if s not in ON_HOST]
    solvers = [solver for solver in solvers if not only or solver in only]
    programs = (jax.jit(_program(name, solver, f, _tolerance(start))) for solver in solvers)
    calls = [functools.partial(program, start) for program in programs]
    return dict(zip(solvers, runner.timed_in_turns(calls, BUDGET), strict=True))


def measure(name: str, solver: str, only: tuple[str, ...] = ()) -> runner.Row:
    f, x0 = WORKLOADS[name]()
    start = jnp.asarray(x0)
    gtol, first = _tolerance(start), np.nan
    if solver in ON_HOST:
        run, warm = time_on_host(ON_HOST[solver], HostFunctions(f, x0), gtol, x0, budget=BUDGET)
    else:
        run, first, warm = _compiled_runs(name, only)[solver]
    gradients = jax.jit(jax.vmap(jax.grad(f)))(jnp.atleast_2d(jnp.asarray(run.x, start.dtype)))
    solved = float(np.mean(np.linalg.norm(gradients, axis=1) <= gtol))
    row = {key: float(np.mean(value)) for key, value in run._asdict().items() if key != "x"}
    status = "solved" if solved >= 0.99 else "unsolved"
    return row | {"status": status, "solved": solved, "warm_s": warm, "first_call_s": first}


def report(table: pd.DataFrame) -> None:
    lines = {}
    for name, rows in table.groupby("problem", sort=False):
        rows = rows.set_index("solver")
        times = rows.warm_s[rows.status == "solved"]
        peers = times.drop(["TUNED", UNDER_VMAP], errors="ignore")
        if "TUNED" not in times or peers.empty:
            print(f"{name}: no comparison; solved by {list(times.index)}")
            continue
        compiling = rows.first_call_s - rows.warm_s
        lines[name] = {
            "ms": 1e3 * times["TUNED"],
            "fastest peer": peers.idxmin(),
            "its ms": 1e3 * peers.min(),
            "speed-up": peers.min() / times["TUNED"],
            "compiling / optax.lbfgs": compiling["TUNED"] / compiling.filter(like="optax").min(),
            "vmap / multistart": rows.warm_s.get(UNDER_VMAP, np.nan) / times["TUNED"],
        }
    if lines:
        summary = pd.DataFrame(lines).T
        print(summary.to_markdown(floatfmt=".3g"))
        ratios = summary[["speed-up", "compiling / optax.lbfgs"]].astype(float)
        print(f"geometric means: {np.exp(np.log(ratios).mean()).round(2).to_dict()}")


if __name__ == "__main__":
    parser = runner.arguments(__doc__, "speed.csv")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--float32", action="store_true", help="and stop at ‖g‖ ≤ 1e-3")
    parser.add_argument("--others", action="store_true", help="the six other workloads")
    options = parser.parse_args()
    tasks = dict.fromkeys(OTHERS, OTHER_TASKS) if options.others else TASKS
    settings = {"cores": options.cores, "x64": not options.float32, "timeout": 300}
    chosen = functools.partial(measure, only=tuple(options.solvers or ()))
    report(runner.run(chosen, tasks, COLUMNS, options, **settings))
