"""The wait for one eager call in a new process, after the imports, with no cache on disk."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jmfrtr
from benchmarks import runner
from benchmarks.solvers import GTOL, optax_lbfgs
from benchmarks.workloads import rosenbrock

REPEATS = 3  # processes, of which the fastest counts
Job = dict[str, Callable[[], Any]]


def _minimization(f: Callable[..., Any], x0: np.ndarray) -> Job:
    peer = jax.jit(functools.partial(optax_lbfgs, f, GTOL))
    return {"jmfrtr": lambda: jmfrtr.minimize(f, x0), "peer": lambda: peer(x0)}


def _by_optimistix(residuals: Callable[..., Any], x0: np.ndarray) -> Any:
    method = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(lambda x, _: residuals(x), method, x0, throw=False)


def logistic() -> Job:
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2000, 100))
    labels = 1.0 * (rng.logistic(size=2000) < data @ rng.normal(size=100) / 5)

    def f(w: jax.Array) -> jax.Array:
        logits = data @ w
        return jnp.mean(jnp.logaddexp(0, logits) - labels * logits) + 1e-3 * w @ w

    return _minimization(f, np.zeros(100))


def decay() -> Job:
    t = np.linspace(0, 4, 50)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=50)

    def model(t: jax.Array, height: Any, rate: Any, floor: Any) -> jax.Array:
        return height * jnp.exp(-rate * t) + floor

    return {
        "jmfrtr": lambda: jmfrtr.curve_fit(model, t, y),
        "peer": lambda: _by_optimistix(lambda p: model(t, *p) - y, np.ones(3)),
    }


def portfolio() -> Job:
    """No JAX peer takes constraints, so it is held to the peer of the fit."""
    returns = np.random.default_rng(0).normal(0.05, 1, (60, 20))
    mean, covariance = returns.mean(0), np.cov(returns.T)
    options = {"bounds": (0, 1), "constraints": jmfrtr.Constraint(jnp.sum, 1, 1)}

    def f(w: jax.Array) -> jax.Array:
        return w @ covariance @ w - mean @ w

    return decay() | {"jmfrtr": lambda: jmfrtr.minimize(f, np.full(20, 0.05), **options)}


def ratings() -> Job:
    """Bradley and Terry's strengths of 30 players, from 500 games."""
    rng = np.random.default_rng(0)
    winner, loser = np.sort(rng.integers(0, 30, (2, 500)), axis=0)
    return _minimization(
        lambda s: jnp.sum(jax.nn.softplus(s[loser] - s[winner])) + 0.5 * s @ s, np.zeros(30)
    )


def beacons() -> Job:
    """A position from its distances to twelve others."""
    rng = np.random.default_rng(0)
    places = rng.uniform(-10, 10, (12, 3))
    ranges = np.linalg.norm(places - [1, 2, 3], axis=1) + 0.1 * rng.normal(size=12)

    def residuals(x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(places - x, axis=1) - ranges

    return {
        "jmfrtr": lambda: jmfrtr.least_squares(residuals, np.zeros(3)),
        "peer": lambda: _by_optimistix(residuals, np.zeros(3)),
    }


def loop() -> Job:
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    return dict.fromkeys(HAND_OVER, lambda: [jmfrtr.minimize(rosenbrock, x0) for x0 in starts])


def long_solve() -> Job:
    return dict.fromkeys(
        HAND_OVER, lambda: jmfrtr.minimize(rosenbrock, np.zeros(4000), maxiter=10**5)
    )


HAND_OVER = ("jmfrtr", "compiled at once")
JOBS = {"rosenbrock": lambda: _minimization(rosenbrock, np.array([-1.2, 1]))} | {
    job.__name__: job for job in (logistic, decay, portfolio, ratings, beacons, loop, long_solve)
}
TASKS = dict.fromkeys(JOBS, ("jmfrtr", "peer")) | dict.fromkeys(("loop", "long_solve"), HAND_OVER)


def once(name: str, solver: str) -> None:
    jax.config.update("jax_enable_x64", True)
    call, start = JOBS[name]()[solver], time.perf_counter()
    jax.block_until_ready(call())
    print(time.perf_counter() - start)


def measure(name: str, solver: str) -> runner.Row:
    script = f"from benchmarks.first_answer import once; once({name!r}, {solver!r})"
    env = os.environ | {"JMFRTR_COMPILE": "always" if solver == HAND_OVER[1] else "auto"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    count = 1 if TASKS[name] == HAND_OVER else REPEATS
    times = [subprocess.check_output([sys.executable, "-c", script], env=env) for _ in range(count)]
    return {"status": "done", "seconds": min(map(float, times))}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "first_answer.csv").parse_args()
    table = runner.run(measure, TASKS, ["seconds"], options, timeout=300)
    table = table.pivot(index="problem", columns="solver", values="seconds")
    table["ratio"] = table.jmfrtr / table.drop(columns="jmfrtr").max(axis=1)
    print(table.to_markdown(floatfmt=".2f"))
    print(f"first answers: {np.exp(np.log(table.jmfrtr / table.peer).mean()):.2f} of the peer's")
