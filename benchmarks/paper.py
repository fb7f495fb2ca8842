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
from benchmarks.variants import VARIANTS, compile_variants

COLUMNS = ["n", "gnorm", "f", "iterations", "gradients", "products"]
COLUMNS += ["gradients_asked", "largest_filter", "warm_s", "first_call_s"]


@functools.lru_cache(1)
def _load(name: str) -> Any:
    f, x0, *_ = paper_problem(name)
    return f, x0, HostFunctions(f, x0), compile_variants(f, x0)


def measure(name: str, solver: str, timed: bool = True) -> runner.Row:
    f, x0, host, run_variant = _load(name)
    if solver in VARIANTS:
        row = run_variant(VARIANTS[solver])
    elif solver in COMPILED:
        solve, start = jax.jit(functools.partial(COMPILED[solver], f, GTOL)), jnp.asarray(x0)
        run, first, warm = runner.timed(lambda: solve(start), 0.05)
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
    counted = dict.fromkeys(TABLE1, VARIANTS)
    runner.run(measure, counted, COLUMNS, options, workers=cores, timeout=180)
    table = runner.run(
        functools.partial(measure, timed=not options.untimed),
        dict.fromkeys(TABLE1, (*COMPILED, *ON_HOST)),
        COLUMNS,
        options,
        workers=cores if options.untimed else 1,
        timeout=90,
    )
    paper_report.print_tables(table)
    paper_report.draw_profiles(table, options.figures or options.output.parent)


if __name__ == "__main__":
    main()
