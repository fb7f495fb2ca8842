"""From a traced call to the loop that solves it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jmfrtr._constrained import solution
from jmfrtr._constrained.augmented import algorithm as augmented
from jmfrtr._constrained.interior import algorithm as interior
from jmfrtr._constrained.task import make_task
from jmfrtr._core.run import as_result, solve
from jmfrtr._plumbing.vectors import known
from jmfrtr._problem.call import Call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.problem import Problem, make_problem
from jmfrtr._result import Result
from jmfrtr._roots import run as roots
from jmfrtr._sensitivity.implicit import with_derivatives


class Scheme(NamedTuple):
    problem: Problem
    solve: Callable[..., Any]  # (x0, show=None) ↦ the outcome
    result: Callable[[Any], Result]  # from the loop's outcome, with the derivatives of a solution
    constraints: int = 0  # how many values they have


def scheme_of(call: Call, numbers: Any) -> Scheme:
    problem, options = make_problem(call, numbers), call.options
    if call.goal is Goal.ROOT:
        return Scheme(
            problem, partial(roots.solve, problem, call), partial(roots.as_result, problem)
        )

    def result(end: Any) -> Result:
        return as_result(with_derivatives(problem, end), problem.layout, problem.mode_index)

    if options.constraints is None:
        return Scheme(problem, partial(solve, problem), result)
    task = make_task(problem, options)
    factorizes = task.is_dense(call.may_factorize) or problem.sparsity is not None
    solve_task = partial((interior if factorizes else augmented).solve, task)
    return Scheme(problem, solve_task, partial(solution.as_result, task), known(task.layout.size))
