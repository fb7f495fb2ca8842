"""Derivatives of a solution, by the implicit function theorem.

With θ for every array that f closes over or is given, ∇f(x, θ) = 0 gives H·dx = -∂∇f/∂θ·dθ on the
free variables. The others move with their bounds.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from jmfrtr._core.run import Outcome
from jmfrtr._core.state import Point
from jmfrtr._jaxprs import (
    Traced,
    guarded,
    in_few_kernels,
    is_zero,
    keeping_zeros,
    nan_unless,
    trace,
)
from jmfrtr._loops import if_any_lane
from jmfrtr._plumbing.sharding import varying_axes
from jmfrtr._plumbing.vectors import LinearMap, Tree, dot, frozen, known, masked, pseudo_random
from jmfrtr._problem import models as derivatives
from jmfrtr._problem.bounds import Box
from jmfrtr._problem.factorizers import SparseFactorizer
from jmfrtr._problem.problem import Problem
from jmfrtr._problem.stiffness import equilibrating_scale
from jmfrtr._result import Status
from jmfrtr._sensitivity.dense_solve import invert
from jmfrtr._sensitivity.iterative_solve import solve_symmetric
from jmfrtr._sensitivity.plain_solve import is_regular, solve_once, solve_regular
from jmfrtr._sensitivity.polish import polished
from jmfrtr._sparse.definite import regular_factors
from jmfrtr._sparse.factors import Factors
from jmfrtr._sparse.sparsity import solve as solve_factored

MAX_DIAGONALIZED = 500  # variables

# (x, θ) ↦ (value, aux), where θ holds only the arrays that are being differentiated.
_Objective = Callable[[Array, list[Array]], tuple[Array, Any]]


class Care(enum.Enum):
    """When a derivative polishes the point, and resolves the soft directions of the Hessian."""

    NEVER = enum.auto()
    UNLESS_REGULAR = enum.auto()
    ALWAYS = enum.auto()


def held_constant(compute: Callable[[], Tree]) -> Tree:
    traced = trace(compute)
    return traced.call(frozen(traced.constants))


def without_derivatives(compute: Callable[[], Tree]) -> Tree:
    """Call `compute` with all that it closes over held constant, so that no loop is unrolled."""
    return held_constant(lambda: in_few_kernels(compute))


def refusing_derivatives(compute: Callable[[], Tree]) -> Tree:
    """Call `compute`, for a result that is no solution: a derivative of zero would mislead."""
    traced = trace(lambda: in_few_kernels(compute))
    return traced.call(
        [_without_derivative(a) if isinstance(a, jax.core.Tracer) else a for a in traced.constants]
    )


@jax.custom_jvp
def _without_derivative(array: Array) -> Array:
    return array


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The steps of `Solver` and `optimizer` have no derivative. Differentiate `minimize`, or "
        "pass their inputs through jax.lax.stop_gradient."
    )


def with_derivatives(problem: Problem, end: Outcome) -> Outcome:
    """The same outcome, with the derivatives of a solution."""
    converged, precondition = problem.has_derivative(end.status), problem.precondition
    if problem.sparsity is not None:
        precondition = _sparse_inverse(problem, end.point)
    # A plain solve would be slow where a preconditioner is needed, and square a fit's condition.
    care = Care.ALWAYS if precondition or problem.is_fit else Care.UNLESS_REGULAR
    solve = Partial(solve_symmetric)
    if problem.method.light:
        succeeded = end.status == int(Status.CONVERGED)
        solve, care = Partial(solve_once, frozen(problem.x0), succeeded), Care.NEVER
    point = stationary_point(
        end.point, converged, problem.objective, problem.box, solve, care, precondition
    )
    return end._replace(point=point)


def _sparse_inverse(problem: Problem, point: Point) -> Traced:
    """A preconditioner from the factors, or the usual one if those would hide a null space."""
    sparsity, x = problem.sparsity, point.x
    assert sparsity is not None

    def factorized() -> tuple[Factors, Array, Array]:
        model = problem.regular_model(jnp.ones((), x.dtype), x)
        entries, is_faithful, _ = SparseFactorizer(sparsity).form(model, x, jnp.ones_like(x))
        free = ~problem.held(x, point.jac)
        factors, is_regular = regular_factors(sparsity, entries, free)
        scale = equilibrating_scale(masked(model.product, free), x)
        return factors, is_regular & is_faithful, scale

    found, serves, scale = held_constant(factorized)

    def precondition(_: Array, v: Array) -> Array:
        return jnp.where(serves, solve_factored(sparsity, found, v), scale * (scale * v))

    return trace(precondition, x, x)


def stationary_point(
    point: Point,
    converged: Array,
    objective: Traced,
    box: Box | None,
    by_products: Partial,
    care: Care,
    precondition: Traced | None = None,
) -> Point:
    """The same point, with derivatives. `by_products` takes the arguments of `solve_symmetric`."""
    rule = _identity_with_rule(objective.call, precondition and precondition.call, care)
    metric = frozen(precondition.constants) if precondition else []
    return rule(point, converged, objective.constants, box, metric, by_products)


def gradient_with_derivatives(objective: Traced, x: Array, gradient: Array) -> Array:
    """The same gradient at x, with the derivatives that computing it again would give."""
    call = objective.call

    @jax.custom_jvp
    def known(gradient: Array, x: Array, constants: Any) -> Array:
        return gradient

    @functools.partial(known.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        _, x, constants = primals
        of_moving, theta, theta_dot = moving_part(call, constants, tangents[2])
        mode = _exact_mode(lambda x: of_moving(x, theta), x)
        push = _gradient_tangent(guarded(of_moving, keeping_zeros), mode, x, theta)
        return known(*primals), push(_instantiated(tangents[1], x), theta_dot)

    return known(gradient, x, objective.constants)


def moving_part(
    objective: Callable[..., Any], constants: list[Any], tangents: list[Any]
) -> tuple[_Objective, list[Array], list[Array]]:
    """The objective as a function of θ, the constants that have a tangent; θ; and its tangent."""
    moving = [i for i, tangent in enumerate(tangents) if not is_zero(tangent)]

    def of_moving(x: Array, theta: list[Array]) -> tuple[Array, Any]:
        replaced = dict(zip(moving, theta, strict=True))
        return objective([replaced.get(i, c) for i, c in enumerate(constants)], x)

    return of_moving, [constants[i] for i in moving], [tangents[i] for i in moving]


def _identity_with_rule(
    objective: Callable[..., Any],
    precondition: Callable[..., Any] | None,
    care: Care,
) -> Callable[..., Point]:
    @jax.custom_jvp
    def solution(point: Point, converged: Array, constants: Any, box: Any, *rest: Any) -> Point:
        return point

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Point, Point]:
        point = solution(*primals)  # so that higher orders come here too
        _, converged, constants, box, metric, by_products = primals
        of_moving, theta, theta_dot = moving_part(objective, constants, tangents[2])
        box_dot = []
        if not all(map(is_zero, tangents[3] or ())):
            box_dot = [_instantiated(tangent, point.x) for tangent in tangents[3]]
        tangent_map = functools.partial(
            _tangent,
            of_moving,
            precondition and functools.partial(precondition, metric, lax.stop_gradient(point.x)),
            by_products,
            care,
            point,
            converged,
            theta,
            box,
        )
        point_dot = if_converged(converged, tangent_map, (theta_dot, box_dot))
        return point, jax.tree.map(_typed_like, point_dot, point)

    return solution


def _typed_like(tangent: Any, primal: Array) -> Any:
    """The tangent of an integer is a NumPy array, which lacks the axes of a `shard_map`."""
    is_integer = tangent.dtype == jax.dtypes.float0
    return zero_from_primal(primal, symbolic_zeros=True) if is_integer else tangent


def _instantiated(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if is_zero(tangent) else tangent


def _tangent(
    objective: _Objective,
    precondition: Callable[[Array], Array] | None,
    by_products: Callable[..., Array],
    care: Care,
    point: Point,
    converged: Array,
    theta: list[Array],
    box: Box | None,
    inputs_dot: tuple[list[Array], list[Array]],
) -> Point:
    theta_dot, box_dot = inputs_dot
    mode = _exact_mode(lambda x: objective(x, theta), point.x)
    held = jnp.zeros(point.x.shape, bool)
    if box is not None:
        held = box.binds(point.x, point.jac) | (box.touches(point.x) & ~jnp.isfinite(point.jac))
    objective = guarded(objective, keeping_zeros, held=box is not None and not box_dot and held)

    def free(v: Array) -> Array:
        return v if box is None else jnp.where(held, 0, v)

    def project(y: Array) -> Array:
        return y if box is None else jnp.where(held, point.x, box.project(y))

    def linearize(y: Array) -> tuple[Array, LinearMap]:
        model = derivatives.EXACT_MODELS[mode](lambda x: objective(x, theta), y)
        return free(model.gradient), lambda v: free(model.product(free(v)))

    def hessian_at(y: Array) -> LinearMap:
        return linearize(y if y is x else project(y))[1]

    metric = precondition and (lambda v: free(precondition(free(v))))
    x, gradient, is_in_doubt = point.x, frozen(free(point.jac)), converged
    if care is Care.UNLESS_REGULAR:
        probe = jnp.where(converged, free(pseudo_random(x)), 0)
        is_in_doubt &= ~held_constant(lambda: is_regular(linearize(x)[1], probe, free(x), gradient))
    if care is not Care.NEVER:
        stop = free(x), gradient
        closer, gradient = held_constant(
            lambda: polished(lambda y: linearize(project(y)), metric, *stop, is_in_doubt)
        )
        # For higher orders, x must move with the solution.
        x += lax.stop_gradient(project(closer) - x)

    def with_bounds(box_dot: list[Array]) -> Array:
        """The change in x while the free variables stand still."""
        if box is None or not box_dot:
            return jnp.zeros_like(x)
        at_lower = (x < box.upper) | (point.jac > 0)
        return jnp.where(held, jnp.where(at_lower, box_dot[0], box_dot[1]), 0)

    jac_dot = _gradient_tangent(objective, mode, x, theta)

    def imbalance(x_dot: Array, theta_dot: list[Array]) -> Array:
        return -free(jac_dot(x_dot, theta_dot))

    def sample() -> Array:
        some_theta_dot, some_box_dot = jax.tree.map(_noise_like, (theta, [x] * len(box_dot)))
        return imbalance(with_bounds(some_box_dot), some_theta_dot)

    def corrected(x_dot: Array, solve: LinearMap, solve_transposed: LinearMap) -> Array:
        solves = (lambda _, b: solve(b)), (lambda _, b: solve_transposed(b))
        b = imbalance(x_dot, theta_dot)
        return x_dot + free(lax.custom_linear_solve(hessian, b, *solves, symmetric=True))

    def plainly_or(careful: LinearMap, plain: LinearMap | None = None) -> LinearMap:
        """At a regular point it is `plain`, by default a solve with the Hessian."""
        if care is Care.ALWAYS:
            return careful

        def solve(b: Array) -> Array:
            easy = (plain or functools.partial(solve_regular, hessian))(
                jnp.where(is_in_doubt, 0, b)
            )
            return if_any_lane(is_in_doubt, lambda: jnp.where(is_in_doubt, careful(b), easy), easy)

        return solve

    hessian, held_dot = hessian_at(x), with_bounds(box_dot)
    solve = functools.partial(by_products, hessian, metric, free(x), gradient)
    if care is Care.NEVER:
        x_dot = corrected(held_dot, solve, solve)
    elif known(x.size) <= MAX_DIAGONALIZED:
        inverse = held_constant(lambda: invert(hessian_at, x, gradient, is_in_doubt))
        # For a sum of squares, the second imbalance is Jᵀ(J·dx + dr), in which the terms cancel
        # before Jᵀ can square the condition number. Transposed, the two run in the other order.
        x_dot = corrected(held_dot, plainly_or(inverse.solve), plainly_or(inverse.apply))
        again = inverse.apply, lambda b: inverse.solve(b, sample())
        x_dot = corrected(x_dot, *(plainly_or(each, jnp.zeros_like) for each in again))
    else:
        x_dot = corrected(held_dot, plainly_or(solve), plainly_or(lambda b: solve(b, sample())))

    # The value's derivative needs no solve, since f is stationary in the free variables.
    fun_dot = _value_tangent(objective, mode, point.x, theta)(theta_dot)
    if box_dot:
        fun_dot += jnp.sum(keeping_zeros(held_dot, point.jac)).astype(fun_dot.dtype)
    held_jac_dot = jnp.zeros_like(x)
    if box is not None:
        held_jac_dot = jnp.where(held, jac_dot(x_dot, theta_dot), 0)
    aux_dot = point.aux
    if jax.tree.leaves(point.aux):
        push = jax.linearize(lambda x, theta: objective(x, theta)[1], x, theta)[1]
        aux_dot = push(x_dot, theta_dot)
    return Point(x_dot, fun_dot, held_jac_dot, aux_dot)


def _noise_like(array: Array) -> Array:
    noise = pseudo_random(jnp.zeros(jnp.size(array), jnp.float32), seed=1)
    return jnp.zeros_like(array) + noise.reshape(jnp.shape(array)).astype(array.dtype)


def _exact_mode(function: derivatives.Function, x: Array) -> str:
    builders = (functools.partial(build, function) for build in derivatives.EXACT_MODELS.values())
    found = derivatives.first_supported(builders, x)
    if isinstance(found, Exception):
        raise TypeError(
            "Differentiating a solution needs second derivatives of `f`, which it does not have. "
            "With diffrax, pass adjoint=diffrax.DirectAdjoint(); otherwise wrap the result in "
            f"jax.lax.stop_gradient. The error was: {found}"
        ) from found
    return derivatives.EXACT_MODES[found]


def _value_tangent(
    objective: _Objective, mode: str, x: Array, theta: list[Array]
) -> Callable[[list[Array]], Array]:
    """dθ ↦ df."""
    linearize = _in_reverse if mode == "reverse-over-reverse" else jax.linearize
    return linearize(lambda theta: objective(x, theta)[0], theta)[1]


def _gradient_tangent(
    objective: _Objective, mode: str, x: Array, theta: list[Array]
) -> Callable[[Array, list[Array]], Array]:
    """(dx, dθ) ↦ d∇f."""

    def gradient(x: Array, theta: list[Array]) -> Array:
        if mode == "forward-over-forward":
            return derivatives.forward_gradient(lambda x: objective(x, theta), x)
        return jax.grad(lambda x: objective(x, theta)[0])(x)

    if mode != "reverse-over-reverse":
        return jax.linearize(gradient, x, theta)[1]
    # Second derivatives are symmetric, so this pulls back the gradient by both x and θ.
    by_both = jax.grad(lambda x, theta: objective(x, theta)[0], (0, 1))
    pullback = jax.vjp(lambda x: by_both(x, theta), x)[1]
    return lambda x_dot, theta_dot: pullback((x_dot, theta_dot))[0]


def _in_reverse(function: Callable[..., Array], theta: list[Array]) -> tuple[Array, Any]:
    """`jax.linearize` for a scalar function that has only reverse mode."""
    value, gradient = jax.value_and_grad(function)(theta)

    def push(theta_dot: list[Array]) -> Array:
        terms = (dot(a, b).real for a, b in zip(gradient, theta_dot, strict=True))
        return sum((term.astype(value.dtype) for term in terms), jnp.zeros_like(value))

    return value, push


def if_converged(converged: Array, tangent_map: Callable[[Any], Tree], inputs_dot: Any) -> Tree:
    """The tangent if the run converged. Otherwise NaN, except that a zero stays a zero.

    So a batch member that the caller masks out, whose cotangent is zero, adds nothing to the
    gradient of an input that the batch shares. Multiplying by NaN would spoil it.
    """
    axes = varying_axes(converged)

    def if_so(v: Array) -> Array:
        # Within shard_map, a tangent cannot differ between devices where its primal does not.
        return jnp.where(converged, v, 0) if axes <= varying_axes(v) else v

    sums = (
        jnp.sum(nan_unless(converged, v)).real.astype(jnp.float32)
        for v in jax.tree.leaves(inputs_dot)
    )
    alarm = functools.reduce(jnp.add, sums)

    def finish(v: Array) -> Array:
        if v.dtype == jax.dtypes.float0:
            return v
        return nan_unless(converged, jnp.where(converged, v, alarm.astype(v.dtype)))

    return jax.tree.map(finish, tangent_map(jax.tree.map(if_so, inputs_dot)))
