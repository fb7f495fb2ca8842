"""Draw the README's picture of the three uses, and the manual's of a search."""

import json

import jax
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

import jmfrtr
from benchmarks import RESULTS
from benchmarks.problems.landscapes import LANDSCAPES
from benchmarks.problems.programs import swinging_rope


def draw_rope(ax):
    swing, start = swinging_rope(lambda *call: jmfrtr.minimize(*call, method=jmfrtr.LIGHT).x)
    path = swing(start)[1][::10]
    for share, places in zip(np.linspace(0, 0.9, len(path)), path, strict=True):
        ax.plot(
            *np.pad(places, ((1, 0), (0, 0))).T, ".-", ms=3, lw=1, c=colormaps["viridis"](share)
        )
    ax.set(aspect="equal", adjustable="datalim", xticks=[], yticks=[])


def draw_cluster(ax, best):
    atoms = np.reshape(best.x, (-1, 3))
    for pair in np.argwhere(np.triu(np.linalg.norm(atoms[:, None] - atoms, axis=2) < 1.3, 1)):
        ax.plot(*atoms[pair].T, color="0.6", linewidth=1)
    ax.scatter(*atoms.T, s=110)
    ax.set_box_aspect(np.ptp(atoms, axis=0), zoom=1.3)
    ax.set_axis_off()


def draw_training(ax):
    rows = pd.read_csv(RESULTS / "training.csv").set_index(["problem", "solver"]).curve["helmholtz"]
    for solver in ("jmfrtr", "Adam 0.01", "optax.lbfgs"):
        curve = json.loads(rows[solver])
        ax.semilogy(list(map(float, curve)), curve.values(), label=solver.split()[0])
    ax.set(xlabel="seconds on one core", ylabel="error")
    ax.legend()


def main():
    jax.config.update("jax_enable_x64", True)
    f, lower, upper, *_ = LANDSCAPES["lj26"]()
    search = jax.jit(lambda rounds: jmfrtr.global_search(f, (lower, upper), rounds=rounds).best)
    ends = {rounds: search(rounds) for rounds in (1, 5, 200)}

    figure = Figure((9, 3), layout="constrained")
    for k, (rounds, best) in enumerate(ends.items(), 1):
        title = f"round {rounds}: energy {best.fun:.3f}"
        draw_cluster(figure.add_subplot(1, 3, k, projection="3d", title=title), best)
    figure.savefig("docs/figures/cluster.png", dpi=90)

    figure = Figure((10, 3.3), layout="constrained")
    draw_rope(figure.add_subplot(131, title="Inside a program:\neach step of a rope is a solve"))
    title = "The global minimum:\nthe best shape for 26 atoms"
    draw_cluster(figure.add_subplot(132, projection="3d", title=title), ends[200])
    draw_training(figure.add_subplot(133, title="Training a model:\na network that solves a PDE"))
    figure.savefig("docs/figures/overview.png", dpi=90)


if __name__ == "__main__":
    main()
