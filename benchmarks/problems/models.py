"""Models to train from their loss alone. Each loss is a mean over the rows of the data."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Training(NamedTuple):
    loss: Callable[..., Any]  # of the parameters and the data
    params: Any
    data: tuple[Any, ...]
    error: Callable[[Any], Any]  # on points that training does not see, or else the loss
    residual: Callable[..., Any] | None = None  # of one sample, if the loss is their mean square


def from_residual(residual: Callable[..., Any], params: Any, data: Any, error: Any) -> Training:
    def loss(params: Any, *data: Any) -> Any:
        return jnp.mean(jax.vmap(lambda sample: residual(params, *sample))(data) ** 2)

    return Training(loss, params, data, error, residual)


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

    return from_residual(residual, layers(2, 32, 32, 32, 1), (points,), error)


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

    return from_residual(residual, layers(6, 64, 64, 64, 1), (seen, truth(seen)), error)


def digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    return pixels / 16, labels


def autoencoder() -> Training:
    """Scikit-learn's digits through a code of 8 numbers, by 10,000 weights."""
    pixels = digits()[0]

    def loss(params: Any, x: Any) -> Any:
        return jnp.mean((jax.nn.sigmoid(network(params[3:], network(params[:3], x))) - x) ** 2)

    params = layers(64, 48, 32, 8, 32, 48, 64)
    return Training(loss, params, (pixels,), lambda params: loss(params, pixels))


def neural_ode() -> Training:
    """The vector field of Van der Pol's oscillator, from 256 short trajectories."""

    def flow(field: Callable[[Any], Any], x: Any) -> Any:
        def step(x: Any, _: None) -> Any:
            return (x + 0.1 * field(x + 0.05 * field(x)),) * 2

        return jax.lax.scan(step, x, length=10)[1].swapaxes(0, 1)

    def truth(x: Any) -> Any:
        return jnp.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

    def loss(params: Any, x: Any, path: Any) -> Any:
        return jnp.mean((flow(lambda x: network(params, x), x) - path) ** 2)

    def error(params: Any) -> Any:
        return loss(params, 0.9 * unseen, flow(truth, 0.9 * unseen)) ** 0.5

    starts, unseen = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (2, 256, 2)))
    return Training(loss, layers(2, 32, 32, 2), (starts, flow(truth, starts)), error)


# The constants of the memory for models were chosen on these.
MODELS = {make.__name__: make for make in (surrogate, helmholtz, autoencoder, neural_ode)}


def convolution() -> Training:
    """Two convolutions with ReLU, in Equinox, which learn to remove noise from 256 digits."""
    import equinox as eqx

    clean = digits()[0][:256].reshape(-1, 1, 8, 8)
    noisy = clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)
    keys, widths = jax.random.split(jax.random.key(0), 3), itertools.pairwise((1, 12, 12, 1))
    params = [eqx.nn.Conv2d(*w, 3, padding=1, key=key) for w, key in zip(widths, keys, strict=True)]

    def denoised(params: Any, image: Any) -> Any:
        return params[2](jax.nn.relu(params[1](jax.nn.relu(params[0](image)))))

    def loss(params: Any, noisy: Any, clean: Any) -> Any:
        return jnp.mean((jax.vmap(denoised, (None, 0))(params, noisy) - clean) ** 2)

    return Training(loss, params, (noisy, clean), lambda params: loss(params, noisy, clean))


def attention() -> Training:
    """A transformer's block, in Flax NNX, which learns a soft maximum over sets of 8 points."""
    from flax import nnx

    class Block(nnx.Module):
        def __init__(self, rngs: nnx.Rngs) -> None:
            self.embed, self.norm = nnx.Linear(2, 16, rngs=rngs), nnx.LayerNorm(16, rngs=rngs)
            self.attend = nnx.MultiHeadAttention(2, 16, decode=False, keep_rngs=False, rngs=rngs)
            self.mix, self.read = nnx.Linear(16, 32, rngs=rngs), nnx.Linear(32, 1, rngs=rngs)

        def __call__(self, x: Any) -> Any:
            x = self.embed(x)
            return self.read(nnx.gelu(self.mix(x + self.attend(self.norm(x)))))[..., 0]

    def truth(x: Any) -> Any:
        weights = jax.nn.softmax(3 * x[..., 0], -1)
        return jnp.sum(weights * x[..., 1], -1, keepdims=True) * x[..., 0]

    def loss(model: Any, x: Any, y: Any) -> Any:
        return jnp.mean((model(x) - y) ** 2)

    def error(model: Any) -> Any:
        return loss(model, unseen, truth(unseen)) ** 0.5

    seen, unseen = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (2, 512, 8, 2)))
    return Training(loss, Block(nnx.Rngs(0)), (seen, truth(seen)), error)


HELD_OUT = {make.__name__: make for make in (convolution, attention)}


def classifier() -> Training:
    """The workload `mlp2410`, with its weights given as layers."""
    pixels, labels = digits()
    flat = 0.1 * np.random.default_rng(0).normal(size=2410)
    first, bias, second, last = np.split(flat, [2048, 2080, 2400])

    def loss(params: Any, x: Any, one_hot: Any) -> Any:
        decay = 5e-4 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))
        return decay - jnp.mean(jnp.sum(one_hot * jax.nn.log_softmax(network(params, x)), 1))

    params = [(first.reshape(64, 32), bias), (second.reshape(32, 10), last)]
    data = pixels, np.eye(10)[labels]
    return Training(loss, params, data, lambda params: loss(params, *data))
