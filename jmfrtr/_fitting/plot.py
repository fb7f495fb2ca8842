"""`plot_fit`: a picture of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jmfrtr._fitting.arrays import is_array
from jmfrtr._fitting.covariance import jacobian_columns
from jmfrtr._fitting.data import Data, on_device, point_errors, read_data
from jmfrtr._fitting.fit import Fit
from jmfrtr._fitting.misfit import for_every_point, model_values
from jmfrtr._jaxprs import dropping, guarded


def plot_fit(fit: Fit, model: Callable[..., Any], xdata: Any, ydata: Any, sigma: Any = None) -> Any:
    """Draw the data, the curve with a band of one standard error, and the residuals below.

    With several predictors, the points are drawn in their order. An image is drawn beside its fit
    and its residuals. There is no band if an error is not finite. It needs the `plot` extra, and is
    not for use under `jit`.

    Args:
        fit: One fit from `curve_fit`.
        model: As given to `curve_fit`, and so are `xdata` and `ydata`.
        sigma: Gives the points error bars, and is the unit of the residuals.

    Returns:
        The axes of a new figure: two, or three for an image.

    Examples:
        >>> def line(x, slope, offset):
        ...     return slope * x + offset
        >>> x, y = [0, 1, 2, 3], [1.1, 2.9, 4.9, 7.1]
        >>> fit = jmfrtr.curve_fit(line, x, y)
        >>> above, below = jmfrtr.plot_fit(fit, line, x, y)
    """
    if not isinstance(fit, Fit):
        raise TypeError("`fit` must be all that `curve_fit` returned, and not a part of it.")
    if isinstance(fit.chi2, jax.core.Tracer):
        raise TypeError("`plot_fit` cannot be traced. Return the fit, and draw it outside.")
    if np.ndim(fit.chi2):
        raise ValueError("`fit` is a batch. Pick one with jax.tree.map(lambda a: a[i], fit).")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`plot_fit` needs matplotlib: pip install matplotlib") from error

    has_aux = fit.result.aux is not None
    points = for_every_point(ydata, xdata, model, fit.params, has_aux)
    data = read_data(xdata, points, sigma, "omit")
    flat, unravel = ravel_pytree(fit.params)

    def curve(x: Any, count: int, p: Array = flat) -> Array:
        values = model_values(model, on_device(x), unravel(p), has_aux)[0]
        return jnp.broadcast_to(values.ravel(), (count,))

    sigma = None if sigma is None else point_errors(data)
    y, fitted = data.y.ravel(), np.asarray(curve(data.x, data.y.size))
    residuals = (y - fitted) / (1 if sigma is None else sigma)
    label = "residual" if sigma is None else "residual / σ"
    if data.y.ndim == 2 and min(data.y.shape) > 1:
        axes = pyplot.subplots(1, 3, figsize=(10, 3), layout="constrained")[1]
        _draw_images(axes, data.y, fitted, residuals, label)
        return axes

    is_line = is_array(data.x) and data.x.shape == data.y.shape
    places = data.x.ravel() if is_line else np.arange(y.size)
    x, along = _finer(curve, data, fitted) if is_line else (data.x, places)
    order = np.argsort(along)
    values = np.asarray(curve(x, along.size))[order]
    axes = pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    axes[0].errorbar(places, y, sigma, fmt=".", color="0.25", elinewidth=0.6, label="data")
    axes[0].plot(along[order], values, color="tab:red", zorder=3, label="fit")
    covariance = np.asarray(fit.covariance)
    if np.isfinite(covariance).all():
        smooth = guarded(lambda p: curve(x, along.size, p), dropping)
        slopes = np.asarray(jacobian_columns(smooth, flat))[:, order]
        band = np.sqrt(np.abs(np.sum(slopes * (covariance @ slopes), axis=0)))
        style = {"color": "tab:red", "alpha": 0.25, "linewidth": 0, "label": "± standard error"}
        axes[0].fill_between(along[order], values - band, values + band, **style)
    axes[0].set(ylabel=getattr(ydata, "name", None) or "y")
    axes[0].legend()
    axes[1].axhline(0, color="tab:red", linewidth=1)
    axes[1].plot(places, residuals, ".", color="0.25")
    axes[1].set(xlabel=(getattr(xdata, "name", None) or "x") if is_line else "point", ylabel=label)
    return axes


def _finer(curve: Callable[..., Array], data: Data, fitted: np.ndarray) -> tuple[Any, np.ndarray]:
    """An x with points between the data's, if the model takes each point alone; and that x flat."""
    x = data.x.ravel()
    fine = np.concatenate([x, np.linspace(np.nanmin(x), np.nanmax(x), 500)])
    try:
        same = np.allclose(curve(fine, fine.size)[: x.size], fitted, 1e-4, 0, equal_nan=True)
    except (TypeError, ValueError, IndexError):  # the model holds an array of the data's length
        same = False
    return (fine, fine) if same else (data.x, x)


def _draw_images(
    axes: Any, image: np.ndarray, fitted: np.ndarray, residuals: np.ndarray, label: str
) -> None:
    shared = {"vmin": np.nanmin(image), "vmax": np.nanmax(image)}
    most = np.nanmax(np.abs(residuals))
    signed = {"vmin": -most, "vmax": most, "cmap": "RdBu_r"}
    panels = ("data", image, shared), ("fit", fitted, shared), (label, residuals, signed)
    for ax, (title, values, style) in zip(axes, panels, strict=True):
        ax.figure.colorbar(ax.imshow(values.reshape(image.shape), aspect="auto", **style), ax=ax)
        ax.set(title=title)
