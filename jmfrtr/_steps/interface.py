"""What the iteration gives to a method that proposes a step, and what it gets back.

Everything here is in the trust region's units, with the origin at the current point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.vectors import dot, nonzero
from jmfrtr._problem.bounds import Box
from jmfrtr._steps.lanczos import Krylov, Operator


class Surface(NamedTuple):
    """f itself, for a method that looks beyond the model."""

    x: Array
    value: Array
    # s ↦ (f(s), g(s)), made ready for use in a loop. Call it outside that loop.
    evaluator: Callable[[], Callable[[Array], tuple[Array, Array]]]
    bending: Callable[[Array], Array]  # v ↦ Jᵀr_vv, where f is half a sum of squares


class Subproblem(NamedTuple):
    """The model (2.1). A variable that must not move has both bounds at 0."""

    gradient: Array
    operator: Operator
    box: Box | None = None
    surface: Surface | None = None


class Request(NamedTuple):
    """The trust region (2.2), and how exactly to solve."""

    radius: Array
    convex_radius: Array  # the radius for as long as no negative curvature is met
    tolerance: Array  # on the residual, relative to the gradient
    slack: Array  # on the length of a step on the boundary
    truncation: Array  # on the boundary, stop once k times the last gain is this share of all
    max_products: Array
    new_model: Array  # if not, the model is the last call's, and the operator must not be used
    wanted: Array  # if not, do no work and leave the workspace as it is
    # If positive, the gradient counts as this share of ‖B‖Δ. So small a gradient makes the step
    # follow the least curvature, as the probe needs. A method may hand that on to `krylov_step`.
    gradient_share: Array
    # A curvature to add to B, which saves work. It acts only with a positive `gradient_share` and a
    # complete basis, and the step is still judged by B.
    shift: Array
    secant_until: Array  # the norm of the gradient down to which secant steps may be taken


class Step(NamedTuple):
    vector: Array
    norm: Array
    slope: Array  # gᵀs
    curvature: Array  # sᵀBs
    interior: Array  # the radius did not limit it
    nonconvex: Array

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

    def corrected(self, correction: Array, gradient: Array) -> "Step":
        """With a correction that is there to make its decrease true, and so leaves that alone."""
        change = dot(gradient, correction)
        return self._replace(
            vector=self.vector + correction,
            slope=self.slope + change,
            curvature=self.curvature - 2 * change,
        )


def no_step(like: Array) -> Step:
    zero, no = jnp.zeros((), like.dtype), jnp.bool_(False)
    return Step(jnp.zeros_like(like), zero, zero, zero, no, no)


class Solution(NamedTuple):
    step: Step
    # The method's buffers, handed back in the next call. Outside it, only their shape counts, and
    # `matrix_norm` and `nonconvex`: an estimate of ‖B‖ or 0, and whether B is indefinite.
    workspace: Krylov
    multiplier: Array
    products: Array
    evaluations: Array  # of f


class StepMethod(NamedTuple):
    solve: Callable[[Subproblem, Request, Krylov], Solution]
    # Whether the workspace serves a smaller radius after a rejection. If not, the iteration
    # evaluates f at the current point again, and `new_model` always holds.
    reuses_model: bool
