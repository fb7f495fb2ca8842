"""Programs with a solve inside.

Each takes `minimize(f, x0, args)` and `root(fun, x0, args)`, which return x, and gives a function
with its input. The function's value, a gradient or a last state, shows how accurate the solves are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

Solve = Callable[[Callable[[Any, Any], Any], Any, Any], Any]
Program = tuple[Callable[[Any], Any], np.ndarray]


def few_shot(minimize: Solve, root: Solve) -> Program:
    """The gradient of a meta-learner's loss, through 16 softmax classifiers of 80 weights."""
    from sklearn.datasets import load_digits

    rng, (pixels, digits) = np.random.default_rng(0), load_digits(return_X_y=True)
    rows = [
        [
            rng.choice(np.flatnonzero(digits == digit), 10, replace=False)
            for digit in rng.choice(10, 5, replace=False)
        ]
        for _ in range(16)
    ]
    tasks, labels = pixels[np.array(rows)] / 16, np.repeat(np.arange(5), 5)

    def error(logits: Any) -> Any:
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def penalized(weights: Any, features: Any) -> Any:
        return error(features @ weights) + 0.025 * jnp.sum(weights * weights)

    def on_task(embedding: Any, images: Any) -> Any:
        halves = images[:, :5], images[:, 5:]
        known, unseen = (jnp.tanh(half.reshape(25, 64) @ embedding) for half in halves)
        return error(unseen @ minimize(penalized, jnp.zeros((16, 5)), known))

    def loss(embedding: Any) -> Any:
        return jax.vmap(on_task, (None, 0))(embedding, tasks).mean()

    return jax.grad(loss), rng.normal(size=(64, 16)) / 8


def laplace(minimize: Solve, root: Solve) -> Program:
    """The gradient of a Poisson mixed model's marginal likelihood, over 60 groups."""
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(60), 6), rng.normal(size=360)
    counts = rng.poisson(np.exp(0.5 + 0.4 * x + 0.7 * rng.normal(size=60)[group]))

    def joint(u: Any, t: Any) -> Any:
        logs = t[0] + t[1] * x + u[group]
        return jnp.sum(jnp.exp(logs) - counts * logs) + 0.5 * u @ u * jnp.exp(-2 * t[2]) + 60 * t[2]

    def marginal(t: Any) -> Any:
        u = minimize(joint, jnp.zeros(60), t)
        diagonal = jax.jvp(lambda u: jax.grad(joint)(u, t), (u,), (jnp.ones(60),))[1]
        return joint(u, t) + 0.5 * jnp.sum(jnp.log(diagonal))

    return jax.grad(marginal), np.zeros(3)


def swinging_rope(minimize: Solve) -> Program:
    """200 implicit steps of 20 masses on springs, each a minimization that starts from the last."""

    def energy(places: Any, coasting: Any) -> Any:
        links = jnp.diff(places, axis=0, prepend=0.0)
        springs = 5 * jnp.sum((jnp.sqrt(jnp.sum(links * links, 1)) - 1) ** 2)
        return 0.5 * jnp.sum((places - coasting) ** 2) + springs + 0.004 * jnp.sum(places[:, 1])

    def step(pair: Any, _: None) -> Any:
        coasting = 2 * pair[0] - pair[1]
        places = minimize(energy, coasting, coasting)
        return (places, pair[0]), places

    start = np.column_stack([np.arange(1.0, 21), np.zeros(20)])
    return lambda places: jax.lax.scan(step, (places, places), length=200), start


def rope(minimize: Solve, root: Solve) -> Program:
    """Its last places, without the path there."""
    swing, start = swinging_rope(minimize)
    return lambda places: swing(places)[0][0], start


def diffusion(minimize: Solve, root: Solve) -> Program:
    """50 implicit steps of a nonlinear diffusion on 200 nodes."""

    def defect(u: Any, old: Any) -> Any:
        v = jnp.pad(u, 1, mode="edge")
        flux = (1 + (v[1:] + v[:-1]) ** 2 / 4) * jnp.diff(v)
        return u - old - 0.02 * (400 * jnp.diff(flux) + 5 * (u - u**3))

    def evolve(u: Any) -> Any:
        return jax.lax.scan(lambda u, _: (root(defect, u, u), None), u, length=50)[0]

    return evolve, 0.5 * np.sin(9 * np.linspace(0, 1, 200))


def equilibrium(minimize: Solve, root: Solve) -> Program:
    """The gradient through 64 fixed points of a layer of 32 units."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(64, 32))

    def layer(weights: Any, x: Any) -> Any:
        return root(lambda z, a: jnp.tanh(a[0] @ z + a[1]) - z, jnp.zeros(32), (weights, x))

    def loss(weights: Any) -> Any:
        return jnp.mean(jax.vmap(layer, (None, 0))(weights, inputs) ** 2)

    return jax.grad(loss), 0.15 * rng.normal(size=(32, 32))


PROGRAMS = {make.__name__: make for make in (few_shot, laplace, rope, diffusion, equilibrium)}
