"""The pattern of a function's Jacobian, from the program of its linearization."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs.cpu.marks import tracing_for_host
from jmfrtr._jaxprs.evaluation import run
from jmfrtr._jaxprs.host.plans import values_at
from jmfrtr._jaxprs.host.runs import Run, Unsuited
from jmfrtr._jaxprs.patterns.reads import Dense, Reads, own_reads
from jmfrtr._jaxprs.patterns.rules import Known, walk


def jacobian_pattern(
    function: Callable[..., Any], x: Any, arrays: list[Any], tiers: list[int | None], budget: float
) -> tuple[Any, int]:
    """That of `function(x, arrays)` as a SciPy matrix, and the highest tier that it rests on, or 0.

    x gives only the type of a vector. Each array has a tier, 1 or 2, or None if it is not known.
    It raises `Dense` before it has handled more numbers than `budget`.
    """

    def linearized(x: Any, arrays: list[Any]) -> Any:
        return jax.linearize(lambda x: function(x, arrays), x)[1]

    try:
        with tracing_for_host():
            primal, stored = jax.make_jaxpr(linearized, return_shape=True)(x, arrays)
            linear = jax.make_jaxpr(lambda product, v: product(v))(stored, x)
    except Exception as error:  # f lacks this derivative, and the solver has other ways
        raise Dense from error

    operands = [x, *arrays]

    @functools.cache
    def dependence(tier: int) -> list[bool]:
        return _depends(primal, [each is None or each > tier for each in [None, *tiers]])

    @functools.cache
    def values() -> dict[int, Any]:
        """Of those results that depend neither on x nor on an array that is not known."""
        known = [i for i, tier in enumerate([None, *tiers]) if tier is not None]
        fixed = [i for i, depends in enumerate(dependence(2)) if not depends]

        def of_known(*given: Any) -> list[Any]:
            chosen = dict(zip(known, given, strict=True))
            inputs = (
                chosen.get(i, jnp.zeros(a.shape, a.dtype)) for i, a in enumerate(primal.in_avals)
            )
            results = run(primal, *inputs)
            return [results[i] for i in fixed]

        given = [operands[i] for i in known]
        return dict(zip(fixed, values_at(jax.make_jaxpr(of_known)(*given), given), strict=True))

    used: set[int] = set()

    def stored_value(i: int) -> Known | None:
        return None if dependence(2)[i] else Known(values()[i], lambda: used.add(i))

    inputs: list[Any] = [functools.partial(stored_value, i) for i in range(len(primal.out_avals))]

    def pattern() -> Any:
        (reads,) = walk(linear, [*inputs, own_reads(x.size)])
        empty = Reads(np.zeros(linear.out_avals[0].size, int), own_reads(x.size).table)
        return (reads if isinstance(reads, Reads) else empty).matrix()

    try:
        found = Run(budget).execute(pattern, ())
    except Unsuited as error:
        raise Dense from error
    return found, max((1 + dependence(1)[i] for i in used), default=0)


def _depends(jaxpr: Any, on: list[bool]) -> list[bool]:
    """Which results depend on these operands. They are those to which `vmap` gives an axis."""
    found: list[bool] = [False] * len(jaxpr.out_avals)
    noted = jax.custom_batching.custom_vmap(lambda results: [])

    @noted.def_vmap
    def note(size: int, batched: list[Any], results: Any) -> tuple[list[Any], list[Any]]:
        found[:] = batched[0]
        return [], []

    kinds = zip(jaxpr.in_avals, on, strict=True)
    types = [jax.ShapeDtypeStruct((2,) * varies + a.shape, a.dtype) for a, varies in kinds]
    axes = [0 if varies else None for varies in on]
    jax.eval_shape(jax.vmap(lambda *operands: noted(run(jaxpr, *operands)), axes), *types)
    return found
