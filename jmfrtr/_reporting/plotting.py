"""`plot_history`: a picture of a run."""

from typing import Any

import jax
import numpy as np

from jmfrtr._result import Result


def plot_history(result: Result, ax: Any = None, *, eta: float = 0.1) -> Any:
    """Draw the value, gradient norm, radius and any violation of each iteration on one log axis.

    Rejected steps are marked, and so are steps that only the filter accepted.

    Args:
        result: Of one run with `history=`.
        ax: The matplotlib axes to draw on, or None for a new figure.
        eta: The method's `eta`. An accepted step with a lower ratio is the filter's.

    Returns:
        The axes.

    Example:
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
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("`plot_history` needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(layout="constrained")[1]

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
