"""The tridiagonal subproblem of GLTR (Gould, Lucidi, Roma and Toint, 1999, section 5).

    minimize -h₁ + ½hᵀTh  subject to ‖h‖ ≤ 1,  so that (T + λI)h = e₁.

Lengths are in units of the radius Δ, and curvatures in units of ‖g‖/Δ. That keeps every quantity
near 1 close to the solution, whatever the scale of f and x. The off-diagonal of T is -β, which
makes every entry of h, and every term below, positive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._plumbing.loops import in_lane, over_lanes, short_loop
from jmfrtr._plumbing.vectors import epsilon, row, select, with_row

MAX_NEWTON_STEPS = 60
USUAL_NEWTON_STEPS = 2


class Tridiagonal(NamedTuple):
    """The first `size` rows are in use. The last β in use leads out of the matrix."""

    alpha: Array
    beta: Array
    size: Array

    def in_units(self, unit: Array) -> "Tridiagonal":
        return Tridiagonal(self.alpha / unit, self.beta / unit, self.size)


class Sweep(NamedTuple):
    """LDLᵀ of T + λI down to some row, with the derivatives in λ that Newton's method needs.

    ‖h‖² is minus the derivative of e₁ᵀh = Σ y²/d, for pivots d and y = L⁻¹e₁. So one forward
    sweep gives it, and a new row of T costs a few scalar operations.
    """

    pivot: Array  # d
    factor: Array  # l = β/d
    residual: Array  # the next y, which is β·h_last
    pivot_slope: Array  # d'
    pivot_bend: Array  # -d''
    log_slope: Array  # 2 Σ (log d)'
    log_bend: Array  # -2 Σ (log d)''
    gain: Array  # the last row's term y²/d
    descent: Array  # e₁ᵀh
    norm_squared: Array  # ‖h‖²
    norm_slope: Array  # -(‖h‖²)'


class Factors(NamedTuple):
    sweep: Sweep
    pivots: Array
    residuals: Array


def no_rows(like: Array) -> Factors:
    zero, one = jnp.zeros((), like.dtype), jnp.ones((), like.dtype)
    sweep = Sweep(one, zero, one, *[zero] * 8)
    return Factors(sweep, jnp.ones_like(like), jnp.zeros_like(like))


def add_row(factors: Factors, index: Array, shifted: Array, beta: Array, where: Array) -> Factors:
    """Eliminate one more row, whose diagonal entry in T + λI is `shifted`."""
    old = factors.sweep
    factor_squared = old.factor * old.factor
    pivot = shifted - old.factor * (old.factor * old.pivot)
    divisor = jnp.where(pivot > 0, pivot, 1)
    inverse = 1 / divisor
    slope = 1 + factor_squared * old.pivot_slope
    bend = factor_squared * (old.pivot_bend + 2 * old.pivot_slope**2 / old.pivot)
    log_slope = slope * inverse
    log_bend = log_slope**2 + bend * inverse
    term = old.residual * (old.residual * inverse)
    rate = old.log_slope + log_slope
    new = Sweep(
        pivot=pivot,
        factor=beta * inverse,
        residual=old.residual * (beta * inverse),
        pivot_slope=slope,
        pivot_bend=bend,
        log_slope=rate + log_slope,
        log_bend=old.log_bend + 2 * log_bend,
        gain=term,
        descent=old.descent + term,
        norm_squared=old.norm_squared + term * rate,
        norm_slope=old.norm_slope + term * (rate**2 + old.log_bend + log_bend),
    )
    return Factors(
        select(where, new, old),
        with_row(factors.pivots, index, divisor, where),
        with_row(factors.residuals, index, old.residual, where),
    )


def fits(sweep: Sweep, tolerance: Array) -> Array:
    """Whether T + λI is positive definite and h is not too long."""
    return (sweep.pivot > 0) & (sweep.norm_squared <= (1 + tolerance) ** 2)


def factorize(matrix: Tridiagonal, multiplier: Array, factors: Factors) -> Factors:
    """Overwrite `factors` with those of T + λI, down to the first pivot that is not positive."""

    def is_live(carry: tuple[Array, Factors]) -> Array:
        i, factors = carry
        return (i < matrix.size) & (factors.sweep.pivot > 0)

    def eliminate(carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        i, factors = carry
        live = in_lane(is_live(carry))
        shifted = row(matrix.alpha, i) + multiplier
        return i + 1, add_row(factors, i, shifted, row(matrix.beta, i), live)

    start = jnp.int32(0), factors._replace(sweep=no_rows(matrix.alpha).sweep)
    return short_loop(
        matrix.alpha.size, lambda carry: over_lanes(is_live(carry)), eliminate, start
    )[1]


class Bracket(NamedTuple):
    """Where a search for the multiplier stands. With no steps, none is under way."""

    lower: Array
    upper: Array
    steps: Array


class _Search(NamedTuple):
    multiplier: Array
    bracket: Bracket
    factors: Factors
    searching: Array


def find_multiplier(
    matrix: Tridiagonal,
    multiplier: Array,
    bracket: Bracket,
    factors: Factors,
    tolerance: Array,
    where: Array,
    swept: Array,
) -> tuple[Array, Bracket, Factors]:
    """Safeguarded Newton steps on 1/‖h(λ)‖ = 1, from a `multiplier` that is not too large.

    If `swept`, the factors are already those of that multiplier.
    An accelerator takes a fixed number of steps, and may return a search to be resumed.
    Close to the hard case no floating-point λ gives ‖h‖ = 1. Then h is left shorter.
    """
    eps = epsilon(multiplier)
    in_use = jnp.arange(matrix.alpha.size, dtype=jnp.int32) < matrix.size
    gershgorin = matrix.beta + jnp.pad(matrix.beta[:-1], (1, 0)) - matrix.alpha
    upper = (1 + jnp.max(jnp.where(in_use, gershgorin, 0))) * (1 + 8 * eps)
    lower = jnp.maximum(1 - matrix.alpha[0], 0)  # since h₁ ≥ 1/(α₁ + λ)

    def newton_step(search: _Search) -> _Search:
        shift, (old_lower, old_upper, steps) = search.multiplier, search.bracket
        known = swept & (steps == 0) & (shift == multiplier)
        rows = jnp.where(in_lane(search.searching) & ~known, matrix.size, 0)
        factors = factorize(matrix._replace(size=rows), shift, search.factors)
        sweep = select(known, search.factors.sweep, factors.sweep)
        definite, length = sweep.pivot > 0, jnp.sqrt(sweep.norm_squared)
        short = definite & (length <= 1)
        newton = shift + 2 * (length - 1) * (sweep.norm_squared / sweep.norm_slope)
        # d/d' is a Rayleigh quotient of T + λI. fmax passes over a NaN from an overflow.
        lower = jnp.fmax(shift, shift - sweep.pivot / sweep.pivot_slope)
        lower = jnp.where(short, old_lower, lower)
        upper = jnp.where(short, shift, old_upper)
        lower = jnp.minimum(lower, upper)
        inside = jnp.maximum(jnp.sqrt(lower) * jnp.sqrt(upper), lower + 1e-3 * (upper - lower))
        newton = jnp.where(short, newton, jnp.maximum(newton, shift * (1 + 2 * eps)))
        guess = jnp.where(definite & (newton > lower) & (newton < upper), newton, inside)
        exhausted = (upper - lower <= 4 * eps * upper) | (steps >= MAX_NEWTON_STEPS)
        found = (definite & (jnp.abs(length - 1) <= tolerance)) | (short & (shift == 0))
        done = found | (exhausted & (shift >= upper)) | (steps > MAX_NEWTON_STEPS)
        shift = jnp.where(done, shift, jnp.where(exhausted, upper, guess))
        bracket = Bracket(lower, upper, jnp.where(done, 0, steps + 1))
        return _Search(shift, bracket, factors._replace(sweep=sweep), ~done)

    begins = where & (bracket.steps == 0)
    first = jnp.where(begins, jnp.maximum(multiplier, lower), multiplier)
    bracket = select(begins, Bracket(lower, upper, bracket.steps), bracket)
    start = _Search(first, bracket, factors, where)
    return short_loop(USUAL_NEWTON_STEPS, lambda search: search.searching, newton_step, start)[:3]


def back_substitute(matrix: Tridiagonal, pivots: Array, right: Array) -> Array:
    """Solve DLᵀh = `right`, with zeros in the rows not in use."""

    def substitute(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, below, solution = carry
        entry = (row(right, i) + row(matrix.beta, i) * below) / row(pivots, i)
        entry = lax.select(in_lane(i < matrix.size), entry, below)
        return i - 1, entry, with_row(solution, i, entry)

    start = over_lanes(matrix.size) - 1, jnp.zeros((), right.dtype), jnp.zeros_like(right)
    return short_loop(right.size, lambda carry: carry[0] >= 0, substitute, start)[2]


def solve(matrix: Tridiagonal, multiplier: Array, right: Array) -> Array:
    """(T + λI)⁻¹·`right`, for a positive definite matrix."""

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, factor, beta, above, pivots, reduced = carry
        pivot = row(matrix.alpha, i) + multiplier - factor * beta
        entry, beta = row(right, i) + factor * above, row(matrix.beta, i)
        return (
            i + 1,
            beta / pivot,
            beta,
            entry,
            with_row(pivots, i, pivot),
            with_row(reduced, i, entry),
        )

    zero, size = jnp.zeros_like(multiplier), over_lanes(matrix.size)
    start: tuple[Array, ...] = jnp.int32(0), zero, zero, zero, jnp.ones_like(right), right
    *_, pivots, reduced = short_loop(right.size, lambda carry: carry[0] < size, eliminate, start)
    return back_substitute(matrix, pivots, reduced)
