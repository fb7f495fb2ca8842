"""The paper's experiment on its 156 problems, with TUNED and the peers."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import paper_report, runner
from benchmarks.problems import TABLE1, paper_problem
from benchmarks.solvers import COMPILED, GTOL, ON_HOST, HostFunctions, time_on_host
from benchmarks.variants import FAR, VARIANTS, compile_variants

COLUMNS = ["n", "gnorm", "f", "iterations", "gradients", "products"]
COLUMNS += ["gradients_asked", "largest_filter", "warm_s", "first_call_s"]


@functools.lru_cache(1)
def _load(name: str) -> Any:
    f, x0, *_ = paper_problem(name)
    solvers = {key: jax.jit(functools.partial(solve, f, GTOL)) for key, solve in COMPILED.items()}
    return x0, HostFunctions(f, x0), compile_variants(f), solvers


def measure(name: str, solver: str, timed: bool = True) -> runner.Row:
    x0, host, run_variant, compiled = _load(name)
    if solver.endswith(FAR):
        x0, solver, timed = 10 * x0, solver.removesuffix(FAR), False
    if solver in VARIANTS:
        row = run_variant(VARIANTS[solver], x0)
    elif solver in COMPILED and not timed:
        row = compiled[solver](x0)._asdict()
    elif solver in COMPILED:
        start = jnp.asarray(x0)
        run, first, warm = runner.timed(lambda: compiled[solver](start), 0.05)
        row = run._asdict() | {"first_call_s": first, "warm_s": warm}
    else:
        run, warm = time_on_host(ON_HOST[solver], host, GTOL, x0)
        row = run._asdict() | {"warm_s": warm}
    x = np.asarray(row.pop("x"))
    row |= {"n": x.size, "f": host.value(x), "gnorm": np.linalg.norm(host.gradient(x))}
    row = {key: np.asarray(value).item() for key, value in row.items()}
    if not timed:
        row = {key: value for key, value in row.items() if not key.endswith("_s")}
    return row | {"status": "solved" if row["gnorm"] <= GTOL else "unsolved"}


def main() -> None:
    parser = runner.arguments(__doc__, "paper.csv")
    parser.add_argument("--figures", help="where to draw the profiles (default: beside the CSV)")
    parser.add_argument("--untimed", action="store_true", help="count only, on all cores")
    options = parser.parse_args()
    cores = os.cpu_count() or 1
    counted = dict.fromkeys(TABLE1, (*VARIANTS, "all rules" + FAR))
    runner.run(measure, counted, COLUMNS, options, workers=cores, timeout=180)
    table = runner.run(
        functools.partial(measure, timed=not options.untimed),
        dict.fromkeys(TABLE1, (*COMPILED, "TUNED" + FAR, *ON_HOST)),
        COLUMNS,
        options,
        workers=cores if options.untimed else 1,
        timeout=90,
    )
    paper_report.print_tables(table)
    paper_report.draw_profiles(table, options.figures or options.output.parent)


if __name__ == "__main__":
    main()
