"""The time to the least value of each landscape, beside SciPy's global methods and fresh starts."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize

import jmfrtr
from benchmarks import runner
from benchmarks.problems.landscapes import HELD_OUT, LANDSCAPES, LARGE, Landscape

SEEDS = 3
SECONDS, SECONDS_IF_LARGE = 3.0, 30.0  # a miss counts as this long
STARTS = 16  # in each call of `multistart`
PROBLEMS = LANDSCAPES | HELD_OUT | LARGE
RIVALS = ["basinhopping", "dual_annealing"]
UNAIDED = "global_search, no target"


class Ended(Exception):
    """The least value has been reached, or the time is up."""


def _bounds(task: Landscape) -> Any:
    return (task.lower, task.upper) if task.is_bounded else None


def _compiled(function: Callable[..., Any], *example: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    program = jax.jit(function).lower(*example).compile()
    return program, time.perf_counter() - start


def _row(ends: list[tuple[float, float]], task: Landscape, limit: float) -> runner.Row:
    """From the time and the least value of each seed."""
    times = [seconds if value <= task.target else math.inf for seconds, value in ends]
    return {
        "status": "done",
        "found": sum(math.isfinite(seconds) and seconds <= limit for seconds in times),
        "median_s": min(float(np.median(times)), limit),
        "least": min(value for _, value in ends),
    }


def by_search(task: Landscape, limit: float, has_target: bool) -> runner.Row:
    def search(key: Any, rounds: Any, target: Any) -> Any:
        options = {"rounds": rounds, "target": target} if has_target else {}
        region = task.lower, task.upper
        return jmfrtr.global_search(task.f, region, key=key, bounds=_bounds(task), **options)

    program, compiling = _compiled(search, jax.random.key(0), 1, 0.0)

    def run(seed: int, rounds: int, target: float) -> tuple[float, float]:
        key, start = jax.random.key(seed), time.perf_counter()
        best = jax.block_until_ready(program(key, rounds, target)).best
        return time.perf_counter() - start, float(best.fun) if best.success else math.inf

    rounds = 1
    if has_target:  # a compiled search has no clock, so it gets more rounds than the time allows
        run(SEEDS, 1, -math.inf)
        short, long = (run(SEEDS, count, -math.inf)[0] for count in (1, 21))
        rounds = int(1.5 * limit * 20 / max(long - short, long / 10))
    ends = [run(seed, rounds, task.target) for seed in range(SEEDS)]
    if has_target:
        return _row(ends, task, limit) | {"compiling_s": compiling}
    return _row(ends, task, math.inf) | {"median_s": math.nan}  # only its count is compared


def _raced(task: Landscape, limit: float, attempt: Callable[..., Any]) -> runner.Row:
    """`attempt(rng, note)` is repeated. It passes each value that it sees through `note`."""

    def run(seed: int) -> tuple[float, float]:
        rng, start, least = np.random.default_rng(seed), time.perf_counter(), math.inf

        def note(value: Any) -> float:
            nonlocal least
            least = min(least, float(value))
            if least <= task.target or time.perf_counter() - start > limit:
                raise Ended
            return float(value)

        try:
            while True:
                attempt(rng, note)
        except Ended:
            return time.perf_counter() - start, least

    return _row([run(seed) for seed in range(SEEDS)], task, limit)


def by_fresh_starts(task: Landscape, limit: float) -> runner.Row:
    def draw(rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(task.lower, task.upper, (STARTS, task.lower.size))

    def solve(starts: Any) -> Any:
        return jmfrtr.multistart(task.f, starts, gtol=1e-4, maxiter=200, bounds=_bounds(task))

    program, compiling = _compiled(solve, draw(np.random.default_rng(SEEDS)))
    row = _raced(task, limit, lambda rng, note: note(program(draw(rng)).best.fun))
    return row | {"compiling_s": compiling}


def by_scipy(name: str, task: Landscape, limit: float) -> runner.Row:
    pairs, point = list(zip(task.lower, task.upper, strict=True)), task.lower + 0.1
    value, both = (_compiled(g, point)[0] for g in (task.f, jax.value_and_grad(task.f)))
    values = jax.jit(jax.vmap(task.f, 1))
    if name == "differential_evolution":
        values(jnp.ones((point.size, 15 * point.size)))

    def attempt(rng: np.random.Generator, note: Callable[[Any], float]) -> None:
        def pair(x: np.ndarray) -> tuple[float, np.ndarray]:
            fun, gradient = both(x)
            return note(fun), np.asarray(gradient)

        def generation(columns: np.ndarray) -> np.ndarray:
            found = np.array(values(columns))
            note(np.nanmin(found))
            return found

        local = {"method": "L-BFGS-B", "jac": True, "bounds": pairs if task.is_bounded else None}
        if name == "basinhopping":
            x0 = rng.uniform(task.lower, task.upper)
            scipy.optimize.basinhopping(pair, x0, 1000, rng=rng, minimizer_kwargs=local)
        elif name == "dual_annealing":
            local |= {"jac": lambda x: pair(x)[1], "bounds": pairs}
            scipy.optimize.dual_annealing(
                lambda x: note(value(x)), pairs, rng=rng, minimizer_kwargs=local
            )
        else:
            settings = {"vectorized": True, "updating": "deferred", "polish": False}
            end = scipy.optimize.differential_evolution(generation, pairs, rng=rng, **settings)
            scipy.optimize.minimize(pair, end.x, **local)

    return _raced(task, limit, attempt)


SOLVERS: dict[str, Callable[[Landscape, float], runner.Row]] = {
    "global_search": functools.partial(by_search, has_target=True),
    UNAIDED: functools.partial(by_search, has_target=False),
    "fresh starts": by_fresh_starts,
} | {name: functools.partial(by_scipy, name) for name in (*RIVALS, "differential_evolution")}
TASKS = (
    dict.fromkeys(LANDSCAPES, tuple(SOLVERS))
    | dict.fromkeys(HELD_OUT, ("global_search", *RIVALS))
    | dict.fromkeys(LARGE, ("global_search",))
)


def measure(name: str, solver: str) -> runner.Row:
    return SOLVERS[solver](PROBLEMS[name](), SECONDS_IF_LARGE if name in LARGE else SECONDS)


def report(table: pd.DataFrame) -> None:
    for group in (LANDSCAPES, HELD_OUT):
        rows = table[table.problem.isin(group)].pivot(index="problem", columns="solver")
        if not {"global_search", *RIVALS} <= set(rows.columns.get_level_values(1)):
            continue
        print(rows.median_s.astype(float).to_markdown(floatfmt=".2g"))
        print(f"found, of {SEEDS * len(rows)}: {rows.found.sum().to_dict()}")
        ratios = {"speed-up": rows.median_s[RIVALS].min(axis=1) / rows.median_s.global_search}
        if "fresh starts" in rows.compiling_s:
            ratios["compiling"] = rows.compiling_s.global_search / rows.compiling_s["fresh starts"]
        print({name: round(float(np.exp(np.log(r).mean())), 2) for name, r in ratios.items()})
    print(table[table.problem.isin(LARGE)].to_markdown(index=False, floatfmt=".9g"))


if __name__ == "__main__":
    options = runner.arguments(__doc__, "search.csv").parse_args()
    columns = ["found", "median_s", "least", "compiling_s"]
    report(runner.run(measure, TASKS, columns, options, timeout=600))
