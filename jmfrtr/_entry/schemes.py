"""From a traced call to the loop that solves it, with or without constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jmfrtr._constrained import algorithm as constrained
from jmfrtr._constrained import solution
from jmfrtr._constrained.task import make_task
from jmfrtr._iteration.algorithm import advance
from jmfrtr._iteration.run import Loop, as_result, first_state, outcome
from jmfrtr._problem.objective import known
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import Problem, make_problem
from jmfrtr._result import Result
from jmfrtr._sensitivity.implicit import with_derivatives


class Scheme(NamedTuple):
    problem: Problem
    loop: Loop
    result: Callable[[Any], Result]  # from the loop's outcome, with the derivatives of a solution


def scheme_of(
    f: Callable[..., Any], numbers: Any, options: Options, residuals: bool = False
) -> Scheme:
    problem = make_problem(f, numbers, options, residuals=residuals)

    def result(end: Any) -> Result:
        return as_result(with_derivatives(problem, end), problem.layout, problem.mode_index)

    if options.constraints is None:
        loop = Loop(partial(first_state, problem), partial(advance, problem), outcome)
        return Scheme(problem, loop, result)
    task = make_task(problem, options)
    loop = Loop(
        partial(constrained.first_state, task),
        partial(constrained.advance, task),
        solution.outcome,
        constraints=known(task.layout.size),
    )
    return Scheme(problem, loop, partial(solution.as_result, task))
