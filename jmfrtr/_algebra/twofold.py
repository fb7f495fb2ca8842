"""Numbers of twice the working precision, each a sum of two floats (Dekker 1971)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Twofold:
    high: Array
    low: Array

    def __getitem__(self, index: Any) -> "Twofold":
        return Twofold(self.high[index], self.low[index])

    def __neg__(self) -> "Twofold":
        return Twofold(-self.high, -self.low)

    def __add__(self, other: "Twofold") -> "Twofold":
        total = _sum(self.high, other.high)
        return _sum(total.high, total.low + (self.low + other.low))

    def __sub__(self, other: "Twofold") -> "Twofold":
        return self + -other

    def __mul__(self, other: "Twofold") -> "Twofold":
        # The products of halves are exact, so it does not matter if XLA fuses one with a sum.
        (a, b), (c, d) = _halves(self.high), _halves(other.high)
        middle = _sum(a * d, b * c)
        total = _sum(a * c, middle.high)
        rest = middle.low + b * d + (self.high * other.low + self.low * other.high)
        return Twofold(total.high, total.low + rest)

    def __truediv__(self, other: "Twofold") -> "Twofold":
        first = self.high / other.high
        return _sum(first, (self - exactly(first) * other).high / other.high)


def exactly(array: Array) -> Twofold:
    return Twofold(array, jnp.zeros_like(array))


def rounded(number: Array | Twofold) -> Array:
    return number.high + number.low if isinstance(number, Twofold) else number


def inverse_root(number: Any) -> Any:
    """1/√|x|, of either kind of number."""
    first = lax.rsqrt(jnp.abs(rounded(number)))
    if not isinstance(number, Twofold):
        return first
    one = number * exactly(first) * exactly(first)
    error = (1 - jnp.abs(one.high)) - jnp.sign(one.high) * one.low
    return _sum(first, 0.5 * first * error)


def on_a_grid(number: Twofold) -> Twofold:
    """The same, with high parts that add up exactly, in any order, while they stay below 4."""
    spacing = 2 * float(jnp.finfo(number.high.dtype).eps)
    high = jnp.round(number.high / spacing) * spacing
    return Twofold(high, (number.high - high) + number.low)


def normalized(number: Twofold) -> Twofold:
    """The same, with a low part that is only the rounding error of the high one."""
    return _sum(number.high, number.low)


def _sum(a: Array, b: Array) -> Twofold:
    """Knuth's, with its rounding error."""
    total = a + b
    share = total - a
    return Twofold(total, (a - (total - share)) + (b - share))


def _halves(array: Array) -> tuple[Array, Array]:
    form = jnp.finfo(array.dtype)
    high = lax.reduce_precision(array, form.nexp, (form.nmant - 1) // 2)
    return high, array - high
