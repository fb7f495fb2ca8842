"""Five programs with a solve inside, beside optimistix and Newton's method by hand."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd

import jmfrtr
from benchmarks import runner
from benchmarks.problems.programs import PROGRAMS, Solve

GTOL, CTOL = 1e-6, 1e-8
MOST_SPEED_UP = 5  # so that one program cannot carry the mean


def ours(gtol: float | None, ctol: float | None, **options: Any) -> tuple[Solve, Solve]:
    return (
        lambda f, x0, data: jmfrtr.minimize(f, x0, (data,), gtol=gtol, **options).x,
        lambda fun, x0, data: jmfrtr.root(fun, x0, (data,), ctol=ctol, **options).x,
    )


def by_optimistix() -> tuple[Solve, Solve]:
    bfgs, newton = optimistix.BFGS(1e-7, 1e-7), optimistix.Newton(1e-8, 1e-8)
    options = {"max_steps": 1000, "throw": False}
    return (
        lambda f, x0, data: optimistix.minimise(f, bfgs, x0, data, **options).value,
        lambda fun, x0, data: optimistix.root_find(fun, newton, x0, data, **options).value,
    )


def by_hand(gtol: float, ctol: float) -> tuple[Solve, Solve]:
    """Newton's method with a dense solve, and no safeguard."""

    def solve_linear(linear: Callable[[Any], Any], right: Any) -> Any:
        matrix = jax.jacfwd(linear)(right).reshape(right.size, right.size)
        return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)

    def root(tolerance: float, fun: Callable[[Any, Any], Any], x0: Any, data: Any) -> Any:
        def newton(equations: Callable[[Any], Any], x: Any) -> Any:
            def step(carry: Any) -> Any:
                count, x, values = carry
                x -= solve_linear(jax.linearize(equations, x)[1], values)
                return count + 1, x, equations(x)

            def goes_on(carry: Any) -> Any:
                return (jnp.max(jnp.abs(carry[2])) > tolerance) & (carry[0] < 50)

            return jax.lax.while_loop(goes_on, step, (0, x, equations(x)))[1]

        return jax.lax.custom_root(lambda x: fun(x, data), x0, newton, solve_linear)

    return lambda f, *rest: root(gtol, jax.grad(f), *rest), functools.partial(root, ctol)


SOLVERS = {
    "optimistix": by_optimistix,
    "by hand": lambda: by_hand(GTOL, CTOL),
    "LIGHT": lambda: ours(GTOL, CTOL, method=jmfrtr.LIGHT),
    "with tolerances": lambda: ours(GTOL, CTOL),
    "no options": lambda: ours(None, None),
}


@functools.lru_cache(1)
def _runs(name: str, only: tuple[str, ...]) -> dict[str, runner.Row]:
    """The error is relative, against Newton's method at the limit of float64."""
    exact, start = PROGRAMS[name](*by_hand(1e-12, 1e-12))
    wanted, solvers = jax.jit(exact)(start), only or tuple(SOLVERS)
    programs = (jax.jit(PROGRAMS[name](*SOLVERS[solver]())[0]) for solver in solvers)
    calls = [functools.partial(program, jnp.asarray(start)) for program in programs]
    return {
        solver: {
            "status": "done",
            "error": float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted)),
            "compiling_s": first - warm,
            "warm_s": warm,
        }
        for solver, (found, first, warm) in zip(
            solvers, runner.timed_in_turns(calls, 0.5), strict=True
        )
    }


def measure(name: str, solver: str, only: tuple[str, ...] = ()) -> runner.Row:
    return _runs(name, only)[solver]


def report(table: pd.DataFrame) -> None:
    print(table.drop(columns="status").to_markdown(index=False, floatfmt=".3g"))
    times = table.pivot(index="solver", columns="problem")
    compiling = times.compiling_s / times.compiling_s.loc["optimistix"]
    speed_up = (times.warm_s.loc["optimistix"] / times.warm_s).clip(upper=MOST_SPEED_UP)
    ratios = {"compiling": compiling, "speed-up": speed_up}
    means = {name: np.exp(np.log(each).mean(axis=1)) for name, each in ratios.items()}
    print(pd.DataFrame(means).to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    options = runner.arguments(__doc__, "inner.csv").parse_args()
    chosen = functools.partial(measure, only=tuple(options.solvers or ()))
    columns = ["error", "compiling_s", "warm_s"]
    report(runner.run(chosen, dict.fromkeys(PROGRAMS, SOLVERS), columns, options, timeout=300))
