"""MINRES, for symmetric systems that are known only by their products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, nonzero, norm


class _Iterate(NamedTuple):
    x: Array
    lanczos: tuple[Array, Array]  # each pair holds the latest first
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    beta: Array
    residual: Array  # signed, and relative to ‖b‖
    products: Array
    running: Array


def minres(
    product: LinearMap, b: Array, tolerance: Array | float, max_products: Array | int
) -> tuple[Array, Array]:
    """After Paige and Saunders (1975): x, and the products made. ‖A‖ should be near 1."""

    def iterate(old: _Iterate) -> _Iterate:
        (q, last_q), (c, last_c), (s, last_s) = old.lanczos, old.cosines, old.sines
        rest = product(q) - old.beta * last_q
        alpha = dot(q, rest)
        rest -= alpha * q
        beta = jnp.sqrt(dot(rest, rest))
        # The new column of the tridiagonal matrix, through the last two rotations and a new one.
        far, near = last_s * old.beta, s * alpha + last_c * c * old.beta
        diagonal = c * alpha - last_c * s * old.beta
        pivot = jnp.hypot(diagonal, beta)
        is_regular = pivot > epsilon(b)
        cosine, sine = diagonal / nonzero(pivot), beta / nonzero(pivot)
        direction = (q - near * old.directions[0] - far * old.directions[1]) / nonzero(pivot)
        residual = -sine * old.residual
        return _Iterate(
            x=old.x + jnp.where(is_regular, cosine * old.residual * direction, 0),
            lanczos=(rest / nonzero(beta), q),
            directions=(direction, old.directions[0]),
            cosines=(cosine, c),
            sines=(sine, s),
            beta=beta,
            residual=residual,
            products=old.products + 1,
            running=is_regular & (abs(residual) > tolerance) & (old.products + 1 < max_products),
        )

    size, zeros = norm(b), jnp.zeros_like(b)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    pairs = (b / nonzero(size), zeros), (zeros, zeros), (one, one), (zero, zero)
    start = _Iterate(zeros, *pairs, zero, one, jnp.int32(0), size > 0)
    end = while_loop(lambda now: now.running, iterate, start)
    return size * end.x, end.products
