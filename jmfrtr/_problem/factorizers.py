"""The matrices that a step may factorize: a sparse one, or the dense one of a fit to samples."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jmfrtr._algebra.products import matmul
from jmfrtr._algebra.searches import first_shift_that_serves
from jmfrtr._plumbing.sharding import may_be_sharded
from jmfrtr._plumbing.vectors import LinearMap, epsilon, largest, nonzero
from jmfrtr._problem.models import Model
from jmfrtr._sparse import sparsity as matrices
from jmfrtr._sparse.factors import no_factors
from jmfrtr._sparse.sparsity import JACOBIAN, Sparsity

MAX_BYTES = 2**31  # for the matrices of a fit to samples
PIECE = 2**24  # entries of J that are formed at once, where it is not kept
BLOCKS = 4  # of rows in a Gram matrix
GUARD = 16  # in units of ε and of the diagonal: the shift that lets a singular matrix through
FIRST_SHIFT, SHIFT_GROWTH = 1e-3, 10.0
MULTIPLICATION_TIME = 0.008  # ns for each byte of precision, in a large matrix product


class Formed(NamedTuple):
    entries: Any
    is_faithful: Array  # none is missing
    diagonal: Array | None  # if the variables of a fit should take their units from it


class Factorizer(Protocol):
    """Of M = S·B·S + shift·I, where S is the diagonal `scale`, which is 0 for a held variable."""

    @property
    def nanoseconds(self) -> float:
        """A rough time for all but the products, on a CPU."""

    @property
    def products(self) -> int:
        """Those that forming B takes."""

    def blank(self, x: Array) -> tuple[Any, Any]:
        """Entries and factors, for their types."""

    def form(self, model: Model, x: Array, scale: Array) -> Formed: ...

    def attempt(self, entries: Any, scale: Array, shift: Array, guard: Array) -> tuple[Any, Array]:
        """The factors, and whether M is definite. `guard` is a share of the diagonal to add."""

    def solve(self, entries: Any, factors: Any, scale: Array, right: Array) -> Array: ...

    def product(self, entries: Any) -> LinearMap | None:
        """v ↦ S·B·Sv, if the entries give it faster than autodiff does, and surely."""


@dataclasses.dataclass(frozen=True)
class SparseFactorizer:
    sparsity: Sparsity

    @property
    def nanoseconds(self) -> float:
        return (
            self.sparsity.structure.schedule.nanoseconds + 3 * self.sparsity.structure.places.size
        )

    @property
    def products(self) -> int:
        return self.sparsity.colours + 1

    def blank(self, x: Array) -> tuple[Any, Any]:
        structure = self.sparsity.structure
        return jnp.zeros(structure.rows.size, x.dtype), no_factors(structure.schedule, x.dtype)

    def form(self, model: Model, x: Array, scale: Array) -> Formed:
        linear = model.push if self.sparsity.matrix == JACOBIAN else None
        entries, is_faithful = matrices.formed(self.sparsity, linear or model.product, scale)
        return Formed(entries, is_faithful, jnp.abs(matrices.diagonal_of(self.sparsity, entries)))

    def attempt(self, entries: Any, scale: Array, shift: Array, guard: Array) -> tuple[Any, Array]:
        diagonal = jnp.abs(matrices.diagonal_of(self.sparsity, entries)) * scale**2
        shifts = shift + guard * jnp.where(diagonal > 0, diagonal, nonzero(largest(diagonal)))
        factors = matrices.factorize(self.sparsity, entries, scale, shifts)
        return factors, jnp.all(factors.pivots > 0)

    def solve(self, entries: Any, factors: Any, scale: Array, right: Array) -> Array:
        return matrices.solve(self.sparsity, factors, right)

    def product(self, entries: Any) -> None:
        return None


class _Gram(NamedTuple):
    matrix: Array  # the lower triangle of the smaller of JJᵀ and JᵀJ
    jacobian: Array | None  # if that is JJᵀ


@dataclasses.dataclass(frozen=True)
class GramFactorizer:
    rows_of: Callable[[Array, list[Array]], Array]  # those of J, for one sample
    arrays: list[Array]
    shape: tuple[int, int]  # of J
    itemsize: int
    products = 0

    @property
    def is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @property
    def fits(self) -> bool:
        size = min(self.shape)
        entries = 5 * size**2 + 3 * (size * self.shape[1] if self.is_wide else PIECE)
        return entries * self.itemsize <= MAX_BYTES

    @property
    def nanoseconds(self) -> float:
        short, long = sorted(self.shape)
        return MULTIPLICATION_TIME * self.itemsize * short**2 * (long / 2 + short / 3)

    def blank(self, x: Array) -> tuple[Any, Any]:
        square = jnp.zeros((min(self.shape),) * 2, x.dtype)
        jacobian = jnp.zeros(self.shape, x.dtype) if self.is_wide else None
        return _Gram(square, jacobian), (square, jnp.ones((), x.dtype))

    def form(self, model: Model, x: Array, scale: Array) -> Formed:
        def jacobian(arrays: list[Array]) -> Array:
            rows = jax.vmap(functools.partial(self.rows_of, x))(arrays).reshape(-1, x.size)
            return jnp.where(jnp.isfinite(rows), rows, 0) * scale[None]

        if self.is_wide:
            rows = jacobian(self.arrays)
            return Formed(_Gram(_lower_gram(rows), rows), jnp.bool_(True), None)
        # A piece takes every k-th sample, so that it lies on all the devices of a mesh.
        count = len(self.arrays[0])
        pieces = min(-(-operator.mul(*self.shape) // PIECE), count)
        length = count // pieces
        even = [a[: length * pieces].reshape(length, pieces, *a.shape[1:]) for a in self.arrays]

        def add_piece(k: Array, total: Array) -> Array:
            return total + _lower_gram(jacobian([a[:, k] for a in even]).T)

        rest = _lower_gram(jacobian([a[length * pieces :] for a in self.arrays]).T)
        total = lax.fori_loop(0, pieces, add_piece, rest)
        return Formed(_Gram(total, None), jnp.bool_(True), None)

    def attempt(self, entries: Any, scale: Array, shift: Array, guard: Array) -> tuple[Any, Array]:
        matrix = entries.matrix
        shift += guard / GUARD * nonzero(jnp.mean(jnp.diagonal(matrix)))
        shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
        root = lax.linalg.cholesky(shifted, symmetrize_input=False)
        return (root, shift), jnp.isfinite(root[-1, -1])

    def solve(self, entries: Any, factors: Any, scale: Array, right: Array) -> Array:
        (root, shift), rows = factors, entries.jacobian
        if rows is None:
            return jnp.where(scale > 0, cho_solve((root, True), right), 0)
        # Woodbury's identity gives rest/σ, but at a small σ the stiff part of that is lost to
        # cancellation. So it is taken out of the rest, and put back in a form that cancels nothing.
        dual = cho_solve((root, True), matmul(rows, right))
        rest = right - matmul(dual, rows)
        stiff = cho_solve((root, True), dual - matmul(rows, rest) / shift)
        return jnp.where(scale > 0, rest / shift + matmul(stiff, rows), 0)

    def product(self, entries: Any) -> LinearMap | None:
        rows = entries.jacobian
        return None if rows is None else lambda v: matmul(matmul(rows, v), rows)


def _lower_gram(rows: Array) -> Array:
    """The products of the rows. Most of those above the diagonal are skipped."""
    size, columns = len(rows), lax.optimization_barrier(rows.T)
    if may_be_sharded():
        return matmul(rows, rows.T)
    height = -(-size // BLOCKS)
    blocks = (
        matmul(rows[i : i + height], columns[:, : i + height]) for i in range(0, size, height)
    )
    return jnp.concatenate([jnp.pad(b, ((0, 0), (0, size - b.shape[1]))) for b in blocks])


def definite_factors(
    factorizer: Factorizer,
    entries: Any,
    scale: Array,
    shift: Array,
    usual: Array,
    old: Any,
    wanted: Array,
) -> Any:
    """With `shift`, or the first larger one that serves. `usual` is a shift that would matter."""

    def attempt(shifts: tuple[Array, Array]) -> tuple[Any, Array]:
        factors, is_definite = factorizer.attempt(entries, scale, *shifts)
        return factors, is_definite | ~(shifts[1] < 1 / epsilon(shift))

    def larger(shifts: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rounding may be the cause of a failure, so the guard grows too.
        return jnp.maximum(SHIFT_GROWTH * shifts[0], FIRST_SHIFT * usual), SHIFT_GROWTH * shifts[1]

    guard = jnp.full_like(shift, GUARD * epsilon(shift))
    return first_shift_that_serves(attempt, larger, (shift, guard), old, wanted)[1]
