"""Everything that stays fixed during a constrained run, in terms of flat vectors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._jaxprs import Traced, trace
from jmfrtr._problem.bounds import Box, flat_box
from jmfrtr._problem.models import NAMED_MODES
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import Problem
from jmfrtr._tracing.variables import Layout

# Rows of the KKT system. It takes a few tenths of a second to factorize the first, and seconds for
# the second, which is still far less than products take on most problems of that size.
ALWAYS_FACTORIZED, MAX_DENSE_KKT = 500, 3000
MAX_JACOBIAN = 2**22  # entries


class Task(NamedTuple):
    problem: Problem  # without the constraints
    constraints: Traced  # x ↦ c
    limits: Box
    layout: Layout  # of c
    ctol: Array | None
    hessian: str  # the mode asked of the constraints

    def is_dense(self, may_factorize: bool) -> bool:
        """Whether to form and factorize its matrices. A small problem's always are."""
        n, m = self.problem.layout.size, self.layout.size
        if not isinstance(m, int) or n * m > MAX_JACOBIAN:
            return False
        # Of many constraints, only the 2n stiffest stay in the system.
        return n <= ALWAYS_FACTORIZED or (may_factorize and n + min(m, 2 * n) <= MAX_DENSE_KKT)

    def violations(self, values: Array) -> Array:
        return jnp.abs(values - self.limits.project(values))

    def is_valid(self) -> Array:
        """Whether the traced options, which could not be checked earlier, make sense."""
        lower, upper = self.limits
        has_room = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
        return self.problem.is_valid() & has_room & (self.ctol is None or self.ctol >= 0)


def make_task(problem: Problem, options: Options) -> Task:
    """The options come from `trace_functions`."""
    program, *limits = options.constraints
    dtype, layout = problem.layout.dtype, Layout(program.output)

    def flat(x: Array) -> Any:
        return layout.flatten(program(problem.layout.unflatten(x))).astype(dtype)

    return Task(
        problem=problem,
        constraints=trace(flat, problem.x0),
        limits=Box(*(side.astype(dtype) for side in flat_box(limits, layout))),
        layout=layout,
        ctol=None if options.ctol is None else jnp.asarray(options.ctol).astype(dtype),
        hessian=options.hessian if options.hessian in NAMED_MODES else "auto",
    )
