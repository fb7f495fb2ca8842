"""Which method proposes the steps of a problem."""

import functools

from jmfrtr._problem.problem import Problem
from jmfrtr._steps.box_step import box_step
from jmfrtr._steps.chord import chord_step
from jmfrtr._steps.geodesic import geodesic_step
from jmfrtr._steps.interface import StepMethod
from jmfrtr._steps.krylov_step import krylov_step
from jmfrtr._steps.lanczos import basis_rows
from jmfrtr._steps.secant_memory import DENSE, LEAST_ROWS, Form, limited
from jmfrtr._steps.secant_step import secant_step

FEW_VARIABLES = 8
COSTLY = 10**5  # operations in f
MAX_DENSE = 64  # beyond this, pairs over a learnt diagonal are cheaper and no slower to learn
USUAL_PAIRS, FEW_PAIRS = 10, 3
MAX_CACHED = 2**13  # variables; beyond this, the passes over the pairs wait for memory
WORK_PER_PAIR = 32  # operations in f, for each variable, that make one more pair worth its passes


def _is_plain(problem: Problem) -> bool:
    return problem.box is None and problem.precondition is None and problem.layout.is_uniform()


def takes_secant_steps(problem: Problem) -> bool:
    """Not where the user, or the form of f, has given us a better model than BFGS would learn."""
    n, method = problem.layout.size, problem.method
    has_room = basis_rows(n, method.max_lanczos) >= min(n, LEAST_ROWS)
    # The default stop ends with Newton's steps anyway. For a few cheap variables they cost little
    # more from the start, and end in fewer degenerate valleys.
    pays = problem.gtol is not None or n > FEW_VARIABLES or problem.objective.work > COSTLY
    return (
        method.secant
        and pays
        and _is_plain(problem)
        and has_room
        and problem.mode not in ("function", "gauss-newton")
    )


def _secant_form(problem: Problem) -> Form:
    n, max_lanczos = problem.layout.size, problem.method.max_lanczos
    if n <= min(MAX_DENSE, max_lanczos):
        return DENSE
    least = USUAL_PAIRS if n <= MAX_CACHED else FEW_PAIRS
    pairs = max(least, problem.objective.work // (WORK_PER_PAIR * n))
    return limited(pairs, basis_rows(n, max_lanczos))


def takes_chord_steps(problem: Problem) -> bool:
    """Where a Jacobian costs many gradients, and the run goes on to the working precision."""
    is_fit = problem.mode == "gauss-newton" and problem.forms_jacobian
    return problem.method.chord and is_fit and _is_plain(problem) and problem.gtol is None


def step_method(problem: Problem) -> StepMethod:
    solve = functools.partial(krylov_step, max_lanczos=problem.method.max_lanczos)
    if takes_secant_steps(problem):
        solve = functools.partial(secant_step, form=_secant_form(problem), otherwise=solve)
    if problem.residuals is not None and problem.method.geodesic and problem.box is None:
        solve = functools.partial(geodesic_step, velocity=solve)
    if takes_chord_steps(problem):
        solve = functools.partial(chord_step, first=solve)
    if problem.box is None:
        return StepMethod(solve, reuses_model=True)
    # A smaller radius changes which bounds the step reaches.
    return StepMethod(functools.partial(box_step, on_face=solve), reuses_model=False)
