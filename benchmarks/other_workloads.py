"""Workloads of kinds that the ten lack."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Workload


def gaussian_process() -> Workload:
    """The marginal likelihood of 300 points, by six length scales, a height and the noise."""
    rng = np.random.default_rng(1)
    points = rng.uniform(-2, 2, (300, 6))
    y = np.sin(points @ np.geomspace(1.5, 0.2, 6)) + 0.1 * rng.normal(size=300)

    def f(p: jax.Array) -> jax.Array:
        scaled = points * jnp.exp(-p[:6])
        squared = jnp.sum((scaled[:, None] - scaled[None]) ** 2, -1)
        factor = jnp.linalg.cholesky(jnp.exp(p[6] - 0.5 * squared) + jnp.exp(p[7]) * np.eye(300))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diagonal(factor)))

    return f, np.zeros(8)


def low_rank() -> Workload:
    """Rank 5 factors of a 200×150 matrix, of which a third is seen."""
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 150)) + rng.normal(size=(200, 150)) / 9
    seen = 1.0 * (rng.uniform(size=matrix.shape) < 1 / 3)

    def f(x: jax.Array) -> jax.Array:
        product = x[:1000].reshape(200, 5) @ x[1000:].reshape(5, 150)
        return 0.5 * jnp.sum(seen * (product - matrix) ** 2) + 0.05 * x @ x

    return f, 0.3 * rng.normal(size=1750)


def mixture() -> Workload:
    """Four round Gaussians through 2000 points in the plane."""
    rng = np.random.default_rng(1)
    points = 2 * rng.normal(size=(4, 2))[rng.integers(4, size=2000)] + rng.normal(size=(2000, 2))

    def f(p: jax.Array) -> jax.Array:
        squared = jnp.sum((points[:, None] - p[:8].reshape(4, 2)) ** 2, -1)
        logs = jax.nn.log_softmax(p[8:12]) - p[12:] - 0.5 * squared * jnp.exp(-p[12:])
        return -jnp.mean(jax.nn.logsumexp(logs, 1))

    return f, np.append(points[:4], np.zeros(8))


def pendulum() -> Workload:
    """100 torques that swing a pendulum up."""

    def step(state: jax.Array, torque: jax.Array) -> tuple[jax.Array, jax.Array]:
        speed = state[1] + 0.05 * (torque - 4 * jnp.sin(state[0]))
        return jnp.stack([state[0] + 0.05 * speed, speed]), 0.01 * torque**2

    def f(torques: jax.Array) -> jax.Array:
        end, efforts = jax.lax.scan(step, jnp.zeros(2), torques)
        return jnp.sum(efforts) + 10 * ((end[0] - np.pi) ** 2 + end[1] ** 2)

    return f, np.zeros(100)


def hierarchical_counts() -> Workload:
    """A Poisson regression of 20000 counts, with an effect for each of 500 groups."""
    rng = np.random.default_rng(1)
    rows, group = rng.normal(size=(20_000, 10)), rng.integers(500, size=20_000)
    counts = rng.poisson(np.exp(rows @ rng.normal(0, 0.2, 10) + rng.normal(0, 0.7, 500)[group]))

    def f(p: jax.Array) -> jax.Array:
        logs = rows @ p[:10] + p[10:][group]
        return (jnp.sum(jnp.exp(logs) - counts * logs) + p[10:] @ p[10:]) / 100

    return f, np.zeros(510)


def embedding() -> Workload:
    """Places in the plane for 150 points in five dimensions, by their distances."""
    rng = np.random.default_rng(1)
    points, same = rng.normal(size=(150, 5)) * np.geomspace(2, 0.3, 5), np.eye(150)

    def distances(p: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum((p[:, None] - p[None]) ** 2, -1) + same)

    wanted = np.asarray(distances(points))
    return lambda x: jnp.sum((distances(x.reshape(150, 2)) - wanted) ** 2) / 150, rng.normal(
        size=300
    )


OTHERS: dict[str, Callable[[], Workload]] = {
    "process8": gaussian_process,
    "lowrank1750": low_rank,
    "mixture16": mixture,
    "pendulum100": pendulum,
    "counts510": hierarchical_counts,
    "embedding300": embedding,
}
