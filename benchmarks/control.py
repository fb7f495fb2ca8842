"""Optimal control: 1024 small problems under `vmap`, and one of 15,000 variables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import constrained_solvers as solvers
from benchmarks import runner
from benchmarks.constrained import FEASIBLE, violation
from benchmarks.problems.s2mpj import Problem

BATCH, HORIZON, STEPS = 1024, 10, 5000
COLUMNS = ["solved", "f", "iterations", "warm_s", "memory_mb"]
TASKS = {
    "pendulum1024": ["jmfrtr", *solvers.ON_HOST, "slsqp-jax", "slsqp-jax, lax.map"],
    "tracking15k": ["jmfrtr", "IPOPT"],
}


def _swing(state: jax.Array, torque: jax.Array) -> jax.Array:
    """A fifth of a second of a damped pendulum, whose state is an angle and a speed."""
    speed = state[1] + 0.2 * (torque - jnp.sin(state[0]) - 0.1 * state[1])
    return jnp.stack([state[0] + 0.2 * speed, speed])


def pendulum() -> tuple[Problem, np.ndarray]:
    """Bring it to rest in ten steps, with a limited torque and speed. Also the initial states."""

    def states(torques: jax.Array, first: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda state, u: (_swing(state, u),) * 2, first, torques)[1]

    def f(torques: jax.Array, first: jax.Array) -> jax.Array:
        return jnp.sum(states(torques, first) ** 2) + 0.1 * torques @ torques

    def c(torques: jax.Array, first: jax.Array) -> jax.Array:
        path = states(torques, first)
        return jnp.append(path[:, 1], path[-1, 0])

    limit, most = np.append(np.full(HORIZON - 1, 0.8), [0, 0]), np.full(HORIZON, 2.0)
    firsts = np.random.default_rng(0).uniform([-1, -0.5], [1, 0.5], (BATCH, 2))
    return Problem(f, np.zeros(HORIZON), (-most, most), c, (-limit, limit)), firsts


def tracking() -> Problem:
    """Follow a square wave. Each step's torque and next state are variables, tied by `_swing`."""
    wanted = np.sign(np.sin(np.arange(STEPS) / 20))

    def f(x: jax.Array) -> jax.Array:
        torque, angle, _ = x.reshape(STEPS, 3).T
        return jnp.sum((angle - wanted) ** 2 + 0.1 * torque**2)

    def c(x: jax.Array) -> jax.Array:
        steps = x.reshape(STEPS, 3)
        before = jnp.concatenate([jnp.zeros((1, 2)), steps[:-1, 1:]])
        return (steps[:, 1:] - jax.vmap(_swing)(before, steps[:, 0])).ravel()

    most, zeros = np.tile([1.5, np.inf, 0.8], STEPS), np.zeros(2 * STEPS)
    return Problem(f, np.zeros(3 * STEPS), (-most, most), c, (zeros, zeros))


def _sparse_derivatives(problem: Problem) -> solvers.Derivatives:
    """Of `tracking`. A constraint reads six neighbouring variables, and the Hessian is diagonal."""
    f, c, n = problem.f, problem.c, problem.x0.size
    rows = np.repeat(np.arange(2 * STEPS), 5)
    columns = 3 * (rows // 2) + np.tile(np.arange(-2, 3), 2 * STEPS)
    rows, columns = rows[columns >= 0], columns[columns >= 0]
    colours = (np.arange(n) % 6 == np.arange(6)[:, None]).astype(float)

    def jacobian(x: jax.Array) -> jax.Array:
        return jax.vmap(jax.linearize(c, x)[1])(colours)[columns % 6, rows]

    def hessian(x: jax.Array, y: jax.Array, weight: float) -> jax.Array:
        return jax.jvp(jax.grad(lambda x: weight * f(x) + y @ c(x)), (x,), (jnp.ones(n),))[1]

    functions = map(jax.jit, (f, jax.grad(f), c, jacobian, hessian))
    return solvers.Derivatives(*functions, (rows, columns), (np.arange(n),) * 2)


def _batch(solver: str, problem: Problem, firsts: np.ndarray) -> Any:
    if solver in solvers.ON_HOST:
        host = solvers.dense_derivatives(problem)
        runs = lambda: [solvers.ON_HOST[solver](problem, host.given(s))[:3] for s in firsts]  # noqa: E731
        return lambda: solvers.Run(*map(np.array, zip(*runs(), strict=True)))
    one = functools.partial(solvers.COMPILED[solver.split(",")[0]], problem, jnp.zeros(HORIZON))
    many = functools.partial(jax.lax.map, one) if "lax.map" in solver else jax.vmap(one)
    return functools.partial(jax.jit(many), firsts)


def measure(name: str, solver: str) -> runner.Row:
    row = {}
    if name == "pendulum1024":
        problem, firsts = pendulum()
        run, _, warm = runner.timed(_batch(solver, problem, firsts), 1)
        f, c = (jax.vmap(function)(run.x, firsts) for function in (problem.f, problem.c))
    else:
        problem = tracking()
        if solver == "IPOPT":
            solve = functools.partial(solvers.ipopt, problem, _sparse_derivatives(problem).given())
        else:
            compiled = jax.jit(functools.partial(solvers.ours, problem)).lower(problem.x0).compile()
            row["memory_mb"] = compiled.memory_analysis().temp_size_in_bytes / 1e6
            solve = functools.partial(compiled, problem.x0)
        run, _, warm = runner.timed(solve, 1)
        f, c = problem.f(run.x), problem.c(run.x)
    pairs = zip(np.atleast_2d(run.x), np.atleast_2d(c), strict=True)
    solved = np.mean(
        [violation(problem, *pair) <= FEASIBLE for pair in pairs] & np.array(run.success)
    )
    return row | {
        "status": "solved" if solved >= 0.99 else "unsolved",
        "solved": float(solved),
        "f": float(np.mean(f)),
        "iterations": float(np.mean(run.iterations)),
        "warm_s": warm,
    }


if __name__ == "__main__":
    options = runner.arguments(__doc__, "control.csv").parse_args()
    print(runner.run(measure, TASKS, COLUMNS, options, timeout=300).to_markdown(index=False))
