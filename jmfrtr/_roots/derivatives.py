"""Derivatives of a root, by the implicit function theorem: J·dx = -∂F/∂θ·dθ."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._core.state import Point
from jmfrtr._plumbing.vectors import LinearMap, largest
from jmfrtr._problem.objective import frozen, trace
from jmfrtr._problem.problem import Problem
from jmfrtr._roots.linear import has_forward_mode, linearizer
from jmfrtr._roots.newton import sizes_at
from jmfrtr._sensitivity.implicit import held_constant, if_converged, moving_part

MAX_ERROR = 0.03  # the share of a solution by which a second solve, for its residual, may change it


def with_derivatives(
    problem: Problem, x: Array, widest: Array, converged: Array
) -> tuple[Point, Array]:
    """The point with its ½‖F‖², gradient and aux, and F. Only x and aux have derivatives."""
    assert problem.equations is not None
    sizes, equations, fixed = sizes_at(x, widest), problem.equations.call, x

    def inverse(b: Array, is_transposed: bool) -> Array:
        here = linearizer(problem, fixed)(fixed, sizes, converged)
        if is_transposed:
            return _checked(here.pull, here.solve_transposed, b, here.terms(sizes))
        return _checked(here.push, here.solve, b, 1 / sizes)

    solvers = [trace(functools.partial(inverse, is_transposed=way), x) for way in (False, True)]
    calls = [solver.call for solver in solvers]  # and not their constants, which are tracers

    @jax.custom_jvp
    def root(x: Array, converged: Array, constants: Any, of_solvers: Any) -> Array:
        return x

    @functools.partial(root.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        x = root(*primals)  # so that higher orders come here too
        _, converged, constants, of_solvers = primals
        function, theta, theta_dot = moving_part(equations, constants, tangents[2])
        push = _linearized(lambda x, theta: function(x, theta)[0].astype(x.dtype), x, theta)
        solves = [lambda _, b, k=k: calls[k](of_solvers[k], b) for k in (0, 1)]

        def tangent(theta_dot: list[Array]) -> Array:
            still = jax.tree.map(jnp.zeros_like, theta)
            right = -push(jnp.zeros_like(x), theta_dot)
            return lax.custom_linear_solve(lambda v: push(v, still), right, *solves)

        return x, if_converged(converged, tangent, theta_dot)

    x = root(x, converged, problem.equations.constants, frozen([s.constants for s in solvers]))
    values = held_constant(functools.partial(problem.equations, fixed))[0]
    fun, gradient, _ = held_constant(lambda: problem.model(largest(sizes), fixed)[:3])
    has_aux = jax.tree.leaves(problem.objective.output[1])
    aux = problem.equations(x)[1] if has_aux else problem.objective.output[1]
    return Point(x, fun, gradient, aux), values


def _linearized(function: Any, x: Array, theta: list[Array]) -> Any:
    """(dx, dθ) ↦ dF, also through a `custom_vjp`."""
    if has_forward_mode(lambda x: (function(x, theta), None), x):
        return jax.linearize(function, x, theta)[1]
    values, pull = jax.vjp(function, x, theta)
    return lambda *tangents: jax.linear_transpose(pull, values)(tangents)[0]


def _checked(product: LinearMap, solve: LinearMap, b: Array, weights: Array) -> Array:
    """The solution, or NaN if J is singular or the solve has not converged."""

    def improve(x: Array, _: None) -> tuple[Array, Array]:
        change = solve(b - product(x))
        return x + change, largest(weights * change)

    x, changes = lax.scan(improve, jnp.zeros_like(b), length=2)
    is_reached = largest(b - product(x)) <= MAX_ERROR * largest(b)
    is_settled = is_reached & (changes[1] <= MAX_ERROR * changes[0])
    return jnp.where(jnp.all(b == 0), 0, jnp.where(is_settled, x, jnp.nan))
