"""`gltr`: the subproblem alone, solved to its global minimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmfrtr import _checks as checks
from jmfrtr._algebra.products import matmul
from jmfrtr._core.step import gltr as core
from jmfrtr._core.step import tridiagonal
from jmfrtr._core.step.gltr import Request, Solution
from jmfrtr._core.step.lanczos import ROUNDING, Operator, empty_krylov
from jmfrtr._jaxprs import Program
from jmfrtr._plumbing.sharding import keeping_shardings, vary, varying_axes
from jmfrtr._plumbing.vectors import dot, epsilon, nonzero, norm, pseudo_random, select
from jmfrtr._problem.functions import trace_maps
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import Layout, split_variables

MAX_BASIS_ENTRIES = 2**25


class GLTRResult(NamedTuple):
    """What `gltr` found.

    Attributes:
        step: s, shaped like g.
        model_value: gᵀs + ½sᵀBs, or NaN if g or a product is not finite.
        multiplier: λ ≥ 0 with (B + λM)s = -g.
        nonconvex: Whether B showed negative curvature.
        iterations: The products made.
    """

    step: Any
    model_value: Array
    multiplier: Array
    nonconvex: Array
    iterations: Array


def gltr(
    hvp: Callable[[Any], Any],
    g: Any,
    radius: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_lanczos: int = 1000,
    preconditioner: Callable[[Any], Any] | None = None,
) -> GLTRResult:
    """Minimize gᵀs + ½sᵀBs subject to ‖s‖ ≤ radius.

    A second Lanczos run, from a fixed pseudo-random vector, finds any negative curvature that the
    gradient's Krylov space misses (the hard case). The basis holds at most 2²⁵ numbers, or 16
    vectors, and a step on the boundary is the best within it.

    Args:
        hvp: v ↦ Bv for a symmetric B, on pytrees like `g`.
        g: The gradient, any pytree.
        radius: Positive and finite.
        tol: On ‖(B + λM)s + g‖ / ‖g‖. By default ε^¾ for the dtype's precision ε.
        max_lanczos: The most products in each of the two runs.
        preconditioner: v ↦ M⁻¹v. The step is then measured in the M-norm.

    Examples:
        >>> found = jmfrtr.gltr(lambda v: 2 * v, jnp.array([3.0, 4.0]), radius=1.0)
        >>> print(found.step.round(3), f"{found.multiplier:.3f}")
        [-0.6 -0.8] 3.000
    """
    checks.function("hvp", hvp)
    checks.function("preconditioner", preconditioner, optional=True)
    checks.count("max_lanczos", max_lanczos, least=1)
    radius = checks.radius(radius)
    tol = None if tol is None else checks.tolerance("tol", tol)
    g = split_variables(g, "g")[0]
    product, inverse = trace_maps({"hvp": hvp, "preconditioner": preconditioner}, g, (radius, tol))
    return compiled(_gltr, product, g, radius, tol, int(max_lanczos), inverse)


@keeping_shardings
def _gltr(
    hvp: Program,
    g: Any,
    radius: Array,
    tol: Array | None,
    max_lanczos: int,
    preconditioner: Callable[[Any], Any] | None,
) -> GLTRResult:
    layout = Layout(g)
    gradient = vary(layout.flatten(g), hvp.varying_axes)
    operator = Operator(
        layout.on_vectors(hvp, "hvp"),
        None if preconditioner is None else layout.on_vectors(preconditioner, "preconditioner"),
    )
    radius = jnp.asarray(radius).astype(gradient.dtype)
    fine = jnp.asarray(epsilon(gradient) ** 0.75, gradient.dtype)
    tolerance = fine if tol is None else jnp.asarray(tol).astype(gradient.dtype)
    rows = min(gradient.size, max_lanczos, max(16, MAX_BASIS_ENTRIES // gradient.size))

    def solve(start: Array, tolerance: Array, slack: float) -> Solution:
        request = Request(
            radius=radius,
            reach=jnp.ones_like(radius),
            tolerance=tolerance,
            slack=slack,
            max_products=max_lanczos,
            is_exact=True,
            wanted=jnp.any(start != 0),
            new_model=jnp.bool_(True),
        )
        return core.gltr(operator, start, request, empty_krylov(rows, start), jnp.bool_(False))

    def dual_norm(v: Array) -> Array:
        return norm(v, operator.precondition and operator.precondition(v))

    main = solve(gradient, tolerance, epsilon(gradient) ** 0.75)
    # So small a gradient makes the step follow the least curvature.
    noise = vary(pseudo_random(gradient), varying_axes(gradient))
    noise /= dual_norm(noise)
    size = dual_norm(
        operator.product(operator.precondition(noise) if operator.precondition else noise)
    )
    probe = solve(
        fine * radius * size * noise, jnp.full_like(fine, 1e-3 * gradient.size**-0.5), 0.5
    )
    step, value, multiplier = _complete_hard_case(operator, gradient, radius, main, probe)
    # Lanczos passes over a product that is not finite. That must not look like a solved problem.
    value = jnp.where(jnp.isfinite(norm(gradient) + norm(operator.product(step))), value, jnp.nan)
    nonconvex = main.step.nonconvex | probe.step.nonconvex
    products = main.products + probe.products + 2 + int(preconditioner is not None)
    return GLTRResult(layout.unflatten(step), value, multiplier, nonconvex, products)


def _complete_hard_case(
    operator: Operator, gradient: Array, radius: Array, main: Solution, probe: Solution
) -> tuple[Array, Array, Array]:
    """Moré and Sorensen's step p + τz, for the leftmost eigenpair (θ, z) and (B + λM)p = -g."""
    leftmost = probe.step.scaled(1 / nonzero(probe.step.norm))
    z, theta = leftmost.vector, leftmost.curvature
    multiplier = jnp.maximum(main.multiplier, -theta)

    krylov = main.krylov
    right = jnp.zeros_like(krylov.matrix.alpha).at[0].set(krylov.start_norm / radius)
    h = tridiagonal.solve(krylov.matrix, multiplier[None], right)[:, 0]
    # If the Krylov space holds z too, T + λI is singular to the last digit. But p is known then.
    is_known = main.multiplier >= -theta - ROUNDING * epsilon(theta) * krylov.matrix_norm
    p = jnp.where(is_known, main.step.vector / radius, matmul(h, krylov.basis))
    room = 1 - jnp.where(is_known, (main.step.norm / radius) ** 2, dot(h, h))

    if operator.precondition is None:
        overlap = dot(z, p)
    else:  # M is not at hand, but λMp = -(g + Bp)
        overlap = -dot(z, gradient / radius + operator.product(p)) / nonzero(multiplier)
    # Close to the hard case one ulp of λ can make p too long. Then τz shortens it.
    reaches_boundary = (overlap**2 + room >= 0) & (room > -1)
    room = jnp.where(reaches_boundary, room, 0)
    root = jnp.sqrt(overlap**2 + room)
    tau = jnp.where(overlap < 0, -1, 1) * room / nonzero(jnp.abs(overlap) + root)
    step = radius * (p + tau * z)
    value = (
        0.5 * radius * (dot(gradient, p) + radius * (tau**2 * (theta + multiplier) - multiplier))
    )

    slack = 2 * epsilon(radius) ** 0.75
    falls_short = (multiplier > main.multiplier) | (main.step.norm < (1 - slack) * radius)
    solvable = (is_known | jnp.isfinite(h[0])) & reaches_boundary
    hard = probe.step.nonconvex & falls_short & solvable & (value <= -main.step.decrease)
    ordinary = main.step.vector, -main.step.decrease, main.multiplier
    return select(hard, (step, value, multiplier), ordinary)
