"""Seven large sparse problems, beside solvers that are wired up by hand. Warm processor time."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import splu

import jmfrtr
from benchmarks import constrained_solvers, runner
from benchmarks.problems import s2mpj
from benchmarks.problems.structured import FROM_FILES, GENERATED, TARGETS, Structured
from jmfrtr._sparse import colouring

COLUMNS = ["f", "iterations", "warm_s", "analysis_s", "megabytes"]
FEASIBLE = 1e-6
LARGER = {"chain": 20_000, "cartpole": 10_000, "smoother": 200_000}  # ten times the size
Solve = Callable[[], tuple[float, int]]  # f, and the iterations


def _entries(function: Callable[..., Any], pattern: Any, of: Any) -> tuple[Any, ...]:
    """The rows, the columns and the values of a Jacobian, by one batch of coloured products."""
    rows, columns, colours, sources, _ = of(pattern)
    seeds = 1.0 * (colours == np.arange(colours.max() + 1)[:, None])

    @jax.jit
    def values(x: Any, *more: Any) -> Any:
        return jax.vmap(jax.linearize(lambda x: function(x, *more), x)[1])(seeds).ravel()[sources]

    return rows, columns, lambda *arguments: np.array(values(*arguments))


def by_superlu(problem: Structured, pattern: Any, target: float) -> Solve:
    """Newton's or Gauss and Newton's steps, damped after Marquardt. The ordering is found once."""
    fun, x0, is_fit = problem[:3]
    of = colouring.of_jacobian if is_fit else colouring.of_symmetric
    rows, columns, values = _entries(fun if is_fit else jax.grad(fun), pattern, of)
    f = (lambda x: 0.5 * jnp.sum(fun(x) ** 2)) if is_fit else fun
    evaluate, ones = jax.jit(jax.value_and_grad(f)), pattern.astype(float)
    factorize = functools.partial(splu, diag_pivot_thresh=0, options={"SymmetricMode": True})
    definite = (ones.T @ ones if is_fit else ones) + 1e6 * sparse.eye_array(x0.size)
    place = factorize(definite.tocsc(), "MMD_AT_PLUS_A").perm_c
    order, where = np.argsort(place), (rows if is_fit else place[rows], place[columns])

    def matrix(x: np.ndarray) -> Any:
        half = sparse.csc_array((values(x), where), pattern.shape)
        return half.T @ half if is_fit else half + half.T - sparse.diags_array(half.diagonal())

    def solve() -> tuple[float, int]:
        x, (value, gradient), damping, count = x0, evaluate(x0), 1e-4 if is_fit else 1e-8, 0
        hessian = None
        while value > target and (count := count + 1) < 100:
            hessian = matrix(x) if hessian is None else hessian
            damped = hessian + sparse.diags_array(damping * np.abs(hessian.diagonal()))
            step = -factorize(damped.tocsc(), "NATURAL").solve(np.array(gradient)[order])[place]
            if (trial := evaluate(x + step))[0] < value:
                x, (value, gradient), hessian = x + step, trial, None
            damping = max(damping / 10, 1e-15) if hessian is None else damping * 10
        return float(value), count

    return solve


def by_ipopt(problem: Structured, pattern: Any, target: float) -> Solve:
    """To its own default tolerance."""
    (f, x0), c, n = problem[:2], problem.constraints.fun, problem.x0.size
    jacobian = _entries(c, pattern[n:, :n], colouring.of_jacobian)
    lagrangian = jax.grad(lambda x, y, weight: weight * f(x) + y @ c(x))
    *sides, hessian = _entries(lagrangian, pattern[:n, :n], colouring.of_symmetric)
    plain = [lambda x, g=g: np.array(g(x)) for g in map(jax.jit, (f, jax.grad(f), c))]
    triangle = np.maximum(*sides), np.minimum(*sides)
    host = constrained_solvers.Derivatives(*plain, jacobian[2], hessian, jacobian[:2], triangle)
    limits = (np.full(pattern.shape[0] - n, 1.0 * problem.constraints.lower),) * 2
    whole = s2mpj.Problem(
        f, x0, problem.bounds or (np.full(n, -np.inf), np.full(n, np.inf)), c, limits
    )

    def solve() -> tuple[float, int]:
        run = constrained_solvers.ipopt(whole, host, 60.0)
        return float(host.objective(run.x)), run.iterations

    return solve


def by_lbfgsb(problem: Structured, pattern: Any, target: float) -> Solve:
    evaluate = jax.jit(jax.value_and_grad(problem.fun))

    def watch(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    def solve() -> tuple[float, int]:
        settings = {"bounds": scipy.optimize.Bounds(*problem.bounds), "callback": watch}
        result = scipy.optimize.minimize(evaluate, problem.x0, jac=True, tol=0, **settings)
        return float(result.fun), result.nit

    return solve


def by_jmfrtr(problem: Structured, target: float | None) -> Solve:
    def arrives(x: Any, info: Any) -> Any:
        return (info.fun <= target) & (getattr(info, "violation", 0) <= FEASIBLE)

    def solve() -> tuple[float, int]:
        result = problem.solve(callback=None if target is None else arrives)
        return float(result.fun), int(result.nit)

    return solve


def _clocked(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def measure(name: str, solver: str, folder: Path | None) -> runner.Row:
    if solver == "ten times the size":
        problem = GENERATED[name](LARGER[name])
    else:
        problem = FROM_FILES[name](folder) if name in FROM_FILES else GENERATED[name]()
    found, analysis = _clocked(
        lambda: jmfrtr.find_sparsity(problem.fun, problem.x0, constraints=problem.constraints)
    )
    row, target = {}, TARGETS[name]
    if solver == "peer":
        peer = by_ipopt if problem.constraints else by_lbfgsb if problem.bounds else by_superlu
        solve = peer(problem, found.pattern(), target)
    else:
        solve = by_jmfrtr(problem, target if solver == "jmfrtr" else None)
        row["analysis_s"] = analysis
    if solver in ("whole solve", "ten times the size"):
        program = jax.jit(lambda found: problem.solve(sparsity=found)).lower(found).compile()
        sizes = program.memory_analysis()
        row["megabytes"] = (sizes.temp_size_in_bytes + sizes.argument_size_in_bytes) / 1e6
        solve = lambda: (float((result := program(found)).fun), int(result.nit))  # noqa: E731
    (f, iterations), warm = min((_clocked(solve) for _ in range(2)), key=lambda run: run[1])
    status = "done" if solver == "ten times the size" else "solved" if f <= target else "unsolved"
    return row | {"status": status, "f": f, "iterations": iterations, "warm_s": warm}


if __name__ == "__main__":
    parser = runner.arguments(__doc__, "structured.csv")
    parser.add_argument("--data", type=Path, help="the folder of manhattan's and ladybug's files")
    options = parser.parse_args()
    tasks = dict.fromkeys([*(FROM_FILES if options.data else ()), *GENERATED], ("jmfrtr", "peer"))
    tasks |= dict.fromkeys(LARGER, ("jmfrtr", "peer", "whole solve", "ten times the size"))
    chosen = functools.partial(measure, folder=options.data)
    table = runner.run(chosen, tasks, COLUMNS, options, timeout=300)
    print(table.to_markdown(index=False, floatfmt=".6g"))
    times = table.pivot(index="problem", columns="solver", values="warm_s")
    ratios = times.get("peer", np.nan) / times.get("jmfrtr", times.iloc[:, 0] * np.nan)
    print(f"speed over the peer: {np.exp(np.log(ratios).mean()):.2f}, at least {ratios.min():.2f}")
