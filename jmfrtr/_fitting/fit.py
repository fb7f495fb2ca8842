"""What `curve_fit` returns."""

import dataclasses
import itertools
import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jmfrtr._fitting.arrays import is_concrete
from jmfrtr._result import Result

FREE, FIXED, ON_BOUND, UNDETERMINED = range(4)
NOTES = ("", "fixed", "on a bound", "not determined by the data")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """A fit, or a batch of fits. A pytree of arrays, which unpacks to `(params, covariance)`.

    It prints as a table, and can be pickled and exported. Unpacking warns if the fit has failed, or
    if its covariance is infinite.

    Attributes:
        params: An array, or a dict if `p0` was one.
        errors: Standard errors, shaped like `params`. Zero for a fixed parameter, infinite for one
            that the data do not determine, and NaN if the fit neither converged nor stalled.
        covariance: In `ravel_pytree` order, which sorts the names of a dict.
        chi2: Twice the loss: the sum of squared residuals over σ², or the deviance of counts.
        dof: The points used, less the parameters, or combinations of them, that they determine.
        result: The solver's `Result`.
    """

    params: Any
    errors: Any
    covariance: Array
    chi2: Array
    dof: Array
    result: Result
    _notes: Array = dataclasses.field(repr=False)  # for each parameter, an index into NOTES
    _labels: tuple[str, ...] = dataclasses.field(repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self.result, Result):  # JAX also fills a pytree with placeholders
            object.__setattr__(self.result, "_labels", self._labels)

    @property
    def success(self) -> Array:
        """Whether the solver converged."""
        return self.result.success

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: int | slice) -> Any:
        return self._pair()[index]

    def _pair(self) -> tuple[Any, Array]:
        # Code written for SciPy counts on an exception or a warning, and never reads the status.
        status, covariance = self.result.status, self.covariance
        if is_concrete(status) and np.any(jax.device_get(status)):
            warnings.warn(f"The fit failed. {self.result.message}", RuntimeWarning, stacklevel=3)
        elif is_concrete(covariance) and not np.isfinite(jax.device_get(covariance)).all():
            # Whoever filters SciPy's warning has imported it.
            category = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", UserWarning)
            warnings.warn(self._why_no_covariance(), category, stacklevel=3)
        return self.params, covariance

    def _why_no_covariance(self) -> str:
        notes = np.reshape(self._notes, (-1, len(self._labels)))
        names = list(itertools.compress(self._labels, np.any(notes == UNDETERMINED, axis=0)))
        if names:
            cause = f"The data do not determine {', '.join(names)}."
        elif np.any(np.asarray(self.dof) <= 0):
            cause = "No degree of freedom is left. Add points, or pass an absolute `sigma`."
        else:
            cause = "The model has no finite slope at the parameters that were found."
        return f"Covariance of the parameters could not be estimated. {cause}"

    def __str__(self) -> str:
        if isinstance(self.chi2, jax.core.Tracer) or np.size(self.chi2) == 0:
            return repr(self)
        is_batch, count = np.ndim(self.chi2) > 0, np.size(self.chi2)
        shown = np.ravel(self.success) if np.any(self.success) else np.ones(count, bool)

        def by_fit(tree: Any) -> np.ndarray:
            return np.hstack([np.reshape(a, (count, -1)) for a in jax.tree.leaves(tree)])[shown]

        def remark(notes: np.ndarray) -> str:
            found = [(NOTES[k], n) for k, n in enumerate(np.bincount(notes)) if k != FREE and n]
            return ", ".join(f"{note} in {n}" if is_batch else note for note, n in found)

        values, errors, chi2, dof = (
            np.median(by_fit(tree), axis=0)
            for tree in (self.params, self.errors, self.chi2, self.dof)
        )
        width = max(map(len, ("parameter", *self._labels)))
        lines = [self.result.message]
        if is_batch:
            lines.append(f"Medians of {shown.sum()} fits:")
        lines.append(f"  {'parameter':{width}} {'value':>15} {'error':>10}")
        rows = zip(self._labels, values, errors, by_fit(self._notes).T, strict=True)
        for label, value, error, notes in rows:
            line = f"  {label:{width}} {_digits(value, error):>15} {error:10.3g}  {remark(notes)}"
            lines.append(line.rstrip())
        return "\n".join([*lines, f"  chi2 {chi2[0]:.6g} on {dof[0]:.9g} degrees of freedom"])


def _digits(value: float, error: float) -> str:
    """Six digits, or as many as it takes to show the error, as for a time stamp."""
    needed = np.log10(abs(value)) - np.log10(error) + 3 if value and 0 < error < np.inf else 0
    most = np.finfo(np.result_type(value)).precision + 1
    return f"{value:.{int(np.clip(np.nan_to_num(needed), 6, most))}g}"


jax.export.register_pytree_node_serialization(
    Fit,
    serialized_name="jmfrtr.Fit",
    serialize_auxdata=lambda static: json.dumps(static).encode(),
    deserialize_auxdata=lambda text: tuple(map(tuple, json.loads(text))),
)
