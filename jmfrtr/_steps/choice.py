"""Which method proposes the steps of a problem."""

import functools

from jmfrtr._problem.problem import Problem
from jmfrtr._steps.box_step import box_step
from jmfrtr._steps.interface import StepMethod
from jmfrtr._steps.krylov_step import krylov_step


def step_method(problem: Problem) -> StepMethod:
    solve = functools.partial(krylov_step, max_lanczos=problem.method.max_lanczos)
    if problem.box is None:
        return StepMethod(solve, reuses_model=True)
    # A smaller radius changes which bounds the step reaches.
    return StepMethod(functools.partial(box_step, on_face=solve), reuses_model=False)
