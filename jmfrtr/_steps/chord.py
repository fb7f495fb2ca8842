"""Follow a Gauss-Newton step with more that reuse its matrix (the chord method).

Where the residuals stay large, Gauss-Newton converges only linearly, and no faster with a new
Jacobian than with the last. A gradient alone costs far less.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._plumbing.loops import while_loop
from jmfrtr._plumbing.vectors import dot, epsilon, matmul, select
from jmfrtr._steps.interface import Request, Solution, Subproblem
from jmfrtr._steps.krylov_step import solve_in_space
from jmfrtr._steps.lanczos import Krylov

NEAR = 0.1  # the share of f that the step may promise; before that the matrix still changes
CONTRACTION = 0.25


class _Walk(NamedTuple):
    step: Array
    last: Array  # the squared length of the last correction
    evaluations: Array
    going: Array


def chord_step(
    subproblem: Subproblem,
    request: Request,
    workspace: Krylov,
    *,
    first: Callable[[Subproblem, Request, Krylov], Solution],
) -> Solution:
    """It goes on for as long as each correction is much shorter than the last."""
    solution = first(subproblem, request, workspace)
    v, krylov, surface = solution.step, solution.workspace, subproblem.surface
    assert surface is not None
    evaluate = surface.evaluator()

    def correct(old: _Walk) -> _Walk:
        h = solve_in_space(solution, -evaluate(old.step)[1])
        squared = dot(h, h)
        shrinks = squared < CONTRACTION**2 * old.last
        step = select(shrinks, old.step + matmul(h, krylov.basis), old.step)
        return _Walk(step, squared, old.evaluations + 1, shrinks & (squared > negligible))

    negligible = epsilon(v.norm) ** 2 * dot(surface.x, surface.x)
    has_room = v.interior & (v.norm < (1 - CONTRACTION) * request.convex_radius)
    goes = request.wanted & (request.gradient_share == 0) & has_room
    goes &= (v.decrease < NEAR * surface.value.astype(v.norm.dtype)) & (v.norm**2 > negligible)
    start = _Walk(v.vector, v.norm**2, jnp.int32(0), goes)
    walk = while_loop(lambda walk: walk.going, correct, start)
    step = v.corrected(walk.step - v.vector, subproblem.gradient)
    return solution._replace(step=step, evaluations=walk.evaluations)
