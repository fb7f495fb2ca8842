"""What a run reports."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmfrtr._tracing.variables import join_variables, reveal_static, variable_name


class Status(enum.IntEnum):
    """How a run ended. `Result.message` says what to try next.

    Attributes:
        CONVERGED: The stopping test holds at x.
        MAXITER: The run reached `maxiter` or `maxfev` first.
        STALLED: No step makes progress, and the stopping test does not hold.
        NONFINITE: The start, or the value or gradient there, is not finite.
        UNBOUNDED: f goes on falling as x runs away.
        STOPPED: The callback returned True.
        INFEASIBLE: x is a local minimizer of the violation, which is not zero there.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2), maxiter=1)
        >>> jmfrtr.Status(int(result.status)).name
        'MAXITER'
    """

    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    STOPPED = 5
    INFEASIBLE = 6


RUNNING = -1
# Stored states and results hold an index into this.
MODES = (
    "forward-over-reverse",
    "reverse-over-reverse",
    "forward-over-forward",
    "differences",
    "function",
    "gauss-newton",
)

_MESSAGES = {
    Status.CONVERGED: "The stopping test holds at x.",
    Status.MAXITER: (
        "The iteration limit came before the stopping test held. Raise `maxiter` or `maxfev`, go "
        "on from `result.x`, or set a looser `gtol`."
    ),
    Status.STALLED: (
        "No step makes progress, and the stopping test does not hold. Check f for a kink, a jump, "
        "the edge of its domain or a wrong custom gradient at x. If f is smooth there, loosen "
        "`gtol` (and any `ctol`) or use float64."
    ),
    Status.NONFINITE: (
        "The start, or the value or gradient there, is NaN or infinite, or a traced option is "
        "invalid (such as a lower bound above its upper bound). Start inside the domain of f, and "
        "check the data in `args`."
    ),
    Status.UNBOUNDED: (
        "f has no minimizer this way: it keeps falling as x runs away, however slowly, or falls to "
        "minus infinity. Check the sign of f, or add `bounds` or a penalty."
    ),
    Status.STOPPED: "The callback returned True. To go on, start again from `result.x`.",
    Status.INFEASIBLE: (
        "x is a local minimizer of the violation, which is not zero there. Check the equations, "
        "constraints and bounds for a contradiction. If they are not linear, try another start."
    ),
}

_NONFINITE_VALUE = (
    "The likely cause is a NaN in the data, 0/0, an overflow, or the root, power or logarithm of a "
    "negative number. Check the data, and start inside the domain of the function."
)
_NONFINITE_GRADIENT = (
    "The likely cause is a root, power, norm, logarithm or quotient whose argument is exactly 0 "
    "there, as when a threshold starts on a data point, or an overflow. This counts in the unused "
    "branch of jnp.where too. Move the start a little."
)
MAX_NAMED = 4  # variables in one message


class Info(NamedTuple):
    """One iteration.

    With constraints it also has `violation`, the largest one. Then `grad_norm` is the Lagrangian's,
    `ratio` is the share of Newton's step that was taken, and `radius` is the step's length.

    Attributes:
        fun: The value after the iteration.
        grad_norm: The gradient's 2-norm there, without the components that a bound holds.
        radius: The bound on the step.
        step_norm: Its length, in the trust region's norm.
        ratio: The actual decrease over the predicted one (2.9), within ±10¹⁰.
        weighted_ratio: The blend that sets the radius (2.7). After a rejection it is `ratio`.
        accepted: Whether the step was taken.
        nonconvex: Whether its model had negative curvature.
        filter_size: The gradients in the filter, after the iteration.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2), history=20)
        >>> print(result.history.accepted[0], result.history.fun[0] < f(jnp.zeros(2)))
        True True
    """

    fun: Array
    grad_norm: Array
    radius: Array
    step_norm: Array
    ratio: Array
    weighted_ratio: Array
    accepted: Array
    nonconvex: Array
    filter_size: Array


class ConstrainedInfo(NamedTuple):
    """`Info` with the violation. Stored states hold an `Info`, so that can have no new field."""

    fun: Array
    grad_norm: Array  # of the Lagrangian
    radius: Array
    step_norm: Array
    ratio: Array
    weighted_ratio: Array
    accepted: Array
    nonconvex: Array
    filter_size: Array
    violation: Array


def blank_info(fun: Array, zero: Array) -> Info:
    no = jnp.bool_(False)
    return Info(fun, zero, zero, zero, zero, zero, no, no, jnp.int32(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of a run, or of a batch of runs. A pytree of arrays, which prints a summary.

    Attributes:
        x: The minimizer, shaped like x0. After a failure, the best point seen; or at `MAXITER` with
            `LIGHT`, the last.
        fun: The value at x.
        jac: The gradient at x, as `jax.grad` gives it, so conjugated for complex leaves. It is the
            whole gradient of f, with no terms for bounds or constraints.
        aux: What f returned beside its value at x, or None.
        status: A `Status`, as an integer.
        nit: Iterations, whether their step was taken or not.
        nfev: Values of f computed.
        njev: Gradients computed. Each comes together with a value.
        nhev: Hessian products computed.
        history: None, or an `Info` of arrays with a row for each recorded iteration. Unused rows
            hold NaN, False or 0.
        violation: The largest violation of a constraint, or residual of a root; otherwise None.
        multipliers: None, or a tuple with a y for each constraint, shaped like its value, such that
            ∇f + Σ y·∇c = 0 in the variables that no bound holds. y ≥ 0 on an upper limit, y ≤ 0 on
            a lower one, and y is exactly 0 between. Redundant constraints share theirs.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> result = jmfrtr.minimize(f, jnp.zeros(2))
        >>> print(result.fun, result.message)
        2.0 CONVERGED: The stopping test holds at x.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    history: Info | ConstrainedInfo | None
    _mode: Array = dataclasses.field(repr=False)
    # The index of the variable that runs away, or of a fit's first point that is not finite.
    _runaway: Array | None = dataclasses.field(default=None, repr=False)
    violation: Array | None = None
    multipliers: Any = None
    _labels: ClassVar[tuple[str, ...]] = ()  # of the variables; a `Fit` sets those of its result

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return ~self.status.astype(bool)  # a comparison would copy its 0 to the device

    @property
    def hessian_mode(self) -> str:
        """How Hessian products were taken. Outside `jit` only."""
        return MODES[self._on_host("_mode", "hessian_mode").flat[0]]

    @property
    def message(self) -> str:
        """What happened and what to try next. Outside `jit` only."""
        status = self._on_host("status", "message")
        if status.ndim == 0:
            index = -1 if self._runaway is None else int(self._runaway)
            if status == Status.NONFINITE:
                return self._why_nonfinite(index)
            text = _describe(int(status))
            return (
                text if index < 0 else f"{text} The variable that runs away is {self._name(index)}."
            )
        codes, counts = np.unique(status, return_counts=True)
        return "\n".join(
            f"{count} of {status.size} {_describe(int(code))}"
            for code, count in zip(codes, counts, strict=True)
        )

    def _name(self, index: int) -> str:
        return self._labels[index] if self._labels else f"x{variable_name(self.jac, index)}"

    def _nonfinite_names(self, numbers: Any) -> str:
        parts = [
            part.ravel()
            for leaf in map(np.asarray, jax.tree.leaves(numbers))
            for part in ((leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,))
        ]
        indices = np.flatnonzero(~np.isfinite(np.concatenate(parts, dtype=float)))
        names = ", ".join(dict.fromkeys(self._name(int(i)) for i in indices[:MAX_NAMED]))
        return names + (f" and {len(indices) - MAX_NAMED} more" * (len(indices) > MAX_NAMED))

    def _why_nonfinite(self, point: int) -> str:
        place = f", first at data point {point}" if point >= 0 else ""
        if names := self._nonfinite_names(numbers_of(self)):
            return f"NONFINITE: The start is NaN or infinite in {names}."
        if not np.isfinite(value := float(self.fun)):
            return f"NONFINITE: The value at the start is {value}{place}. {_NONFINITE_VALUE}"
        if names := self._nonfinite_names(self.jac):
            fault = f"The gradient at the start is NaN or infinite for {names}{place}."
            return f"NONFINITE: {fault} {_NONFINITE_GRADIENT}"
        return _describe(Status.NONFINITE)

    def _on_host(self, field: str, asked: str) -> np.ndarray:
        value = getattr(self, field)
        if isinstance(value, jax.core.Tracer):
            raise TypeError(
                f"`Result.{asked}` is text, which a traced function cannot make. Return the result "
                "and read it outside; inside, use `status`."
            )
        return np.asarray(value)

    def __str__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or np.size(self.status) == 0:
            return repr(self)
        lines = [self.message]
        if np.ndim(self.status) == 0:
            lines += [f"  fun: {float(self.fun):.9g}", f"    x: {shown(self.x, 200)}"]
        else:
            lines.append(f"  fun: {_span(self.fun)}")
        if self.violation is not None:
            lines.append(f" violation: {_span(self.violation)}")
        counts = (
            f"{name} {_span(getattr(self, name))}" for name in ("nit", "nfev", "njev", "nhev")
        )
        return "\n".join([*lines, f" work: {', '.join(counts)} ({self.hessian_mode})"])


def numbers_of(result: Result) -> list[Any]:
    """The leaves of x that were variables, which are those that have a gradient."""
    x, jac = (jax.tree.leaves(tree, lambda a: a is None) for tree in (result.x, result.jac))
    return [leaf for leaf, slope in zip(x, jac, strict=True) if slope is not None]


def with_others(result: Result, others: Any) -> Result:
    """Put back the leaves of x0 and of aux that are not numbers."""
    if others is None and result.aux is None:
        return result
    x = join_variables(result.x, others)
    return dataclasses.replace(result, x=x, aux=reveal_static(result.aux))


class _Shown:
    """A leaf that prints without its type."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        return " ".join(str(self.leaf).split())


def _describe(code: int) -> str:
    return f"{Status(code).name}: {_MESSAGES[Status(code)]}"


def shown(x: Any, width: int) -> str:
    with np.printoptions(threshold=8, edgeitems=3, precision=6):
        text = str(jax.tree.map(_Shown, x))
    return text if len(text) <= width else text[: width - 3] + "..."


def _span(values: Array) -> str:
    low, high = np.fmin.reduce(np.ravel(values)), np.fmax.reduce(np.ravel(values))
    return f"{low:.9g}" if low == high else f"{low:.9g} to {high:.9g}"
