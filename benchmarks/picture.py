"""Draw the README's picture: many starts, a fit, and a constrained solve."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jmfrtr

GRID = np.stack(np.meshgrid(*[np.linspace(-5, 5, 200)] * 2))


def himmelblau(p):
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


def wave(t, height, rate, frequency):
    return height * jnp.exp(-rate * t) * jnp.cos(frequency * t)


def draw_basins(ax):
    ends = jmfrtr.multistart(himmelblau, GRID.reshape(2, -1).T).runs.x
    basins = np.reshape((ends > 0) @ np.array([1, 2]), GRID.shape[1:])
    ax.pcolormesh(*GRID, basins, cmap="Pastel1", vmin=0, vmax=9)
    ax.contour(*GRID, np.log1p(himmelblau(GRID)), 12, colors="0.3", linewidths=0.5)


def draw_fit(ax):
    t = np.linspace(0, 5, 60)
    y = wave(t, 2, 0.5, 4) + 0.2 * np.random.default_rng(0).normal(size=t.size)
    fit, fine = jmfrtr.curve_fit(wave, t, y, [1, 1, 3.5]), np.linspace(0, 5, 300)
    ax.plot(t, y, ".", color="0.4")
    ax.plot(fine, wave(fine, *fit.params))


def draw_constrained(ax):
    def solve(radius):
        disc = jmfrtr.Constraint(lambda p: p @ p, upper=radius**2)
        return jmfrtr.minimize(himmelblau, jnp.array([-1.0, 1.0]), constraints=disc).x

    radii = np.array([1.5, 2.5, 3.5])
    points, motions = jax.vmap(lambda r: jax.jvp(solve, (r,), (1.0,)))(radii)
    ax.contour(*GRID, np.log1p(himmelblau(GRID)), 12, colors="0.6", linewidths=0.5)
    ax.contour(*GRID, np.hypot(*GRID), radii, colors="tab:blue")
    ax.quiver(*points.T, *motions.T, color="tab:red", scale_units="xy", scale=1.3, zorder=3)
    ax.plot(*points.T, "ko", zorder=4)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figure = Figure((10, 3.5), layout="constrained")
    panels = {
        "40,000 starts, by where they end": draw_basins,
        "A fit": draw_fit,
        "Minimizers within a disc,\nand their derivatives by its radius": draw_constrained,
    }
    for ax, (title, draw) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        draw(ax)
        ax.set(title=title, xticks=[], yticks=[], box_aspect=1)
    figure.savefig("docs/figures/overview.png", dpi=90)
