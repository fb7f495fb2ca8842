"""Two ways to get more from a Gauss-Newton step. Both reuse its Krylov space, with no product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._algebra.products import matmul
from jmfrtr._core.state import RunState
from jmfrtr._core.step.gltr import Request, Solution, Step, solve_in_space
from jmfrtr._loops import if_any_lane, while_loop
from jmfrtr._plumbing.vectors import LinearMap, dot, epsilon, norm, select
from jmfrtr._problem.models import residual_bending
from jmfrtr._problem.problem import Problem

MOST_BEND = 0.5  # ‖a‖/‖v‖; beyond it the second-order expansion is not to be trusted
NEAR = 0.1  # the share of f that a step may promise; before that, the matrix still changes
CONTRACTION = 0.25  # a chord step must be this much shorter than the last, or J is too old


def improve(
    problem: Problem, state: RunState, request: Request, solution: Solution
) -> tuple[Step, Array]:
    """The step, in the trust region's units, and the evaluations that it took."""

    def solve(right: Array) -> Array:
        return matmul(solve_in_space(solution, right), solution.krylov.basis)

    method, step = problem.method, bent_where(request.wanted, problem, state, solution.step, solve)
    # Chord steps pay where a Jacobian costs many gradients, and the run goes on to full precision.
    is_plain = problem.precondition is None and problem.layout.is_uniform()
    forms_jacobian = problem.mode == "gauss-newton" and problem.forms_jacobian
    if method.chord and forms_jacobian and is_plain and problem.gtol is None:
        return _with_chord_steps(problem, state, request, solution._replace(step=step))
    return step, jnp.int32(0)


def _corrected(state: RunState, step: Step, correction: Array) -> Step:
    """Add a correction, keeping the predicted decrease."""
    change = dot(state.scale * state.point.jac, correction)
    return step._replace(
        vector=step.vector + correction,
        slope=step.slope + change,
        curvature=step.curvature - 2 * change,
    )


def bent_where(wanted: Array, problem: Problem, state: RunState, v: Step, solve: LinearMap) -> Step:
    """Transtrum and Sethna's geodesic acceleration, for a step v that the radius limits.

    The acceleration a = -(B + λI)⁻¹Jᵀr_vv cancels what it can of the residuals' second derivative
    along v, and the step becomes v + a/2.
    """
    residuals, scale, bends = problem.residuals, state.scale, wanted & ~v.interior
    if residuals is None or not problem.method.geodesic:
        return v

    def bent() -> Step:
        a = solve(-scale * residual_bending(residuals, state.point.x, scale * v.vector))
        return select(bends & (norm(a) <= MOST_BEND * v.norm), _corrected(state, v, 0.5 * a), v)

    return if_any_lane(bends, bent, v)


class _Chord(NamedTuple):
    step: Array
    last: Array  # the squared length of the last correction
    evaluations: Array
    going: Array


def _with_chord_steps(
    problem: Problem, state: RunState, request: Request, solution: Solution
) -> tuple[Step, Array]:
    """Go on with new gradients and the same matrix.

    Where the residuals stay large, Gauss-Newton converges only linearly, and no faster with a new
    Jacobian than with the last.
    """
    (x, fun, _, _), v, scale = state.point, solution.step, state.scale
    evaluate, request = problem.fast_gradient(x), request.after(solution.products)
    negligible = epsilon(x) ** 2 * dot(x / scale, x / scale)

    def correct(old: _Chord) -> _Chord:
        h = solve_in_space(solution, -scale * evaluate(x + scale * old.step)[1])
        squared = dot(h, h)
        shrinks = squared < CONTRACTION**2 * old.last
        step = select(shrinks, old.step + matmul(h, solution.krylov.basis), old.step)
        going = shrinks & (squared > negligible) & request.after(old.evaluations + 1).wanted
        return _Chord(step, squared, old.evaluations + 1, going)

    has_room = v.interior & (v.norm < (1 - CONTRACTION) * request.radius * request.reach)
    is_near = (v.decrease < NEAR * fun.astype(x.dtype)) & (v.norm**2 > negligible)
    start = _Chord(v.vector, v.norm**2, jnp.int32(0), request.wanted & has_room & is_near)
    end = while_loop(lambda chord: chord.going, correct, start)
    return _corrected(state, v, end.step - v.vector), end.evaluations
