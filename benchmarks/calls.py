"""The calls of f that `scipy_method` and SLSQP make, with constraints and no derivatives."""

import functools

import jax
import numpy as np
import scipy.optimize

import jmfrtr
from benchmarks import runner
from benchmarks.problems import CONSTRAINED, s2mpj

SOLVERS = {
    "scipy_method": {"method": jmfrtr.scipy_method},
    "SLSQP": {"method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 1000}},
}
PROBLEMS = [name for name in CONSTRAINED if name.startswith("HS") and name[2:].isdigit()]


@functools.lru_cache(1)
def _load(name: str) -> s2mpj.Problem:
    problem = s2mpj.load(name)
    return problem._replace(f=jax.jit(problem.f), c=jax.jit(problem.c))


def measure(name: str, solver: str) -> runner.Row:
    problem = _load(name)
    result = scipy.optimize.minimize(
        lambda x: float(problem.f(x)),
        np.clip(problem.x0, *problem.bounds),
        bounds=scipy.optimize.Bounds(*problem.bounds),
        constraints=scipy.optimize.NonlinearConstraint(
            lambda x: np.asarray(problem.c(x)), *problem.limits
        ),
        **SOLVERS[solver],
    )
    c, best = np.asarray(problem.c(result.x)), float(CONSTRAINED[name]["best_f"])
    is_solved = np.all(np.abs(c - np.clip(c, *problem.limits)) <= 1e-6)
    is_solved &= result.fun <= best + 1e-5 * (1 + abs(best))
    status = "solved" if is_solved else "unsolved"
    return {"status": status, "success": int(result.success), "calls": result.nfev}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "calls.csv").parse_args()
    table = runner.run(measure, dict.fromkeys(PROBLEMS, SOLVERS), ["success", "calls"], options)
    calls = table[table.status == "solved"].pivot(index="problem", columns="solver", values="calls")
    ratios = (calls.scipy_method / calls.SLSQP).dropna()
    print(f"solved of {table.problem.nunique()}: {calls.count().to_dict()}")
    print(f"calls / SLSQP's: {np.exp(np.log(ratios).mean()):.2f}, and at most {ratios.max():.1f}")
