"""From a traced call to the loop that solves it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._constrained import solution
from jmfrtr._constrained.augmented import algorithm as augmented
from jmfrtr._constrained.interior import algorithm as interior
from jmfrtr._constrained.task import Task, make_task
from jmfrtr._core.run import as_result, solve
from jmfrtr._loops import if_any_lane
from jmfrtr._plumbing.vectors import known, select
from jmfrtr._problem.call import Call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.problem import Problem, make_problem
from jmfrtr._problem.start import with_finite_slope
from jmfrtr._result import Result
from jmfrtr._roots import run as roots
from jmfrtr._sensitivity.implicit import with_derivatives


class Scheme(NamedTuple):
    problem: Problem
    run: Callable[..., Any]  # (problem, x0, show=None) ↦ the outcome
    result: Callable[[Any], Result]  # from the loop's outcome, with the derivatives of a solution
    constraints: int = 0  # how many values they have

    def solve(self, x0: Array, show: Any = None) -> Any:
        return self.run(self.problem, x0, show)


def scheme_of(call: Call, numbers: Any) -> Scheme:
    problem, options = make_problem(call, numbers), call.options
    if call.goal is Goal.ROOT:
        return Scheme(problem, partial(roots.solve, call), partial(roots.as_result, problem))

    def result(end: Any) -> Result:
        return as_result(with_derivatives(problem, end), problem.layout, problem.mode_index)

    if options.constraints is None:
        return Scheme(problem, solve, result)
    task = make_task(problem, options)

    def solve_task(problem: Problem, x0: Array, show: Any = None) -> Any:
        return _solve_constrained(task._replace(problem=problem), call.may_factorize, x0, show)

    return Scheme(problem, solve_task, partial(solution.as_result, task), known(task.layout.size))


def _solve_constrained(task: Task, may_factorize: bool, x0: Array, show: Any = None) -> Any:
    """If a pattern of the user's misses entries, the run begins again without it."""
    problem, x0 = task.problem, with_finite_slope(task.problem, x0)
    factorizes = task.is_dense(may_factorize) or problem.sparsity is not None
    end = (interior if factorizes else augmented).solve(task, x0, show)
    if problem.sparsity is None or problem.sparsity.is_proved:
        return end
    fails, (nfev, nhev) = end.status == interior.UNFAITHFUL, (end.run.nfev, end.run.nhev)

    def without_pattern() -> Any:
        plain = problem.after(nfev, nhev)._replace(
            sparsity=None, factorizer=None, moves_start=False
        )
        plain = plain._replace(maxiter=jnp.where(fails, problem.maxiter, 0))
        new = _solve_constrained(task._replace(problem=plain), False, x0, show)
        run = new.run._replace(nfev=new.run.nfev + nfev, nhev=new.run.nhev + nhev)
        return select(fails, new._replace(run=run), end)

    return if_any_lane(fails, without_pattern, end)
