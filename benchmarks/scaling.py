"""Memory, growth with size, the cost of an eager call, preconditioning, and a hypergradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jmfrtr
from benchmarks import runner
from benchmarks.workloads import bratu, rosenbrock, rosenbrock_starts


def _profile(function: Callable[..., Any], *arguments: Any) -> tuple[Any, runner.Row]:
    """The output, with the warm time and the program's own memory."""
    arguments = jax.tree.map(jnp.asarray, arguments)
    program = jax.jit(function).lower(*arguments).compile()
    memory = program.memory_analysis()
    output, _, seconds = runner.timed(lambda: program(*arguments), 0.5)
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return output, {"warm_s": seconds, "bytes": size}


def _counted(result: jmfrtr.Result, row: runner.Row) -> runner.Row:
    status = "solved" if np.all(result.success) else "unsolved"
    return row | {
        "status": status,
        "iterations": int(result.nit.sum()),
        "products": int(result.nhev.sum()),
    }


def poisson_solver(side: int) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The inverse of the five-point Laplacian, by sine transforms."""
    index = np.arange(1, side + 1)
    sines = np.sqrt(2 / (side + 1)) * np.sin(np.pi * np.outer(index, index) / (side + 1))
    eigenvalues = 2 - 2 * np.cos(np.pi * index / (side + 1))

    def solve(x: jax.Array, v: jax.Array) -> jax.Array:
        spectrum = sines @ v.reshape(side, side) @ sines
        return jnp.ravel(sines @ (spectrum / np.add.outer(eigenvalues, eigenvalues)) @ sines)

    return solve


def grid(side: str, solver: str) -> runner.Row:
    f, x0 = bratu(int(side))
    preconditioner = poisson_solver(int(side)) if solver == "preconditioned" else None
    options = {"gtol": 1e-5, "preconditioner": preconditioner, "sparsity": None}
    return _counted(*_profile(lambda x: jmfrtr.minimize(f, x, **options), x0))


def starts(count: str, solver: str) -> runner.Row:
    f, rows = rosenbrock_starts(int(count), 2)
    lanes = None if solver == "default lanes" else int(solver.split()[0])
    return _counted(*_profile(lambda x: jmfrtr.multistart(f, x, gtol=1e-5, lanes=lanes).runs, rows))


def call(_: str, solver: str) -> runner.Row:
    def solve(x0: jax.Array) -> jmfrtr.Result:
        return jmfrtr.minimize(rosenbrock, x0)

    x0, function = jnp.array([-1.2, 1.0]), solve if solver == "eager" else jax.jit(solve)
    result, _, seconds = runner.timed(lambda: function(x0), 0.5)
    return _counted(result, {"warm_s": seconds})


def hypergradient(size: str, solver: str) -> runner.Row:
    """Of a validation loss in the ridge penalty, checked against the closed form."""
    n, rng = int(size), np.random.default_rng(0)
    design = rng.normal(size=(2, n // 4, n)) / n**0.5
    targets = design @ rng.normal(size=n) + 0.1 * rng.normal(size=(2, n // 4))
    data = tuple(design), tuple(targets)  # apart, or slicing them would count as a solver's memory

    def training(w: jax.Array, args: Any) -> jax.Array:
        penalty, a, b = args
        return 0.5 * jnp.sum((a @ w - b) ** 2) + 0.5 * penalty * w @ w

    def validation(penalty: jax.Array, a: Any, b: Any, solver: str) -> jax.Array:
        args, w = (penalty, a[0], b[0]), jnp.zeros(n)
        if solver == "jmfrtr":
            w = jmfrtr.minimize(training, w, (args,)).x
        elif solver == "dense":
            w = jnp.linalg.solve(a[0].T @ a[0] + penalty * jnp.eye(n), a[0].T @ b[0])
        else:
            method = getattr(optimistix, solver.split()[1])(1e-10, 1e-10)
            w = optimistix.minimise(training, method, w, args, max_steps=10_000).value
        return jnp.mean((a[1] @ w - b[1]) ** 2)

    got, row = _profile(jax.grad(lambda *args: validation(*args, solver)), 0.1, *data)
    error = abs(got / jax.grad(validation)(0.1, *data, "dense") - 1)
    return row | {"status": "solved" if error < 1e-5 else "unsolved"}


TASKS = {f"grid {side}": ("plain", "preconditioned") for side in (32, 100, 316, 1000)} | {
    "starts 4096": ("default lanes", "128 lanes"),
    "starts 40960": ("default lanes",),
    "starts 1000000": ("default lanes",),
    "call 2": ("eager", "jitted"),
    "hypergradient 2000": ("jmfrtr", "optimistix BFGS", "optimistix LBFGS"),
}


def measure(problem: str, solver: str) -> runner.Row:
    kind, size = problem.split()
    return {f.__name__: f for f in (grid, starts, call, hypergradient)}[kind](size, solver)


if __name__ == "__main__":
    options = runner.arguments(__doc__, "scaling.csv").parse_args()
    columns = ["iterations", "products", "warm_s", "bytes"]
    print(runner.run(measure, TASKS, columns, options, timeout=180).to_markdown(index=False))
