"""The pattern of a function's Jacobian, from the program of its linearization."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmfrtr._jaxprs.cpu.marks import tracing_for_host
from jmfrtr._jaxprs.host.plans import values_at
from jmfrtr._jaxprs.host.runs import Unsuited
from jmfrtr._jaxprs.patterns.reads import Dense, Reads, own_reads
from jmfrtr._jaxprs.patterns.rules import walk


def jacobian_pattern(
    function: Callable[..., Any], x: Any, arrays: list[Any], views: list[list[Any]]
) -> tuple[Any, int]:
    """That of `function(x, arrays)` as a SciPy matrix, and the first view that it rests on.

    x gives only the type of a vector. The three views hold none, some and all of the values that
    are known of the arrays, with None for the others. It may raise `Dense`.
    """
    kinds = [x, *map(jax.typeof, arrays)]

    def linearized(x: Any, arrays: list[Any]) -> Any:
        return jax.linearize(lambda x: function(x, arrays), x)[1]

    try:
        with tracing_for_host():
            primal, stored = jax.make_jaxpr(linearized, return_shape=True)(x, arrays)
            linear = jax.make_jaxpr(lambda product, v: product(v))(stored, x)
    except Exception as error:  # f lacks this derivative, and the solver has other ways
        raise Dense from error

    def point(seed: int, view: int) -> list[Any]:
        rng, pairs = np.random.default_rng(seed), zip([None, *views[view]], kinds, strict=True)
        return [_random(rng, kind) if value is None else value for value, kind in pairs]

    @functools.cache
    def samples() -> list[Any]:
        return list(zip(*values_at(primal, [point(0, 2), point(1, 2)]), strict=True))

    operands: list[Any] = [lambda i=i: samples()[i] for i in range(len(primal.out_avals))]
    try:
        (reads,) = walk(linear, [*operands, own_reads(x.size)])
        empty = Reads(np.zeros(linear.out_avals[0].size, int), own_reads(x.size).table)
        pattern = (reads if isinstance(reads, Reads) else empty).matrix()
        if not samples.cache_info().currsize:
            return pattern, 0
        (other,) = values_at(primal, [point(0, 1)])
    except Unsuited as error:
        raise Dense from error
    # Indices may have been computed from floats, as those of `jnp.interp` are.
    rests_on_floats = any(
        a.dtype.kind in "iu" and np.array_equal(a, b) and not np.array_equal(a, c)
        for (a, b), c in zip(samples(), other, strict=True)
    )
    return pattern, 1 + rests_on_floats


def _random(rng: np.random.Generator, kind: Any) -> Any:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended):
        raise Dense
    values = (
        rng.uniform(0.1, 1, kind.shape)
        if jnp.issubdtype(kind.dtype, jnp.inexact)
        else rng.integers(0, 9, kind.shape)
    )
    return np.asarray(values).astype(kind.dtype)
