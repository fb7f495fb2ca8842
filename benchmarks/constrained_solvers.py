"""How each solver of constrained problems is driven. All get exact derivatives from JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cyipopt
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import slsqp_jax
import unopy

import jmfrtr
from benchmarks.problems.s2mpj import Problem
from benchmarks.solvers import HOST_SECONDS

MAXITER = 1000


class Run(NamedTuple):
    x: Any
    iterations: Any
    success: Any
    multipliers: Any = None


def ours(problem: Problem, x0: jax.Array, *args: Any) -> Run:
    constraint = jmfrtr.Constraint(problem.c, *problem.limits)
    bounds = problem.bounds if np.isfinite(problem.bounds).any() else None
    result = jmfrtr.minimize(problem.f, x0, args, bounds=bounds, constraints=constraint)
    return Run(result.x, result.nit, result.success, result.multipliers[0])


def slsqp_in_jax(problem: Problem, x0: jax.Array, *args: Any) -> Run:
    lower, upper = problem.limits
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal

    def equalities(x: jax.Array, args: Any) -> jax.Array:
        return problem.c(x, *args)[equal] - lower[equal]

    def inequalities(x: jax.Array, args: Any) -> jax.Array:
        c = problem.c(x, *args)
        return jnp.concatenate([c[above] - lower[above], upper[below] - c[below]])

    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=equalities if equal.any() else None,
        n_eq_constraints=int(equal.sum()),
        ineq_constraint_fn=None if equal.all() else inequalities,
        n_ineq_constraints=int(above.sum() + below.sum()),
        bounds=np.stack(problem.bounds, 1) if np.isfinite(problem.bounds).any() else None,
        config=slsqp_jax.SLSQPConfig(tolerance=slsqp_jax.ToleranceConfig(max_steps=MAXITER)),
    )
    end = optimistix.minimise(
        lambda x, args: (problem.f(x, *args), None),
        solver,
        x0,
        args,
        has_aux=True,
        max_steps=MAXITER,
        throw=False,
    )
    return Run(end.value, end.stats["num_steps"], end.result == optimistix.RESULTS.successful)


COMPILED = {"jmfrtr": ours, "slsqp-jax": slsqp_in_jax}


class Derivatives(NamedTuple):
    """For solvers that run on the host. The matrices come as their entries at the given places."""

    objective: Callable[..., Any]
    gradient: Callable[..., Any]
    constraints: Callable[..., Any]
    jacobian: Callable[..., Any]
    hessian: Callable[..., Any]  # (x, y, the weight of f) ↦ that of the Lagrangian
    jacobian_places: Any
    hessian_places: Any  # in the lower triangle

    def given(self, *args: Any) -> "Derivatives":
        """With the problem's `args` fixed, and in NumPy."""
        functions = (lambda *inputs, f=f: np.asarray(f(*inputs, *args)) for f in self[:5])
        return Derivatives(*functions, *self[5:])


def dense_derivatives(problem: Problem) -> Derivatives:
    f, c, n = problem.f, problem.c, problem.x0.size
    places, triangle = np.nonzero(np.ones((problem.limits[0].size, n))), np.tril_indices(n)

    def hessian(x: jax.Array, y: jax.Array, weight: float, *args: Any) -> jax.Array:
        return jax.hessian(lambda x: weight * f(x, *args) + y @ c(x, *args))(x)[triangle]

    functions = f, jax.grad(f), c, lambda *inputs: jax.jacfwd(c)(*inputs).ravel(), hessian
    return Derivatives(*map(jax.jit, functions), places, triangle)


def ipopt(problem: Problem, host: Derivatives, seconds: float = HOST_SECONDS) -> Run:
    class Callbacks:
        objective, gradient, constraints, jacobian, hessian = map(staticmethod, host[:5])
        jacobianstructure = staticmethod(lambda: host.jacobian_places)
        hessianstructure = staticmethod(lambda: host.hessian_places)

        def intermediate(self, mode: int, iteration: int, *_: Any) -> None:
            self.iterations = iteration

    callbacks, sizes = Callbacks(), (problem.x0.size, problem.limits[0].size)
    solver = cyipopt.Problem(*sizes, callbacks, *problem.bounds, *problem.limits)
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "max_cpu_time": seconds}
    for option in options.items():
        solver.add_option(*option)
    x, information = solver.solve(problem.x0)
    return Run(x, callbacks.iterations, information["status"] == 0)


def slsqp(problem: Problem, host: Derivatives) -> Run:
    def jacobian(x: np.ndarray) -> np.ndarray:
        return host.jacobian(x).reshape(-1, x.size)

    result = scipy.optimize.minimize(
        host.objective,
        problem.x0,
        jac=lambda x: host.gradient(x).copy(),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*problem.bounds),
        constraints=scipy.optimize.NonlinearConstraint(host.constraints, *problem.limits, jacobian),
        options={"ftol": 1e-10, "maxiter": MAXITER},
    )
    return Run(result.x, result.nit, result.success)


def uno(problem: Problem, host: Derivatives) -> Run:
    """Its filter SQP method."""

    def into(function: Callable[..., Any], *arrays: Any) -> None:
        arrays[-1][:] = function(*arrays[:-1])

    n, m = problem.x0.size, problem.limits[0].size
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, n, *problem.bounds, unopy.ZERO_BASED_INDEXING)
    gradient, constraints, jacobian = (functools.partial(into, f) for f in host[1:4])
    model.set_objective(unopy.MINIMIZE, lambda x: float(host.objective(x)), gradient)
    model.set_constraints(m, constraints, *problem.limits, m * n, *host.jacobian_places, jacobian)
    model.set_lagrangian_hessian(
        len(host.hessian_places[0]),
        unopy.LOWER_TRIANGLE,
        *host.hessian_places,
        lambda x, weight, y, entries: into(host.hessian, x, y, weight, entries),
    )
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(problem.x0)
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    solver.set_option("logger", "SILENT")
    solver.set_option("time_limit", HOST_SECONDS)
    end = solver.optimize(model)
    is_solved = int(end.solution_status) == unopy.FEASIBLE_KKT_POINT
    return Run(np.array(end.primal_solution)[:n], end.number_iterations, is_solved)


ON_HOST = {"IPOPT": ipopt, "SLSQP": slsqp, "Uno": uno}
