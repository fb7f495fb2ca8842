"""H and J, dense or sparse, with the few operations that the method asks of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._sparse.sparsity import summed_by


class Dense(NamedTuple):
    entries: Array

    def times(self, v: Array) -> Array:
        return matmul(self.entries, v)

    def transposed_times(self, y: Array) -> Array:
        return matmul(y, self.entries)

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        """`function` must take 0 to 0."""
        return Dense(function(self.entries))

    def scaled(self, rows: Array, columns: Array) -> "Dense":
        return Dense(self.entries * columns[None] * rows[:, None])

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)


class Sparse(NamedTuple):
    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]

    def times(self, v: Array) -> Array:
        return summed_by(self.rows, self.entries * v[self.columns], self.shape[0])

    def transposed_times(self, y: Array) -> Array:
        return summed_by(self.columns, self.entries * y[self.rows], self.shape[1])

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return self._replace(entries=function(self.entries))

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        return self._replace(entries=self.entries * columns[self.columns] * rows[self.rows])

    def diagonal(self) -> Array:
        own = jnp.where(self.rows == self.columns, self.entries, 0)
        return summed_by(self.rows, own, self.shape[0])


Matrix = Dense | Sparse
