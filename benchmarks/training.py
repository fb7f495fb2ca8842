"""Train two networks for 20 s in float32, beside Adam and L-BFGS. The error is on unseen points."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import io_callback

import jmfrtr
from benchmarks import runner

SECONDS = 20.0
RATE, BATCH = 3e-3, 256  # Adam's. The rate falls to zero along a cosine in the time.


class Training(NamedTuple):
    residual: Callable[..., Any]  # of the parameters and one sample
    params: Any
    data: tuple[np.ndarray, ...]
    error: Callable[[Any], Any]

    def loss(self, params: Any, data: Any) -> Any:
        return jnp.mean(jax.vmap(lambda sample: self.residual(params, *sample))(data) ** 2)


def layers(*sizes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    rng, pairs = np.random.default_rng(0), itertools.pairwise(sizes)
    return [(rng.normal(size=(a, b)) * (2 / (a + b)) ** 0.5, np.zeros(b)) for a, b in pairs]


def network(params: Any, x: Any) -> Any:
    for weights, biases in params[:-1]:
        x = jnp.tanh(x @ weights + biases)
    return x @ params[-1][0] + params[-1][1]


def helmholtz() -> Training:
    """Δu + u = q on a square, by 2241 weights at 1024 points. The error is relative."""
    rng = np.random.default_rng(0)
    unseen, points = rng.uniform(-1, 1, (4000, 2)), rng.uniform(-1, 1, (1024, 2))

    def exact(x: Any) -> Any:
        return jnp.sin(np.pi * x[..., 0]) * jnp.sin(3 * np.pi * x[..., 1])

    def u(params: Any, x: Any) -> Any:
        return jnp.prod(1 - x * x) * network(params, x)[0]

    def residual(params: Any, x: Any) -> Any:
        laplacian = jnp.trace(jax.jacfwd(jax.jacfwd(u, 1), 1)(params, x))
        return laplacian + u(params, x) - (1 - 10 * np.pi**2) * exact(x)

    def error(params: Any) -> Any:
        misses = jax.vmap(u, (None, 0))(params, unseen) - exact(unseen)
        return jnp.linalg.norm(misses) / jnp.linalg.norm(exact(unseen))

    return Training(residual, layers(2, 32, 32, 32, 1), (points,), error)


def surrogate() -> Training:
    """A smooth function of six inputs, by 8833 weights from 20000 samples. The error is the RMS."""
    rng = np.random.default_rng(0)
    seen, unseen = rng.uniform(-1, 1, (20000, 6)), rng.uniform(-1, 1, (4000, 6))

    def truth(x: np.ndarray) -> np.ndarray:
        a, b, c, d, e, f = x.T[..., None]
        return np.sin(3 * a * b) + np.exp(-4 * (c - d) ** 2) + e * np.cos(2 * f)

    def residual(params: Any, x: Any, y: Any) -> Any:
        return network(params, x) - y

    def error(params: Any) -> Any:
        return jnp.mean(residual(params, unseen, truth(unseen)) ** 2) ** 0.5

    return Training(residual, layers(6, 64, 64, 64, 1), (seen, truth(seen)), error)


def by_jmfrtr(task: Training) -> tuple[Any, int]:
    """The last iteration that ends within the time counts."""
    kept = [task.params, 0]

    def note(params: Any) -> np.bool_:
        if not (is_late := time.perf_counter() > deadline):
            kept[:] = jax.tree.map(np.array, params), kept[1] + 1
        return np.bool_(is_late)

    def train(params: Any) -> Any:
        def stops(params: Any, _: Any) -> Any:
            return io_callback(note, jax.ShapeDtypeStruct((), bool), params)

        options = {"in_axes": 0, "maxiter": 10**6, "callback": stops}
        return jmfrtr.least_squares(task.residual, params, task.data, **options)

    program = jax.jit(train).lower(task.params).compile()
    deadline = time.perf_counter() + SECONDS
    jax.block_until_ready(program(task.params))
    return kept[0], kept[1]


def _in_turns(step: Callable[..., Any], carry: Any, length: int) -> tuple[Any, int]:
    """`step(carry, share of the time)`, in compiled turns of this length."""
    turn = jax.jit(
        lambda carry, share: jax.lax.fori_loop(0, length, lambda _, c: step(c, share), carry)
    )
    carry = jax.block_until_ready(turn(turn(carry, 0.0), 0.0))
    start, count = time.perf_counter(), 2 * length
    while (share := (time.perf_counter() - start) / SECONDS) < 1:
        carry, count = jax.block_until_ready(turn(carry, share)), count + length
    return carry[0], count


def by_adam(task: Training) -> tuple[Any, int]:
    adam = optax.scale_by_adam()

    def step(carry: Any, share: Any) -> Any:
        params, state = carry
        key = jax.random.fold_in(jax.random.key(0), state.count)
        chosen = jax.random.randint(key, (BATCH,), 0, len(task.data[0]))
        gradient = jax.grad(task.loss)(params, [array[chosen] for array in task.data])
        updates, state = adam.update(gradient, state)
        rate = RATE * 0.5 * (1 + jnp.cos(np.pi * share))
        return optax.tree.add_scale(params, -rate, updates), state

    return _in_turns(step, (task.params, adam.init(task.params)), 20)


def by_lbfgs(task: Training) -> tuple[Any, int]:
    lbfgs = optax.lbfgs()

    def loss(params: Any) -> Any:
        return task.loss(params, task.data)

    def step(carry: Any, _: Any) -> Any:
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = lbfgs.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return _in_turns(step, (task.params, lbfgs.init(task.params)), 2)


TASKS = {"helmholtz": helmholtz, "surrogate": surrogate}
SOLVERS = {"jmfrtr": by_jmfrtr, "Adam": by_adam, "optax.lbfgs": by_lbfgs}


def measure(name: str, solver: str) -> runner.Row:
    task = TASKS[name]()
    params, data = jax.tree.map(jnp.asarray, (task.params, task.data))
    params, steps = SOLVERS[solver](task._replace(params=params, data=data))
    return {"status": "done", "error": float(task.error(params)), "steps": steps}


if __name__ == "__main__":
    options = runner.arguments(__doc__, "training.csv").parse_args()
    tasks = dict.fromkeys(TASKS, SOLVERS)
    table = runner.run(measure, tasks, ["error", "steps"], options, x64=False, timeout=300)
    print(table.to_markdown(index=False, floatfmt=".2g"))
