"""Train models for a few seconds in float32, beside Adam, Muon and L-BFGS."""

import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.experimental import io_callback

import jmfrtr
from benchmarks import runner
from benchmarks.problems.models import HELD_OUT, MODELS, Training, classifier

SECONDS, LONGER = 8.0, 20.0
BATCH, MOST_UNBATCHED = 256, 1024  # samples, for the peers that have a learning rate
POINTS = 16  # on a learning curve


class Curve:
    """Keeps the parameters at even times. The last ones that came within the time count."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.start = seconds, time.perf_counter()
        self.kept: dict[int, Any] = {}

    @property
    def share(self) -> float:
        return (time.perf_counter() - self.start) / self.seconds

    def note(self, params: Any) -> np.bool_:
        """Whether the time is up."""
        if (share := self.share) < 1:
            self.kept[int(share * POINTS)] = params
        return np.bool_(share >= 1)


def by_jmfrtr(task: Training, seconds: float, as_residuals: bool = False) -> Curve:
    leaves, structure = jax.tree.flatten(task.params)

    def note(leaves: Any) -> np.bool_:
        return curve.note(jax.tree.unflatten(structure, map(np.array, leaves)))

    def stops(params: Any, _: Any) -> Any:
        return io_callback(note, jax.ShapeDtypeStruct((), bool), jax.tree.leaves(params))

    def train(leaves: Any) -> Any:
        params, options = (
            jax.tree.unflatten(structure, leaves),
            {"maxfev": 10**9, "callback": stops},
        )
        if as_residuals:
            return jmfrtr.least_squares(task.residual, params, task.data, in_axes=0, **options).nit
        return jmfrtr.minimize(task.loss, params, task.data, **options).nit

    program = jax.jit(train).lower(leaves).compile()
    curve = Curve(seconds)
    jax.block_until_ready(program(leaves))
    return curve


def _in_turns(step: Callable[..., Any], carry: Any, length: int, seconds: float) -> Curve:
    """`step(carry, share of the time)`, in compiled turns of this length."""
    turn = jax.jit(
        lambda carry, share: jax.lax.fori_loop(0, length, lambda _, c: step(c, share), carry)
    )
    jax.block_until_ready(turn(turn(carry, 0.0), 0.0))
    curve = Curve(seconds)
    while not curve.note(carry[0]):
        carry = jax.block_until_ready(turn(carry, curve.share))
    return curve


def by_rate(tx: optax.GradientTransformation, task: Training, seconds: float) -> Curve:
    """The rate falls to zero along a cosine in the time."""
    count = len(task.data[0])

    def step(carry: Any, share: Any) -> Any:
        params, state, key = carry
        data = task.data
        if count > MOST_UNBATCHED:
            key, own = jax.random.split(key)
            chosen = jax.random.randint(own, (BATCH,), 0, count)
            data = tuple(array[chosen] for array in data)
        updates, state = tx.update(jax.grad(task.loss)(params, *data), state, params)
        return optax.tree.add_scale(params, 0.5 + 0.5 * jnp.cos(np.pi * share), updates), state, key

    return _in_turns(step, (task.params, tx.init(task.params), jax.random.key(0)), 10, seconds)


def by_lbfgs(task: Training, seconds: float) -> Curve:
    leaves, structure = jax.tree.flatten(task.params)
    lbfgs = optax.lbfgs()

    # As a list, since optax looks for the names `value` and `grad` within a model too.
    def loss(leaves: Any) -> Any:
        return task.loss(jax.tree.unflatten(structure, leaves), *task.data)

    def step(carry: Any, _: Any) -> Any:
        leaves, state = jax.tree.leaves(carry[0]), carry[1]
        value, grad = optax.value_and_grad_from_state(loss)(leaves, state=state)
        updates, state = lbfgs.update(grad, state, leaves, value=value, grad=grad, value_fn=loss)
        return jax.tree.unflatten(structure, optax.apply_updates(leaves, updates)), state

    return _in_turns(step, (task.params, lbfgs.init(leaves)), 2, seconds)


PEERS = {
    "Adam 0.002": functools.partial(by_rate, optax.adam(0.002)),
    "Adam 0.01": functools.partial(by_rate, optax.adam(0.01)),
    "optax.lbfgs": by_lbfgs,
}
SOLVERS = {"jmfrtr": by_jmfrtr} | PEERS
SOLVERS["Muon 0.01"] = functools.partial(by_rate, optax.contrib.muon(0.01))
SOLVERS["jmfrtr, in_axes"] = functools.partial(by_jmfrtr, as_residuals=True)
TASKS = dict.fromkeys(MODELS, ("jmfrtr", *PEERS, "Muon 0.01"))
TASKS |= dict.fromkeys(HELD_OUT, ("jmfrtr", *PEERS))
TASKS["helmholtz"] += ("jmfrtr, in_axes",)
TASKS |= {"surrogate, longer": ("jmfrtr", "Adam 0.002", "Adam 0.01"), "classifier": ("jmfrtr",)}


def evaluations_to_gtol() -> runner.Row:
    with jax.enable_x64(True):
        task = classifier()
        result = jmfrtr.minimize(task.loss, task.params, task.data, gtol=1e-5)
    status = "done" if result.success else "unsolved"
    return {"status": status, "evaluations": int(result.nfev) + int(result.nhev)}


def measure(name: str, solver: str) -> runner.Row:
    if name == "classifier":
        return evaluations_to_gtol()
    task = (MODELS | HELD_OUT)[name.removesuffix(", longer")]()
    params, data = jax.tree.map(jnp.asarray, (task.params, task.data))
    seconds = LONGER if name.endswith("longer") else SECONDS
    curve, error = (
        SOLVERS[solver](task._replace(params=params, data=data), seconds),
        jax.jit(task.error),
    )
    errors = {(k + 1) * seconds / POINTS: float(f"{error(p):.3g}") for k, p in curve.kept.items()}
    return {"status": "done", "error": errors[max(errors)], "curve": json.dumps(errors)}


def report(table: pd.DataFrame) -> None:
    errors = table.pivot(index="problem", columns="solver", values="error").dropna(how="all")
    errors["ratio"] = errors.jmfrtr / errors.filter(PEERS).min(axis=1)
    print(errors.to_markdown(floatfmt=".2g"))
    print(f"geometric mean: {np.exp(np.log(errors.ratio.filter(MODELS)).mean()):.2g}")
    print(f"evaluations of the classifier: {table.evaluations.max():.0f}")


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 3, figsize=(10, 5.5), layout="constrained", sharex=True)
    for ax, name in zip(axes.flat, MODELS | HELD_OUT, strict=True):
        for row in table[
            (table.problem == name) & (table.solver != "jmfrtr, in_axes")
        ].itertuples():
            curve, colour = json.loads(row.curve), f"C{list(SOLVERS).index(row.solver)}"
            width = 2.5 if row.solver == "jmfrtr" else 1.2
            ax.semilogy(list(map(float, curve)), curve.values(), colour, lw=width, label=row.solver)
        ax.set_title(name)
    figure.supxlabel("seconds")
    figure.supylabel("error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = runner.arguments(__doc__, "training.csv")
    parser.add_argument("--figure", type=Path, help="draw the learning curves into this file")
    options, columns = parser.parse_args(), ["error", "evaluations", "curve"]
    table = runner.run(measure, TASKS, columns, options, x64=False, timeout=300)
    report(table)
    if options.figure:
        draw(table, options.figure)
