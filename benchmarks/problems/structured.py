"""Large problems in which each term reads a few variables.

Two read public data from a folder: the Manhattan pose graph of Olson, Leonard and Teller (2006), as
`manhattan-3500.g2o.gz`, and Ladybug-49 from Bundle Adjustment in the Large (Agarwal, Snavely, Seitz
and Szeliski, 2010), as `ladybug-49-7776.bal.gz`.
"""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.spatial

import jmfrtr


class Structured(NamedTuple):
    fun: Callable[..., Any]  # an objective, or residuals
    x0: np.ndarray
    is_fit: bool = False
    bounds: Any = None
    constraints: Any = ()

    def solve(self, **options: Any) -> jmfrtr.Result:
        solver = jmfrtr.least_squares if self.is_fit else jmfrtr.minimize
        limits = {"bounds": self.bounds, "constraints": self.constraints}
        return solver(self.fun, self.x0, **limits, **options)


def seen_from(a: Any, b: Any) -> Any:
    """Pose b in the frame of pose a. A pose is (x, y, heading)."""
    (dx, dy, turn), cos, sin = (b - a).T, jnp.cos(a[:, 2]), jnp.sin(a[:, 2])
    return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], -1)


def manhattan(folder: Path) -> Structured:
    with gzip.open(folder / "manhattan-3500.g2o.gz", "rt") as file:
        lines = [line.split() for line in file]
    poses, edges = (
        np.array([line[1:] for line in lines if line[:1] == [kind]], float)
        for kind in ("VERTEX_SE2", "EDGE_SE2")
    )
    (i, j), measured = edges[:, :2].T.astype(int), edges[:, 2:5]
    roots = np.linalg.cholesky(edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])

    def residuals(x: Any) -> Any:
        p = x.reshape(-1, 3)
        error = seen_from(measured, seen_from(p[i], p[j]))
        error = error.at[:, 2].set(jnp.arctan2(jnp.sin(error[:, 2]), jnp.cos(error[:, 2])))
        return jnp.append(jnp.sum(roots * error[:, :, None], 1), 100 * (p[0] - poses[0, 1:]))

    return Structured(residuals, poses[:, 1:].ravel(), is_fit=True)


def ladybug(folder: Path) -> Structured:
    with gzip.open(folder / "ladybug-49-7776.bal.gz", "rt") as file:
        numbers = np.array(file.read().split(), float)
    cameras, _, count = numbers[:3].astype(int)
    views = numbers[3 : 3 + 4 * count].reshape(-1, 4)
    which, point = views[:, :2].T.astype(int)

    def residuals(x: Any) -> Any:
        camera, p = x[: 9 * cameras].reshape(-1, 9)[which], x[9 * cameras :].reshape(-1, 3)[point]
        angle = jnp.linalg.norm(camera[:, :3], axis=1, keepdims=True)
        axis = camera[:, :3] / angle
        across = jnp.cross(axis, p)
        p += jnp.sin(angle) * across + (1 - jnp.cos(angle)) * jnp.cross(axis, across)
        p += camera[:, 3:6]
        p = -p[:, :2] / p[:, 2:]
        square = jnp.sum(p * p, 1, keepdims=True)
        distortion = 1 + square * (camera[:, 7:8] + square * camera[:, 8:])
        return (camera[:, 6:7] * distortion * p - views[:, 2:]).ravel()

    return Structured(residuals, numbers[3 + 4 * count :], is_fit=True)


def rubber(length: int = 160, height: int = 20) -> Structured:
    """A neo-Hookean cantilever under its own weight, on triangles whose nodes are in no order."""
    rng = np.random.default_rng(0)
    nodes = np.indices((length, height)).reshape(2, -1).T / (height - 1)
    is_inner = (nodes > 0).all(1) & (nodes < nodes.max(0)).all(1)
    jitter = is_inner[:, None] * rng.uniform(-0.2, 0.2, nodes.shape) / height
    nodes = rng.permutation(nodes + jitter)
    cells, free = scipy.spatial.Delaunay(nodes).simplices, np.flatnonzero(nodes[:, 0] > 0)
    edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    inverse, area = np.linalg.inv(edges), np.abs(np.linalg.det(edges)) / 2

    def f(x: Any) -> Any:
        p = (nodes + jnp.zeros_like(nodes).at[free].set(x.reshape(-1, 2)))[cells]
        strain = jnp.sum(inverse[..., None] * (p[:, None, 1:] - p[:, None, :1]), 2)
        swell = jnp.log(strain[:, 0, 0] * strain[:, 1, 1] - strain[:, 0, 1] * strain[:, 1, 0])
        energy = jnp.sum(strain * strain, (1, 2)) / 2 - 1 - swell + 5 * swell**2
        return area @ (1000 * energy + 1.5 * p[..., 1].mean(1))

    return Structured(f, np.zeros(2 * free.size))


def smoother(steps: int = 20000) -> Structured:
    """A smooth trend and two shared coefficients, through counts: a band with a dense border."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(steps, 2))
    counts = rng.poisson(
        np.exp(1 + np.sin(9 * np.linspace(0, 1, steps)) + covariates @ [0.3, -0.2])
    )

    def f(x: Any) -> Any:
        rate = x[2:] + covariates @ x[:2]
        return jnp.sum(jnp.exp(rate) - counts * rate) + 1e6 * jnp.sum(jnp.diff(x[2:], 2) ** 2)

    return Structured(f, np.zeros(steps + 2))


def obstacle(side: int = 150) -> Structured:
    """A soap film pushed up by a bump."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side + 2)[1:-1]] * 2)
    floor, h = (0.5 - 3 * (u**2 + 2 * (v - 0.2) ** 2)).ravel(), 2 / (side + 1)

    def f(x: Any) -> Any:
        z = jnp.pad(x.reshape(side, side), 1)
        rises = jnp.diff(z, axis=0)[:, :-1] ** 2 + jnp.diff(z, axis=1)[:-1] ** 2
        return jnp.sum(jnp.sqrt(h * h + rises)) * h

    return Structured(f, np.maximum(floor, 0), bounds=(floor, np.full(side**2, np.inf)))


def chain(links: int = 2000) -> Structured:
    """A hanging chain of rigid links, one and a half times as long as its span."""
    t = np.linspace(0, 1, links + 1)[1:-1]

    def lengths(x: Any) -> Any:
        p = jnp.concatenate([jnp.zeros((1, 2)), x.reshape(-1, 2), jnp.array([[1.0, 0]])])
        return jnp.sum(jnp.diff(p, axis=0) ** 2, 1) * (links / 1.5) ** 2

    x0, rigid = np.column_stack([t, -2 * t * (1 - t)]).ravel(), jmfrtr.Constraint(lengths, 1, 1)
    return Structured(lambda x: jnp.mean(x[1::2]), x0, constraints=rigid)


def cartpole(steps: int = 1000) -> Structured:
    """Swing a pole up in two seconds with a limited force, by trapezoidal collocation."""
    goal, h = np.array([1, np.pi, 0, 0]), 2 / (steps - 1)

    def defects(x: Any) -> Any:
        s, force = x.reshape(-1, 5)[:, :4], x[4::5]
        sin, cos = jnp.sin(s[:, 1]), jnp.cos(s[:, 1])
        push = (force + 0.3 * sin * (0.5 * s[:, 3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        rates = jnp.stack([s[:, 2], s[:, 3], push, -(push * cos + 9.81 * sin) / 0.5], 1)
        gaps = jnp.diff(s, axis=0) - h * (rates[1:] + rates[:-1]) / 2
        return jnp.concatenate([s[0], gaps.ravel(), s[-1] - goal])

    most = np.tile([2, np.inf, np.inf, np.inf, 12], steps)
    x0 = np.outer(np.linspace(0, 1, steps), np.append(goal, 0)).ravel()
    limits = {"bounds": (-most, most), "constraints": jmfrtr.Constraint(defects, 0, 0)}
    return Structured(lambda x: h * jnp.sum(x[4::5] ** 2), x0, **limits)


FROM_FILES = {"manhattan": manhattan, "ladybug": ladybug}
GENERATED = {make.__name__: make for make in (rubber, smoother, obstacle, chain, cartpole)}
# The least f that is known, plus 10⁻⁶ of it; for ladybug, 10⁻⁴.
TARGETS = {
    "manhattan": 68.956544,
    "ladybug": 13345.575,
    "rubber": -0.9570822,
    "smoother": -62993.8436,
    "obstacle": 4.264488,
    "chain": -0.3028404,
    "cartpole": 59.195977,
}
