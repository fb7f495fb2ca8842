"""`optimizer`: the iteration as an optax transformation."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._core.iteration.filter import empty_filter
from jmfrtr._core.run import advance, first_state
from jmfrtr._core.state import Region, RunState
from jmfrtr._entry import stored
from jmfrtr._entry.stored import FORMAT, OptimizerState
from jmfrtr._loops import while_loop
from jmfrtr._plumbing.sharding import keeping_shardings, vary, varying_axes
from jmfrtr._plumbing.transfers import allowing_transfers
from jmfrtr._plumbing.vectors import epsilon, norm, select
from jmfrtr._problem.call import Call, traced_call
from jmfrtr._problem.options import Options, stepping_options
from jmfrtr._problem.problem import Problem, make_problem
from jmfrtr._result import blank_info
from jmfrtr._sensitivity.implicit import refusing_derivatives
from jmfrtr._tracing.cache import compiled
from jmfrtr._tracing.variables import Layout, as_floats, split_variables

if TYPE_CHECKING:
    import optax

MAX_TRIALS = 30
_LOOP_OPTIONS = ("history", "callback", "progress")


def optimizer(
    value_fn: Callable[..., Any] | None = None, **options: Any
) -> "optax.GradientTransformationExtraArgs":
    """An optax transformation whose update is one accepted trust-region step.

    It is used as `optax.lbfgs` is: `update(grad, state, params, value=value, grad=grad,
    value_fn=f)`. It differentiates `value_fn` itself, so the incoming updates, `value` and `grad`
    are not read. Further keywords go to `value_fn` if it takes them, and are otherwise ignored, as
    `optax.chain` needs. The state has `value` and `grad` at the new parameters, for
    `optax.value_and_grad_from_state`, and the `info` of the last trial step.

    Args:
        value_fn: `(params, **keywords) -> value`. Given here, `update` needs no keywords.
        **options: Those of `minimize`, without `constraints`, `sparsity`, `trainable`, `history`,
            `callback` and `progress`. `maxiter` caps the trial steps of one update (default 30).
            After those, and at a minimizer, the update is zero. The variables are not rescaled,
            and there are no BFGS steps.

    Examples:
        >>> def loss(w):
        ...     return jnp.sum((w - 2) ** 2)
        >>> tx, params = jmfrtr.optimizer(loss), jnp.zeros(2)
        >>> updates, state = tx.update(jax.grad(loss)(params), tx.init(params), params)
        >>> print((params + updates).round(3))
        [2. 2.]
    """
    import optax  # here, because it takes longer to import than all of jmfrtr

    checks.function("value_fn", value_fn, optional=True)
    checked = stepping_options("optimizer", options)
    if checked.maxiter is None:
        checked = checked._replace(maxiter=checks.limit("maxiter", MAX_TRIALS))
    for name in _LOOP_OPTIONS:
        if getattr(checked, name):
            raise TypeError(f"`optimizer` has no loop for `{name}`. Read `state.info` in your own.")
    checked = checked._replace(method=checked.method.replace(rescale=False, secant=False))
    bound_value_fn = value_fn

    @allowing_transfers
    def init(params: Any) -> OptimizerState:
        numbers = as_floats(split_variables(params, "params")[0])
        layout = Layout(numbers)
        checks.filter_fits(checked.method.filter_capacity, layout.size)
        x, zero = jnp.zeros(layout.size, layout.dtype), jnp.zeros((), layout.dtype)
        state = OptimizerState(
            format=jnp.int32(FORMAT),
            nit=jnp.int32(0),
            value=zero + jnp.inf,
            grad=jax.tree.map(jnp.zeros_like, numbers),
            info=blank_info(zero, zero),
            region=stored.Region(zero, zero),
            filter=stored.to_stored_filter(
                stored.storable_filter(checked.method.filter_capacity, x)
            ),
            ceiling=zero,
            first_gradient=zero,
        )
        state = vary(state, varying_axes(numbers))  # as an update leaves it, for a loop's carry
        return jax.tree.map(jnp.copy, state)  # no buffer twice, so that the state can be donated

    def update(
        updates: Any,
        state: OptimizerState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **keywords: Any,
    ) -> tuple[Any, OptimizerState]:
        f = bound_value_fn if value_fn is None else value_fn
        if f is None:
            raise TypeError("`value_fn` is missing. Pass it to `optimizer`, or to `update`.")
        checks.function("value_fn", f)
        if params is None:
            raise TypeError("`params` is missing. Call `update(grads, state, params)`.")
        numbers, others = split_variables(params, "params")
        keywords = _taken_by(f, keywords)
        options = checked._replace(
            hessian=_with_keywords(checked.hessian, keywords),
            preconditioner=_with_keywords(checked.preconditioner, keywords),
        )
        call = traced_call(_with_keywords(f, keywords), numbers, others, (), options)
        return compiled(_update, call, numbers, state)

    return optax.GradientTransformationExtraArgs(init, update)


# `optax.inject_hyperparams` finds the options by their names in the signature.
optimizer.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [inspect.signature(optimizer).parameters["value_fn"]]
    + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in Options(maxiter=MAX_TRIALS)._asdict().items()
        if name not in _LOOP_OPTIONS
    ]
)


def _with_keywords(function: Any, keywords: dict[str, Any]) -> Any:
    """As a pytree, so that the arrays among the keywords are traced."""
    if not callable(function):
        return function
    return jax.tree_util.Partial(
        lambda f, keywords, *x: f(*x, **keywords), function, _taken_by(function, keywords)
    )


def _taken_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """`optax.chain` hands every keyword to every member, so some may be meant for another."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


@keeping_shardings
def _update(call: Call, numbers: Any, old: OptimizerState) -> tuple[Any, OptimizerState]:
    problem = make_problem(call, numbers)
    layout, x = problem.layout, problem.x0
    start = first_state(problem, x, watched=True)
    start = start._replace(filter=empty_filter(len(old.filter.used), x))
    # A radius that has shrunk to nothing at one objective's minimizer would cripple the next.
    usable = old.region.radius > epsilon(x) ** 0.5 * start.extent
    start = start._replace(region=select(usable, Region(*old.region), start.region))

    def try_a_step(state: RunState) -> RunState:
        new = advance(problem, state, None, once=True)[0]
        return select(state.nfev == 0, vary(_recall(problem, new, old), problem.axes), new)

    end = refusing_derivatives(lambda: while_loop(lambda s: s.is_running, try_a_step, start))
    assert end.info is not None
    value = end.point.fun.astype(layout.dtype)
    new = OptimizerState(
        format=jnp.full_like(old.format, FORMAT),
        nit=old.nit + end.nit,
        value=value,
        grad=layout.unflatten_gradient(end.point.jac),
        info=end.info._replace(fun=value, grad_norm=_grad_norm(problem, end)),
        region=stored.Region(*select(end.progress.within_rounding, start.region, end.region)),
        filter=stored.to_stored_filter(end.filter),
        ceiling=end.ceiling.astype(layout.dtype),
        first_gradient=end.progress.first_gradient,
    )
    return layout.unflatten(_change(problem, x, end.point.x)), new


def _grad_norm(problem: Problem, state: RunState) -> Array:
    return norm(problem.projected(state.point.x, state.point.jac))


def _recall(problem: Problem, state: RunState, old: OptimizerState) -> RunState:
    """Take up the filter and f_sup if the objective is the last update's.

    It is if the value and the gradient's norm are as that update left them. Otherwise the step must
    lower f, and no other batch has a say.
    """
    fun, grad_norm = state.point.fun, _grad_norm(problem, state)
    eps = max(epsilon(fun), epsilon(old.value))
    value = fun.astype(old.value.dtype)
    same = jnp.abs(value - old.value) <= 16 * eps * jnp.abs(value)
    same &= jnp.abs(grad_norm - old.info.grad_norm) <= eps**0.5 * grad_norm
    first_gradient = jnp.where(same, old.first_gradient, grad_norm)
    return state._replace(
        filter=stored.from_stored_filter(old.filter._replace(used=old.filter.used & same)),
        ceiling=jnp.where(same, old.ceiling.astype(fun.dtype), fun),
        progress=state.progress._replace(first_gradient=first_gradient),
    )


def _change(problem: Problem, old: Array, new: Array) -> Array:
    """new - old, nudged where adding it to `old` would round to outside the box."""
    change = problem.layout.round(jnp.where(jnp.isfinite(old), new - old, 0))
    if problem.box is None:
        return change
    landing = problem.layout.round(old + change)
    inwards = jnp.sign(problem.box.project(landing) - landing)
    return change + inwards * 2 * problem.layout.precision() * jnp.abs(change)
