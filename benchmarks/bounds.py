"""Bound-constrained problems of S2MPJ, beside SciPy's L-BFGS-B and GALAHAD's TRB."""

import functools
from typing import Any

import jax
import numpy as np

import jmfrtr
from benchmarks import runner
from benchmarks.paper_report import compare
from benchmarks.problems import bounded_names, s2mpj
from benchmarks.solvers import GTOL, MAXITER, HostFunctions, galahad, scipy_minimize, time_on_host

PEERS = {"SciPy L-BFGS-B": functools.partial(scipy_minimize, "L-BFGS-B"), "GALAHAD TRB": galahad}
SOLVERS = ["TUNED", *PEERS]


@functools.lru_cache(1)
def _load(name: str) -> Any:
    f, x0, bounds, *_ = s2mpj.load(name)
    x0 = np.clip(x0, *bounds)
    return f, x0, bounds, HostFunctions(f, x0)


def measure(name: str, solver: str) -> runner.Row:
    f, x0, bounds, host = _load(name)
    if solver in PEERS:
        (x, iterations, *_), warm = time_on_host(PEERS[solver], host, GTOL, x0, bounds)
    else:
        solve = jax.jit(
            lambda x0: jmfrtr.minimize(f, x0, bounds=bounds, gtol=GTOL, maxiter=MAXITER)
        )
        result, _, warm = runner.timed(lambda: solve(x0), 0.05)
        x, iterations = np.asarray(result.x), result.nit
    gnorm = float(np.linalg.norm(np.clip(host.gradient(x), x - bounds[1], x - bounds[0])))
    return {
        "status": "solved" if gnorm <= GTOL else "unsolved",
        "gnorm": gnorm,
        "f": float(host.value(x)),
        "iterations": int(iterations),
        "warm_s": warm,
    }


if __name__ == "__main__":
    options = runner.arguments(__doc__, "bounds.csv").parse_args()
    tasks = dict.fromkeys(bounded_names(), SOLVERS)
    table = runner.run(measure, tasks, ["gnorm", "f", "iterations", "warm_s"], options, timeout=45)
    print(compare(table, SOLVERS, "TUNED", ["iterations", "warm_s"]))
    print(table[table.status != "solved"].to_markdown(index=False))
