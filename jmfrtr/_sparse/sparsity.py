"""What is kept of an analysis, and the matrices that it gives from a few products."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jmfrtr._algebra.twofold import exactly
from jmfrtr._jaxprs import Dense
from jmfrtr._plumbing.vectors import LinearMap, epsilon, largest, pseudo_random
from jmfrtr._sparse import colouring, factors
from jmfrtr._sparse.schedule import MAX_BYTES, Schedule, analyse, pairs_within

HESSIAN, JACOBIAN, KKT = "Hessian", "Jacobian", "KKT matrix"


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


class Structure(NamedTuple):
    rows: Any  # of the entries: one triangle of a symmetric matrix, or all of a Jacobian
    columns: Any
    colours: Any
    sources: Any  # of the entries, in the flat table of the coloured products
    is_formed: Any  # which rows; the longest of a Jacobian are not
    pairs: Any  # of entries of J, whose products are the terms of JᵀJ; otherwise None
    places: Any  # of the entries, or of those terms, in the store of the factorization
    schedule: Schedule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Sparsity:
    """The structure of a problem, as `find_sparsity` gives it. A pytree of arrays.

    Attributes:
        entries: How many the matrix has.
        colours: The products that it takes to form them.
        factor_entries: How many its factor has.
    """

    _structure: Structure | None
    matrix: str = _static()
    shape: tuple[int, int] = _static()
    variables: int = _static()  # the columns, less those of multipliers
    of_variables: int = _static(0)  # the entries in the structure that come before those of J
    colours: int = _static(0)
    entries: int = _static(0)
    factor_entries: int = _static(0)
    is_proved: bool = _static(False)  # it was found for this very call, and so misses nothing

    @property
    def is_dense(self) -> bool:
        """Whether there is no structure that pays."""
        return self._structure is None

    @property
    def structure(self) -> Structure:
        assert self._structure is not None
        return self._structure

    def pattern(self) -> Any:
        """The entries that are formed, as a Boolean `scipy.sparse` array."""
        if self.is_dense:
            raise ValueError("The problem is dense, so it has no pattern.")
        where = np.asarray(self.structure.rows), np.asarray(self.structure.columns)
        found = sparse.csr_array((np.ones(where[0].size, bool), where), self.shape)
        return found if self.matrix == JACOBIAN else found + found.T

    def __repr__(self) -> str:
        name = f"{self.shape[0]}×{self.shape[1]} {self.matrix}"
        if self.is_dense:
            return f"Sparsity: the {name} is dense, or its factor would be too large"
        return (
            f"Sparsity: the {name} has {self.entries} entries, {self.colours} colours "
            f"and {self.factor_entries} entries in the factor"
        )


def analysed(pattern: Any, dense: Sparsity, patience: float = 1.0) -> Sparsity:
    """Raises `Dense` if there would be too many colours, or too much fill."""
    count, pairs = pattern.nnz, None
    if dense.matrix == JACOBIAN:
        found = colouring.of_jacobian(pattern)
        lengths = np.bincount(found.rows, minlength=pattern.shape[0])
        if 16 * (lengths @ lengths) > MAX_BYTES:
            raise Dense
        pairs = pairs_within(np.append(0, np.cumsum(lengths)))
        kept = sparse.csr_array((np.ones(found.rows.size, bool), found[:2]), pattern.shape)
        analysis = analyse(kept.T @ kept, dense.variables, patience)
        places = analysis.places(found.columns[pairs[0]], found.columns[pairs[1]])
    else:
        pattern = sparse.csr_array(pattern + pattern.T)
        found, analysis = (
            colouring.of_symmetric(pattern),
            analyse(pattern, dense.variables, patience),
        )
        order = np.argsort(np.maximum(*found[:2]) >= dense.variables, kind="stable")
        found = found._replace(
            **{k: getattr(found, k)[order] for k in ("rows", "columns", "sources")}
        )
        places = analysis.places(found.rows, found.columns)
    structure = Structure(*found, pairs, places, analysis.schedule)
    with jax.ensure_compile_time_eval():
        structure = jax.device_put(
            jax.tree.map(lambda a: a if a.dtype == bool else a.astype(np.int32), structure)
        )
    return dataclasses.replace(
        dense,
        _structure=structure,
        of_variables=int(np.sum(np.maximum(*found[:2]) < dense.variables)),
        colours=int(found.colours.max()) + 1,
        entries=count,
        factor_entries=analysis.entries,
    )


def entries_of(sparsity: Sparsity, product: LinearMap, like: Array) -> Array:
    """One that is not finite counts as zero."""
    structure = sparsity.structure

    def coloured(colour: Array) -> Array:
        return product((structure.colours == colour).astype(like.dtype)).astype(like.dtype)

    table = lax.map(coloured, jnp.arange(sparsity.colours, dtype=jnp.int32))
    entries = table.ravel()[structure.sources]
    return jnp.where(jnp.isfinite(entries), entries, 0)


def summed_by(indices: Array, terms: Array, size: int) -> Array:
    return jnp.zeros(size, terms.dtype).at[indices].add(terms, mode="promise_in_bounds")


def times(sparsity: Sparsity, entries: Array, v: Array) -> Array:
    (rows, columns), size = sparsity.structure[:2], sparsity.shape[0]
    image = summed_by(rows, entries * v[columns], size)
    if sparsity.matrix == JACOBIAN:
        return image
    return image + summed_by(columns, jnp.where(rows == columns, 0, entries * v[rows]), size)


def formed(sparsity: Sparsity, linear: LinearMap, scale: Array) -> tuple[Array, Array]:
    """The entries, and whether none is missing. `linear` multiplies by the matrix, or by J.

    Each row is checked against its own terms, with the variables as large as their `scale`.
    """
    entries, z = entries_of(sparsity, linear, scale), scale * pseudo_random(scale)
    error = times(sparsity, entries, z) - linear(z).astype(z.dtype)
    error = jnp.where(sparsity.structure.is_formed & jnp.isfinite(error), error, 0)
    terms = times(sparsity, jnp.abs(entries), jnp.abs(z))
    # The entries of a row may all have cancelled, which is no reason to doubt a proved pattern.
    terms += epsilon(z) ** 0.25 * largest(terms) * float(sparsity.is_proved)
    return entries, jnp.all(jnp.abs(error) <= epsilon(z) ** 0.5 * terms)


def diagonal_of(sparsity: Sparsity, entries: Array) -> Array:
    """That of the symmetric matrix, or of JᵀJ."""
    rows, columns = sparsity.structure[:2]
    terms = entries**2 if sparsity.matrix == JACOBIAN else jnp.where(rows == columns, entries, 0)
    return summed_by(columns, terms, sparsity.shape[1])


def factorize(sparsity: Sparsity, entries: Array, scale: Array, shift: Array) -> factors.Factors:
    """Of diag(scale)·A·diag(scale) + diag(shift), where A is the symmetric matrix or JᵀJ."""
    rows, columns, *_, pairs, places, schedule = sparsity.structure
    entries *= scale[columns]
    terms = entries * scale[rows] if pairs is None else entries[pairs[0]] * entries[pairs[1]]
    return factors.factorize(schedule, places, terms, shift)


def factorize_twofold(sparsity: Sparsity, entries: Array, shift: Array) -> factors.Factors:
    """Of JᵀJ + diag(shift), in twice the precision. No column of J may be longer than 1."""
    *_, pairs, places, schedule = sparsity.structure
    terms = exactly(entries[pairs[0]]) * exactly(entries[pairs[1]])
    return factors.factorize(schedule, places, terms, shift)


def solve(sparsity: Sparsity, found: factors.Factors, right: Array) -> Array:
    return factors.solve(sparsity.structure.schedule, found, right)
