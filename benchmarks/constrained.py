"""178 constrained problems of S2MPJ, beside IPOPT, SciPy's SLSQP, Uno and slsqp-jax."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import constrained_solvers as solvers
from benchmarks import runner
from benchmarks.paper_report import costs, draw_profile
from benchmarks.problems import CONSTRAINED, s2mpj

SOLVERS = ["jmfrtr", *solvers.ON_HOST, "slsqp-jax"]
COLUMNS = ["success", "f", "violation", "kkt_error", "iterations", "warm_s"]
FEASIBLE = STATIONARY = 1e-6


@functools.lru_cache(1)
def _load(name: str) -> tuple[s2mpj.Problem, solvers.Derivatives]:
    problem = s2mpj.load(name)
    problem = problem._replace(x0=np.clip(problem.x0, *problem.bounds))
    return problem, solvers.dense_derivatives(problem).given()


def violation(problem: s2mpj.Problem, x: Any, c: Any) -> float:
    pairs = (x, problem.bounds), (c, problem.limits)
    return float(np.max([np.max(np.abs(v - np.clip(v, *sides))) for v, sides in pairs]))


def _kkt_error(problem: s2mpj.Problem, host: solvers.Derivatives, x: Any, y: Any) -> float:
    """The projected gradient of the Lagrangian and complementarity, relative to their terms."""
    gradient, jacobian, c = (
        host.gradient(x),
        host.jacobian(x).reshape(-1, x.size),
        host.constraints(x),
    )
    size = 1 + np.max(np.abs(gradient) + np.abs(y) @ np.abs(jacobian))
    slope = np.clip((gradient + y @ jacobian) / size, x - problem.bounds[1], x - problem.bounds[0])
    slack = c - np.clip(c + y / size, *problem.limits)
    return float(max(np.abs(slope).max(), np.abs(slack).max()))


def measure(name: str, solver: str) -> runner.Row:
    problem, host = _load(name)
    if solver in solvers.ON_HOST:
        solve = functools.partial(solvers.ON_HOST[solver], problem, host)
    else:
        compiled = jax.jit(functools.partial(solvers.COMPILED[solver], problem))
        solve = functools.partial(compiled, jax.device_put(problem.x0))
    run = solve()
    x, y = np.asarray(run.x), run.multipliers
    f, worst = float(host.objective(x)), violation(problem, x, host.constraints(x))
    best = float(CONSTRAINED[name]["best_f"])
    is_solved = worst <= FEASIBLE and f <= best + 1e-5 * (1 + abs(best))
    return {
        "status": "solved" if is_solved else "unsolved",
        "success": int(run.success),
        "f": f,
        "violation": worst,
        "kkt_error": np.nan if y is None else _kkt_error(problem, host, x, np.asarray(y)),
        "iterations": int(run.iterations),
        "warm_s": runner.timed(solve, 0.02)[2] if is_solved else np.nan,
    }


def complete(table: pd.DataFrame) -> list[str]:
    """The solvers that were run on every problem, as a profile needs."""
    return [s for s in SOLVERS if (table.solver == s).sum() == table.problem.nunique()]


def report(table: pd.DataFrame) -> None:
    times = costs(table, "warm_s").filter(SOLVERS)
    is_false = (table.success == 1) & ~(
        (table.violation <= FEASIBLE) & ~(table.kkt_error > STATIONARY)
    )
    summary = {
        "run": table.solver.value_counts(),
        "solved": times.count(),
        "false successes": is_false.groupby(table.solver).sum(),
    }
    if "jmfrtr" in times:
        times["fastest peer"] = times.drop(columns="jmfrtr").min(axis=1)
        summary["time / ours"] = np.exp(np.log(times.div(times["jmfrtr"], axis=0)).mean())
    print(pd.DataFrame(summary).to_markdown(floatfmt=".3g"))
    print(table[(table.solver == "jmfrtr") & ((table.status != "solved") | is_false)].to_markdown())


if __name__ == "__main__":
    parser = runner.arguments(__doc__, "constrained.csv")
    parser.add_argument("--figure", help="the file to draw the profiles in")
    options = parser.parse_args()
    table = runner.run(measure, dict.fromkeys(CONSTRAINED, SOLVERS), COLUMNS, options, timeout=120)
    report(table)
    if options.figure:
        figure = Figure((8.8, 3.6), layout="constrained")
        panels = ("Iterations", "iterations"), ("Warm time", "warm_s")
        for ax, (title, column) in zip(figure.subplots(1, 2), panels, strict=True):
            draw_profile(ax, title, costs(table, column).filter(complete(table)), 256)
        figure.savefig(options.figure, dpi=90)
