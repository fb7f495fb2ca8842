"""Pictures of a run, and of where many runs ended."""

from typing import Any

import jax
import numpy as np

from jmfrtr._result import Result


def plot_history(result: Result, ax: Any = None, *, eta: float = 0.1) -> Any:
    """Draw the value, gradient norm, radius and any violation of each iteration on one log axis.

    Rejected steps are marked, and so are steps that only the filter accepted. Like the other plots,
    it needs the `plot` extra.

    Args:
        result: Of one run with `history=`.
        ax: The matplotlib axes to draw on, or None for a new figure.
        eta: The method's `eta`. An accepted step with a lower ratio is the filter's.

    Returns:
        The axes.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2), history=20)
        >>> jmfrtr.plot_history(result).get_xlabel()
        'iteration'
    """
    if result.history is None:
        raise ValueError("`result` has no history. Run with, for instance, `history=100`.")
    if np.ndim(result.nit):
        raise ValueError(
            "`result` is a batch. Pick one run with jax.tree.map(lambda a: a[i], result)."
        )
    ax = _axes(ax, "plot_history")
    history = jax.tree.map(lambda rows: np.asarray(rows)[: int(result.nit)], result.history)
    iteration = np.arange(1, len(history.fun) + 1)
    value, label = history.fun, "value"
    if np.any(value < 0):
        value, label = value - min(value.min(), float(result.fun)), "value above the lowest"
    curves = {label: value, "gradient norm": history.grad_norm, "radius": history.radius}
    if result.violation is not None:
        curves["violation"] = history.violation
    for label, curve in curves.items():
        ax.plot(iteration, np.where(curve > 0, curve, np.nan), ".-", markersize=4, label=label)
    by_filter = history.accepted & ~history.nonconvex & (history.ratio < eta)
    for label, marked, style in (
        ("rejected", ~history.accepted, {"marker": "x", "color": "tab:red"}),
        ("accepted by the filter", by_filter, {"facecolors": "none", "edgecolors": "black"}),
    ):
        ax.scatter(
            iteration[marked], history.grad_norm[marked], s=60, zorder=3, label=label, **style
        )
    ax.set(xlabel="iteration", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def plot_minima(result: Any, ax: Any = None) -> Any:
    """Draw the final values of many runs, sorted. Each level stretch is a minimum.

    Args:
        result: Of `multistart`, or of `global_search`, which keeps only the lowest minima.
        ax: The matplotlib axes to draw on, or None for a new figure.

    Returns:
        The axes.

    Examples:
        >>> many = jmfrtr.multistart(lambda x: x**2 / 9 - jnp.cos(2 * x), jnp.arange(-6.0, 7))
        >>> jmfrtr.plot_minima(many).get_ylabel()
        'final value'
    """
    if not hasattr(result, "minima"):
        kind = type(result).__name__
        raise TypeError(f"`result` must come from `multistart` or `global_search`; got a {kind}.")
    if np.ndim(result.best.status):
        raise ValueError("`result` is a batch. Pick one with jax.tree.map(lambda a: a[i], result).")
    if hasattr(result, "runs"):
        values, success = jax.device_get((result.runs.fun, result.runs.success))
        order = np.argsort(values)[: np.sum(~np.isnan(values))]
        values, success = values[order], success[order]
    else:
        values = np.repeat(*jax.device_get((result.minima.fun, result.minima.count)))
        success = np.ones(values.size, bool)
    ax, ranks = _axes(ax, "plot_minima"), np.arange(1, values.size + 1)
    ax.plot(ranks[success], values[success], ".", label="at a minimizer")
    if not success.all():
        ax.plot(ranks[~success], values[~success], "x", color="tab:red", label="no success")
        ax.legend()
    ax.set(xlabel="runs, lowest first", ylabel="final value")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def _axes(ax: Any, name: str) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"`{name}` needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]
