"""GLTR: minimize the model (2.1) within the trust region (2.2), over a growing Krylov space.

Lengths are in units of the radius, so the size b = ‖g‖/Δ of the gradient is a curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.step import lanczos, tridiagonal
from jmfrtr._core.step.conjugate_gradients import Iterate, conjugate_gradients
from jmfrtr._core.step.lanczos import ROUNDING, Krylov, Lanczos, Operator
from jmfrtr._core.step.tridiagonal import SHIFTS, Elimination, Search
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import dot, epsilon, nonzero, norm, row, select

# Multipliers, in units of b. While the space grows, the least that fits stands in for the true one.
GRID = np.append(0, np.geomspace(1e-6, 1e2, SHIFTS - 1))


class Request(NamedTuple):
    """The trust region (2.2), and how exactly to solve."""

    radius: Array
    reach: Array  # on a convex model the step may be this many radii long
    tolerance: Array  # on the residual, relative to the gradient
    slack: Array | float  # the share by which a step on the boundary may fall short of it
    max_products: int
    is_exact: bool  # whether the tolerance must hold for the true multiplier
    wanted: Array  # if not, no work is done
    new_model: Array  # if not, the last Krylov space is used again, without any product
    budget: Array | None = None  # of products, if it is known only as the run goes

    def after(self, products: Array) -> "Request":
        if self.budget is None:
            return self
        budget = self.budget - products
        return self._replace(budget=budget, wanted=self.wanted & (budget > 0))


class Step(NamedTuple):
    vector: Array
    norm: Array  # in the trust region's norm
    slope: Array  # gᵀs
    curvature: Array  # sᵀBs
    interior: Array  # the radius did not limit it
    nonconvex: Array  # its model has negative curvature

    @property
    def decrease(self) -> Array:
        """m(0) - m(s)."""
        return -self.slope - 0.5 * self.curvature

    @property
    def unit_curvature(self) -> Array:
        """sᵀBs / ‖s‖²."""
        return self.curvature / nonzero(self.norm) / nonzero(self.norm)

    def scaled(self, factor: Array) -> "Step":
        return self._replace(
            vector=factor * self.vector,
            norm=jnp.abs(factor) * self.norm,
            slope=factor * self.slope,
            curvature=factor * (factor * self.curvature),
        )


def no_step(like: Array) -> Step:
    zero, no = jnp.zeros((), like.dtype), jnp.bool_(False)
    return Step(jnp.zeros_like(like), zero, zero, zero, no, no)


class Solution(NamedTuple):
    step: Step
    krylov: Krylov
    multiplier: Array  # λ ≥ 0 with (B + λM)s = -g
    products: Array
    factoring: Any = None  # if the problem is sparse


def gltr(
    operator: Operator, gradient: Array, request: Request, last: Krylov, was_nonconvex: Array
) -> Solution:
    """`last` lends its buffers. It and `was_nonconvex` are read only if the model is not new."""
    grows = request.wanted & request.new_model
    process = lanczos.begin(operator, -gradient, last, SHIFTS, grows)
    process = process._replace(krylov=select(grows, process.krylov, last))
    b, grid = process.krylov.start_norm / request.radius, GRID.astype(gradient.dtype)

    def shifts(matrix_norm: Array) -> Array:
        return b * grid + ROUNDING * epsilon(b) * matrix_norm

    def reach(elimination: Elimination) -> tuple[Array, Array]:
        nonconvex = jnp.where(grows, ~(elimination.pivots[0] > 0), was_nonconvex)
        return jnp.where(nonconvex, 1, request.reach), nonconvex

    def grow_and_solve(process: Lanczos, least_rows: Array | int) -> tuple[Lanczos, Search]:
        def wants_more(rows: Array, elimination: Elimination, residuals: Array) -> Array:
            fits = jnp.sum(elimination.solutions**2, 0) <= reach(elimination)[0] ** 2
            wants = jnp.any(fits & (residuals > request.tolerance * b)) | (rows < least_rows)
            return wants if request.budget is None else wants & (rows < request.budget)

        process = lanczos.grow(operator, process, shifts, b, wants_more)
        radii, krylov = reach(process.elimination)[0], process.krylov
        # An interior step is at hand already, unless the guard in its shift has bent it.
        newton = process.elimination.solutions[:, 0]
        length = jnp.sqrt(dot(newton, newton))
        is_unbent = shifts(krylov.matrix_norm)[0] * length <= min(epsilon(b) ** 0.5, 3e-5) * b
        is_found = grows & (length <= radii) & is_unbent
        searches, interior = request.wanted & ~is_found, jnp.where(is_found, newton / radii, 0)
        return process, tridiagonal.minimize(
            krylov.matrix, b / radii, request.slack, searches, interior
        )

    def refine(carry: tuple[Lanczos, Search, Array]) -> tuple[Lanczos, Search, Array]:
        size = carry[0].krylov.matrix.size
        process, search = grow_and_solve(carry[0], size + size // 4)
        last_entry = row(search.solution, jnp.maximum(process.krylov.matrix.size - 1, 0))
        residual = lanczos.last_beta(process.krylov) * last_entry
        going = residual * reach(process.elimination)[0] > request.tolerance * b
        going &= grows & (search.bracket[1] > 0) & lanczos.can_grow(process.krylov)
        going &= request.budget is None or process.krylov.matrix.size < request.budget
        return process._replace(going=going), search, going

    if request.is_exact:
        blank = Search(jnp.zeros(2, b.dtype), jnp.zeros_like(last.matrix.alpha), jnp.bool_(False))
        process, search, _ = while_loop(lambda c: c[2], refine, (process, blank, request.wanted))
    else:
        process, search = grow_and_solve(process, 0)

    krylov, h, multiplier = process.krylov, search.solution, search.bracket[1]
    radii, nonconvex = reach(process.elimination)
    radius, vector = radii * request.radius, matmul(h, krylov.basis)
    # A basis that is not complete may have lost its orthogonality.
    length = radius * norm(h if krylov.is_complete or operator.precondition else vector, size=h[0])
    slope = -krylov.start_norm * (radius * h[0])
    curvature = -slope - (multiplier * length) * length  # since (B + λM)s = -g
    step = Step(radius * vector, length, slope, curvature, multiplier == 0, nonconvex)
    products = jnp.where(grows, krylov.matrix.size, 0)
    if not krylov.is_complete:
        step = step.scaled(radius / jnp.maximum(length, radius))
        if request.max_products > len(krylov.basis):
            step, products = _beyond_the_basis(operator, process, step, radius, request, products)
    return Solution(step, krylov, multiplier, products)


def _beyond_the_basis(
    operator: Operator,
    process: Lanczos,
    step: Step,
    radius: Array,
    request: Request,
    products: Array,
) -> tuple[Step, Array]:
    """Carry an interior step on by conjugate gradients, once the basis is full.

    They stop on the boundary, which on a convex model gives at least half of the best decrease.
    """
    krylov, size = process.krylov, nonzero(process.krylov.start_norm)
    p, h = process.elimination.directions[:, 0], process.elimination.solutions[:, 0]
    beta = lanczos.last_beta(krylov)
    r = beta * process.elimination.lengths[0] * (request.radius / size)  # relative to the gradient
    factor = beta / process.elimination.pivots[0]
    going = (products == len(krylov.basis)) & step.interior & (r > request.tolerance)
    q, duals = process.vector, process.duals
    start = Iterate(
        step=step.vector / radius,
        residual=r * (q if duals is None else duals.next),
        preconditioned=None if duals is None else r * q,
        direction=matmul(jnp.where(going, p, 0), krylov.basis),
        ratio=r * factor,
        residual_squared=r**2,
        step_squared=(step.norm / radius) ** 2,
        overlap=r * factor * dot(h, p) * (request.radius / radius),
        direction_squared=r**2 * (1 + factor**2 * dot(p, p)),
        curvature=jnp.zeros_like(r),
        largest=jnp.zeros_like(r),
        least=jnp.zeros_like(r),
        descent=-step.slope / size / radius,
        products=products,
        blocked=jnp.bool_(False),
        going=going,
    )
    scaled = operator._replace(product=lambda v: operator.product(v) * (radius / size))
    most = request.max_products if request.budget is None else request.budget
    end = conjugate_gradients(scaled, start, 1.0, request.tolerance, most)

    room = jnp.maximum(1 - end.step_squared, 0)
    t = room / nonzero(end.overlap + jnp.sqrt(end.overlap**2 + end.direction_squared * room))
    t, bend = jnp.where(end.blocked, t, 0), jnp.where(end.blocked, end.curvature, 0)
    vector = end.step + t * end.direction
    length = jnp.sqrt(jnp.where(end.blocked, 1, end.step_squared))
    length = length if duals else norm(vector, size=length)
    longer = Step(
        vector=vector,
        norm=length,
        slope=-(end.descent + t * end.residual_squared) * size,
        curvature=(end.descent + t * (t * bend)) * (size / radius),
        interior=~end.blocked,
        nonconvex=bend < 0,
    )
    return select(going, longer.scaled(radius / jnp.maximum(length, 1)), step), end.products


def solve_in_space(solution: Solution, right: Array) -> Array:
    """The coordinates of (B + λM)⁻¹·`right` in the Krylov space of a solution."""
    basis, matrix = solution.krylov[:2]
    return tridiagonal.solve(matrix, solution.multiplier[None], matmul(basis, right))[:, 0]
