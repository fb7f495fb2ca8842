"""Derivatives of a root, by the implicit function theorem: J·dx = -∂F/∂θ·dθ."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmfrtr._algebra.searches import solved_twice
from jmfrtr._core.state import Point
from jmfrtr._jaxprs import trace
from jmfrtr._plumbing.vectors import LinearMap, frozen, largest, nonzero
from jmfrtr._problem.models import has_forward_mode, linear_maps
from jmfrtr._problem.problem import Problem
from jmfrtr._roots.linear import linearizer, sampled_terms
from jmfrtr._sensitivity.implicit import held_constant, if_converged, moving_part

MAX_ERROR = 0.03  # the share of a solution by which a second solve, for its residual, may change it


def with_derivatives(
    problem: Problem, x: Array, sizes: Array, converged: Array
) -> tuple[Point, Array]:
    """The point with its ½‖F‖², gradient and aux, and F. Only x and aux have derivatives."""
    assert problem.equations is not None
    equations, fixed = problem.equations.call, x

    def inverses(b: Array) -> tuple[Array, Array]:
        """J⁻¹b and J⁻ᵀb. A derivative uses one of them, and the other is not compiled."""
        here = linearizer(problem, fixed)(fixed)
        solves = here.factorized(sizes, converged)
        rows = nonzero(solves.terms(sizes))
        columns = nonzero(sampled_terms(here.pull, 1 / rows))
        return (
            _checked(here.push, solves.solve, b, 1 / sizes, 1 / rows),
            _checked(here.pull, solves.solve_transposed, b, rows, 1 / columns),
        )

    solver = trace(inverses, x)
    call = solver.call  # and not its constants, which are tracers

    @jax.custom_jvp
    def root(x: Array, converged: Array, constants: Any, of_solver: Any) -> Array:
        return x

    @functools.partial(root.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        x = root(*primals)  # so that higher orders come here too
        _, converged, constants, of_solver = primals
        function, theta, theta_dot = moving_part(equations, constants, tangents[2])

        def of_both(both: tuple[Array, list[Array]]) -> tuple[Array, None]:
            return function(*both)[0].astype(x.dtype), None

        is_forward = has_forward_mode(lambda x: of_both((x, theta)), x)
        push = linear_maps(of_both, (x, theta), is_forward)[2]
        solves = [lambda _, b, k=k: call(of_solver, b)[k] for k in (0, 1)]

        def tangent(theta_dot: list[Array]) -> Array:
            still = jax.tree.map(jnp.zeros_like, theta)
            right = -push((jnp.zeros_like(x), theta_dot))
            return lax.custom_linear_solve(lambda v: push((v, still)), right, *solves)

        return x, if_converged(converged, tangent, theta_dot)

    x = root(x, converged, problem.equations.constants, frozen(solver.constants))
    values = held_constant(functools.partial(problem.equations, fixed))[0]
    fun, gradient, _ = held_constant(lambda: problem.model(largest(sizes), fixed)[:3])
    has_aux = jax.tree.leaves(problem.objective.output[1])
    aux = problem.equations(x)[1] if has_aux else problem.objective.output[1]
    return Point(x, fun, gradient, aux), values


def _checked(product: LinearMap, solve: LinearMap, b: Array, of_x: Array, of_b: Array) -> Array:
    """The solution, or NaN if J is singular or the solve has not converged.

    The weights `of_x` and `of_b` keep the rounding error of large terms from passing for a failure.
    """
    x, residual, changes = solved_twice(product, solve, b, lambda v: largest(of_x * v))
    is_reached = largest(of_b * residual) <= MAX_ERROR * largest(of_b * b)
    is_settled = is_reached & (changes[1] <= MAX_ERROR * changes[0])
    return jnp.where(jnp.all(b == 0), 0, jnp.where(is_settled, x, jnp.nan))
