"""Constrained problems with planted answers, in units from 10⁻⁹ to 10⁹ and in both precisions."""

import jax
import numpy as np

import jmfrtr
from benchmarks import runner
from benchmarks.problems.planted import FAMILIES, Case, Family, error, in_units

CASES = 100
# Of the variables, as `error` measures it. A success beyond this is false.
TOLERANCES = {"float64": 1e-8, "float32": 1e-2}
COLUMNS = ["solved", "false_successes", "median_iterations", "worst_error"]


def solve_cases(family: Family, cases: list[Case], dtype: str) -> tuple[np.ndarray, ...]:
    """Whether each succeeded, its error and its iterations."""

    @jax.jit
    def solve(case: Case) -> jmfrtr.Result:
        limited = jmfrtr.Constraint(family.c, *case.limits)
        return jmfrtr.minimize(
            family.f, case.x0, case.args, bounds=case.bounds, constraints=limited
        )

    results = [solve(jax.tree.map(lambda a: np.asarray(a, dtype), case)) for case in cases]
    rows = ((r.success, error(case, r.x), r.nit) for case, r in zip(cases, results, strict=True))
    return tuple(map(np.array, zip(*rows, strict=True)))


def measure(name: str, dtype: str) -> runner.Row:
    family = in_units(FAMILIES[name])
    # The method's constants were chosen with seeds below 1000 in view.
    cases = [family.draw(np.random.default_rng(1000 + seed)) for seed in range(CASES)]
    with jax.enable_x64(dtype == "float64"):
        success, errors, iterations = solve_cases(family, cases, dtype)
    is_right = errors <= TOLERANCES[dtype]
    return {
        "status": "done",
        "solved": int(np.sum(success & is_right)),
        "false_successes": int(np.sum(success & ~is_right)),
        "median_iterations": float(np.median(iterations)),
        "worst_error": float(np.max(errors[success], initial=0)),
    }


if __name__ == "__main__":
    options = runner.arguments(__doc__, "planted.csv").parse_args()
    table = runner.run(measure, dict.fromkeys(FAMILIES, TOLERANCES), COLUMNS, options)
    print(table.to_markdown(index=False))
