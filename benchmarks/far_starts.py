"""Every third of the paper's problems from ten times its start, with and without secant steps."""

import os

import numpy as np

import jmfrtr
from benchmarks import runner
from benchmarks.paper_report import compare
from benchmarks.problems import TABLE1, paper_problem
from benchmarks.solvers import GTOL, MAXITER

METHODS = {"TUNED": jmfrtr.TUNED, "secant=False": jmfrtr.TUNED.replace(secant=False)}
COLUMNS = ["iterations", "evaluations"]


def measure(name: str, solver: str) -> runner.Row:
    f, x0, *_ = paper_problem(name)
    result = jmfrtr.minimize(f, 10 * x0, method=METHODS[solver], gtol=GTOL, maxiter=MAXITER)
    return {
        "status": "solved" if np.linalg.norm(result.jac) <= GTOL else "unsolved",
        "iterations": int(result.nit),
        "evaluations": int(result.njev + result.nhev),
    }


if __name__ == "__main__":
    options = runner.arguments(__doc__, "far_starts.csv").parse_args()
    tasks = dict.fromkeys(list(TABLE1)[::3], METHODS)
    table = runner.run(measure, tasks, COLUMNS, options, workers=os.cpu_count() or 1)
    print(compare(table, METHODS, "secant=False", COLUMNS))
