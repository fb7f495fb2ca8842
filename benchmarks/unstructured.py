"""What looking for structure costs where products suffice: a first eager call, in a new process."""

import resource
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmfrtr
from benchmarks import runner
from benchmarks.workloads import Workload, bratu


def random_graph(n: int = 20_000) -> Workload:
    """Sparse, but its factor fills in."""
    i, j = np.random.default_rng(0).integers(0, n, (2, 3 * n))
    return lambda x: jnp.sum(jnp.cosh(x[i] - x[j] - 1)) + x @ x, np.zeros(n)


def deblurring(side: int = 512) -> Workload:
    kernel, blurred = np.ones((15, 15)) / 225, np.random.default_rng(0).random((side, side))

    def f(x: Any) -> Any:
        misfit = jax.scipy.signal.convolve2d(x, kernel, "same") - blurred
        return jnp.sum(misfit**2) + 0.1 * jnp.sum(x * x)

    return f, np.zeros((side, side))


def simulation(steps: int = 1000) -> Workload:
    def step(u: Any, _: None) -> Any:
        return u + 0.2 * (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u), None

    return lambda u: jnp.sum((jax.lax.scan(step, u, length=steps)[0] - 1) ** 2), np.zeros(1000)


PROBLEMS = {make.__name__: make for make in (random_graph, deblurring, simulation)}
PROBLEMS["bratu100k"] = lambda: bratu(316)
SETTINGS = {"default": "auto", "sparsity=None": None}


def once(name: str, solver: str) -> None:
    jax.config.update("jax_enable_x64", True)
    (f, x0), start = PROBLEMS[name](), time.perf_counter()
    assert jmfrtr.minimize(f, x0, gtol=1e-3, sparsity=SETTINGS[solver]).success
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def measure(name: str, solver: str) -> runner.Row:
    script = f"from benchmarks.unstructured import once; once({name!r}, {solver!r})"
    seconds, memory = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return {"status": "done", "seconds": seconds, "gigabytes": memory}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "unstructured.csv").parse_args()
    tasks = dict.fromkeys(PROBLEMS, SETTINGS)
    table = runner.run(measure, tasks, ["seconds", "gigabytes"], options, timeout=300)
    print(table.to_markdown(index=False, floatfmt=".1f"))
