"""Bend a Gauss-Newton step along the valley (Transtrum and Sethna's geodesic acceleration).

A step v that the radius limits is taken for a velocity. The acceleration a = -(B + λI)⁻¹Jᵀr_vv
cancels what it can of the residuals' second derivative along v, and the step becomes v + a/2.
"""

from collections.abc import Callable

from jax import lax

from jmfrtr._plumbing.loops import over_lanes
from jmfrtr._plumbing.vectors import matmul, norm, select
from jmfrtr._steps.interface import Request, Solution, Step, Subproblem
from jmfrtr._steps.krylov_step import solve_in_space
from jmfrtr._steps.lanczos import Krylov

MOST_BEND = 0.5  # ‖a‖/‖v‖; beyond it the expansion is not to be trusted


def geodesic_step(
    subproblem: Subproblem,
    request: Request,
    workspace: Krylov,
    *,
    velocity: Callable[[Subproblem, Request, Krylov], Solution],
) -> Solution:
    """The acceleration is sought in the velocity's own Krylov space, at no further product."""
    solution = velocity(subproblem, request, workspace)
    v, krylov = solution.step, solution.workspace
    bends = request.wanted & (solution.multiplier > 0) & (request.gradient_share == 0)

    def bent() -> Step:
        assert subproblem.surface is not None
        h = solve_in_space(solution, -subproblem.surface.bending(v.vector))
        step = v.corrected(0.5 * matmul(h, krylov.basis), subproblem.gradient)
        return select(bends & (norm(h) <= MOST_BEND * v.norm), step, v)

    return solution._replace(step=lax.cond(over_lanes(bends), bent, lambda: v))
