"""What SciPy's `curve_fit` returns with `full_output=True`."""

from typing import Any

import jax
import numpy as np

from jmfrtr._fitting.covariance import jacobian_columns
from jmfrtr._fitting.fit import Fit
from jmfrtr._fitting.misfit import Misfit, residuals
from jmfrtr._jaxprs import dropping, guarded
from jmfrtr._result import Status
from jmfrtr._tracing.variables import Layout

_CODES = {Status.CONVERGED: 1, Status.MAXITER: 5}  # MINPACK's; any other failure is 0


def details(fit: Fit, misfit: Misfit) -> tuple[dict[str, Any], str, int]:
    """SciPy's `infodict`, `mesg` and `ier`."""
    if isinstance(fit.chi2, jax.core.Tracer):
        raise TypeError(
            "`full_output=True` returns text, which a traced function cannot make. Leave it out, "
            "and read `fit.result`."
        )
    layout = Layout(fit.params)
    flat = guarded(lambda x: residuals(layout.unflatten(x), misfit)[0], dropping)
    x = layout.flatten(fit.params)
    kept = slice(None) if misfit.data.keep is None else np.asarray(misfit.data.keep)
    r, columns = np.array(flat(x))[kept], np.array(jacobian_columns(flat, x))[:, kept]
    order = _pivots(columns)
    q, triangle = np.linalg.qr(columns[order].T)
    factor = np.zeros_like(columns)
    factor[:, : len(triangle)] = triangle.T
    info = {"fvec": r, "nfev": int(fit.result.nfev), "fjac": factor, "ipvt": order, "qtf": r @ q}
    return info, fit.result.message, _CODES.get(Status(int(fit.result.status)), 0)


def _pivots(columns: np.ndarray) -> np.ndarray:
    """The order in which each column is the farthest from the span of those before it."""
    order: list[int] = []
    for _ in range(len(columns)):
        squares = np.sum(columns**2, axis=1)
        squares[order] = -1
        order.append(k := int(np.argmax(squares)))
        if squares[k] > 0:
            columns = columns - np.outer(columns @ columns[k] / squares[k], columns[k])
    return np.array(order)
