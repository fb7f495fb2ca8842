"""Generalized conjugate residuals, for a square system with a good preconditioner."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, nonzero, norm, row, with_row


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # of the directions, orthonormal
    size: Array  # the rows in use
    going: Array


def refined(
    product: LinearMap, precondition: LinearMap, right: Array, tolerance: float, most: int
) -> Array:
    """The x of least residual among `most` directions, or fewer if they reach the tolerance."""
    size = norm(right)

    def add_direction(old: _Iterate) -> _Iterate:
        def orthogonalize(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, direction, image = carry
            share = dot(row(old.images, k), image)
            return (
                k + 1,
                direction - share * row(old.directions, k),
                image - share * row(old.images, k),
            )

        # Few rows are in use as a rule, so they are read one by one.
        direction = precondition(old.residual)
        first = jnp.int32(0), direction, product(direction)
        _, direction, image = while_loop(lambda carry: carry[0] < old.size, orthogonalize, first)
        length = norm(image)
        image, direction = (jnp.where(length > 0, v / length, 0) for v in (image, direction))
        step = dot(image, old.residual)
        residual = old.residual - step * image
        return _Iterate(
            x=old.x + step * direction,
            residual=residual,
            directions=with_row(old.directions, old.size, direction),
            images=with_row(old.images, old.size, image),
            size=old.size + 1,
            going=(dot(residual, residual) > tolerance**2) & (old.size + 1 < most) & (step != 0),
        )

    rows = jnp.zeros((most, right.size), right.dtype)
    start = _Iterate(
        jnp.zeros_like(right), right / nonzero(size), rows, rows, jnp.int32(0), size > 0
    )
    return size * while_loop(lambda now: now.going, add_direction, start).x
