"""An eager call looks for structure, and compiles factors, only once products have proved slow."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jmfrtr._jaxprs import is_program
from jmfrtr._plumbing.partition import is_eager, partition
from jmfrtr._problem.call import Call
from jmfrtr._problem.objective import Goal
from jmfrtr._problem.problem import NO_LIMIT, product_time
from jmfrtr._problem.structure import looks_for_structure, search_of, with_structure
from jmfrtr._result import Result, Status
from jmfrtr._sparse.detection import was_searched

Output = TypeVar("Output")

WAIT = 2e9  # ns, which is less than it takes to find and compile factors
LEAST_PATIENCE, MOST_PATIENCE = 100, 1500  # evaluations


def solved_with_structure(
    solve: Callable[[Call], Output],
    call: Call,
    numbers: Any,
    runs: Callable[[Any], Result] = lambda result: result,
) -> Output:
    """A second solve begins at x₀ again, so the answer is that of one way or the other."""
    if not _can_wait(call, numbers):
        return solve(with_structure(call, numbers))

    def by_products(patience: int) -> Output:
        return solve(call.with_options(sparsity=None)._replace(patience=np.int32(patience)))

    search, attempt, was_cut = search_of(call), None, True
    if not was_searched(search):
        time = product_time(call.f.code.work, call.layout.size)
        patience = int(np.clip(WAIT / time, LEAST_PATIENCE, MOST_PATIENCE))
        ends = runs(attempt := by_products(patience))
        status, nfev, nhev = jax.device_get((ends.status, ends.nfev, ends.nhev))
        if not np.isin(status, (Status.MAXITER, Status.STALLED)).any():
            return attempt
        was_cut = bool(np.any(nfev + nhev >= patience))
    structured = with_structure(call, numbers, search)
    if structured.options.sparsity is not None:
        return solve(structured)
    return by_products(NO_LIMIT) if attempt is None or was_cut else attempt


def _can_wait(call: Call, numbers: Any) -> bool:
    """Products serve roots and constraints badly. And a run with effects must not be repeated."""
    options = call.options
    programs = filter(is_program, jax.tree.leaves(call, is_leaf=is_program))
    return (
        looks_for_structure(call, numbers)
        and call.goal is not Goal.ROOT
        and all(option is None for option in (options.constraints, options.maxfev))
        and not options.progress
        and is_eager(partition((call, numbers))[0])
        and not any(program.code.has_effects for program in programs)
    )
