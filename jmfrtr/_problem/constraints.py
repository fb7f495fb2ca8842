"""lower ≤ c(x) ≤ upper: reading it from the user, in our form or in SciPy's."""

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jmfrtr import _checks as checks
from jmfrtr._algebra.products import matmul
from jmfrtr._problem.bounds import checked_limits
from jmfrtr._problem.objective import call_user, call_with_args


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """Asks for `lower <= fun(x, *args) <= upper`.

    Attributes:
        fun: Gets the `args` of f, and returns an array or a pytree of arrays.
        lower: A scalar, or a pytree (prefix) like the value of `fun`. It may be traced.
        upper: The same. Where it equals `lower`, the constraint is an equality. One with no finite
            limit warns.

    Examples:
        >>> on_sphere = jmfrtr.Constraint(lambda x: x @ x, lower=1, upper=1)
        >>> result = jmfrtr.minimize(jnp.sum, jnp.zeros(4), constraints=on_sphere)
        >>> print(result.x.round(3), result.multipliers[0].round(3))
        [-0.5 -0.5 -0.5 -0.5] 1.0
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = -math.inf
    upper: Any = math.inf


class Constraints(NamedTuple):
    """All those of a call. Once traced, one program and two flat lists of limits."""

    functions: Any
    lower: Any
    upper: Any


def checked_constraints(given: Any) -> Constraints | None:
    if given is None:
        return None
    each = [_as_ours(one) for one in (given if isinstance(given, list | tuple) else [given])]
    for one in each:
        checks.function("Constraint.fun", one.fun)
    parts = zip(*((one.fun, one.lower, one.upper) for one in each), strict=True)
    return Constraints(*parts) if each else None


def constraint_values(functions: Any, x: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    def checked(leaf: Any) -> Array:
        is_number = jnp.isscalar(leaf) or hasattr(leaf, "dtype")
        if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)):
            raise TypeError(
                "A constraint must return real floating-point arrays, and not a comparison: for "
                f"c(x) <= 1, pass Constraint(c, upper=1). It returned {leaf!r}."
            )
        return jnp.asarray(leaf)

    values = tuple(
        call_user("Constraint.fun", partial(call_with_args, "Constraint.fun", fun, 1), x, args)
        for fun in functions
    )
    if any(value is None for value in values):
        raise TypeError("A constraint returned None. It must return the value to be limited.")
    return jax.tree.map(checked, values)


def with_program(constraints: Constraints, program: Any) -> Constraints:
    """The traced constraints, whose limits can now be checked against their values' shapes."""
    if not any(leaf.size for leaf in jax.tree.leaves(program.output)):
        raise ValueError("`constraints` returns no values. To have none, pass an empty list.")
    lower: list[Any] = []
    upper: list[Any] = []
    for i, value in enumerate(program.output):
        limits = constraints.lower[i], constraints.upper[i]
        low, high = checked_limits(limits, value, f"constraints[{i}]", "its value")
        if _is_absent(low) and _is_absent(high):
            checks.warn(
                f"`constraints[{i}]` has no finite limit, so it constrains nothing. Give it "
                "`lower` or `upper`: Constraint(c, 0, 0) asks for c(x) = 0, and "
                "Constraint(c, lower=0) for c(x) >= 0."
            )
        lower, upper = lower + low, upper + high
    return Constraints(program, lower, upper)


def _is_absent(limits: list[Any]) -> bool:
    is_known = not any(isinstance(limit, jax.core.Tracer) for limit in limits)
    return is_known and all(np.all(np.isinf(limit)) for limit in jax.device_get(limits))


def _as_ours(given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(
                "A constraint in a dict needs a 'fun', and a 'type' of 'eq' or 'ineq'; "
                f"got {given!r}."
            )
        fun = _of_x_alone(given["fun"], tuple(given.get("args", ())))
        return Constraint(fun, 0.0, 0.0 if kind == "eq" else math.inf)
    scipy = sys.modules.get("scipy.optimize")
    if scipy is None or not isinstance(given, scipy.LinearConstraint | scipy.NonlinearConstraint):
        raise TypeError(
            "`constraints` must be a jmfrtr.Constraint(fun, lower, upper), one of SciPy's "
            f"constraints, or a list of them; got {given!r}."
        )
    if np.any(given.keep_feasible):
        raise ValueError(
            "`keep_feasible` is not supported: only `bounds` hold at every evaluation."
        )
    is_linear = isinstance(given, scipy.LinearConstraint)
    limits = (list(side) if isinstance(side, tuple) else side for side in (given.lb, given.ub))
    return Constraint(_linear(given.A) if is_linear else _of_x_alone(given.fun), *limits)


def _of_x_alone(fun: Callable[..., Any], own_args: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """SciPy's constraints do not take the objective's `args`, and their value is a vector."""
    checks.function("fun", fun)

    def values(x: Any, *_: Any) -> Array | None:
        return None if (value := fun(x, *own_args)) is None else ravel_pytree(value)[0]

    return values


def _linear(matrix: Any) -> Callable[..., Array]:
    """The product with a dense or a SciPy sparse matrix."""
    rows, columns = matrix.shape

    def flat(x: Any) -> Array:
        vector = ravel_pytree(x)[0]
        if vector.size != columns:
            raise ValueError(
                f"A LinearConstraint has {columns} columns, and x0 has {vector.size} entries."
            )
        return vector

    def dense(matrix: Array, x: Any, *_: Any) -> Array:
        return matmul(jnp.asarray(matrix, (vector := flat(x)).dtype), vector)

    def sparse(row: Array, column: Array, entries: Array, x: Any, *_: Any) -> Array:
        terms = jnp.asarray(entries, (vector := flat(x)).dtype) * vector[column]
        return jax.ops.segment_sum(terms, row, rows)

    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo()
        return Partial(sparse, listed.row, listed.col, listed.data)
    return Partial(dense, matrix)
