"""Variants of the method, run through two compiled programs with the `Method` traced.

Compiling takes far longer than solving these problems, so this reaches into jmfrtr's private loop.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.solvers import GTOL, MAXITER, Objective
from jmfrtr import BTR, FTR, MFRTR, RTR, TUNED, Method
from jmfrtr._core.run import advance, first_state, outcome
from jmfrtr._problem.call import Call
from jmfrtr._problem.options import Options
from jmfrtr._problem.problem import make_problem
from jmfrtr._tracing.variables import Layout

LARGEST_CAPACITY = 128

WEIGHTS = {f"MFRTR λ={w:g}": MFRTR.replace(weight=w) for w in (0, 0.25, 0.5, 0.75, 1)}
PAPER = WEIGHTS | {
    "BTR": BTR,
    "RTR": RTR,
    "FTR": FTR,
    "MFRTR adding only poor steps": MFRTR.replace(always_add=False),
    "MFRTR capacity 4": MFRTR.replace(filter_capacity=4),
    "MFRTR capacity 128": MFRTR.replace(filter_capacity=LARGEST_CAPACITY),
}
# These fields shape the program, or are for fits, so they cannot be traced.
STATIC = (
    "max_lanczos",
    "truncation",
    "saddle_probe",
    "relative_scale",
    "secant",
    "geodesic",
    "chord",
    "light",
)
NEWTON = TUNED.replace(secant=False, geodesic=False, chord=False)
# That with one field at a time put back to the paper's value, and without the paper's two ideas.
ABLATIONS = {
    "all rules": NEWTON,
    "no filter": NEWTON.replace(filter_capacity=0),
    "no weighted ratio": NEWTON.replace(weight=0),
} | {
    f"{name}={value}": NEWTON.replace(**{name: value})
    for name, value in dataclasses.asdict(MFRTR).items()
    if value != getattr(NEWTON, name) and name not in STATIC
}
VARIANTS = PAPER | ABLATIONS
# From ten times the standard start.
FAR = ", far start"


def compile_variants(f: Objective) -> Callable[[Method, Any], dict[str, Any]]:
    @functools.partial(jax.jit, static_argnums=0)
    def solve(family: Method, x0: jax.Array, fields: dict[str, Any]) -> dict[str, Any]:
        widest = family.replace(filter_capacity=LARGEST_CAPACITY if family is MFRTR else 32)
        problem = make_problem(
            Call(lambda x: (f(x), None), Layout(x0), Options(widest, GTOL, MAXITER)), x0
        )
        start = first_state(problem, x0, watched=True)
        radius = jnp.where(
            fields["initial_radius"] > 0, fields["initial_radius"], start.region.radius
        )
        reach = jnp.asarray(fields["long_steps"], float)
        start = start._replace(region=start.region._replace(radius=radius, reach=reach))
        method: Any = SimpleNamespace(**dataclasses.asdict(widest) | fields)
        problem = problem._replace(method=method)

        def counting(carry: Any) -> Any:
            old, asked, largest_filter = carry
            new = advance(problem, old, None)[0]
            # The paper's algorithm takes a gradient only where it moves or consults the filter.
            value = old.point.fun - new.info.ratio * old.predicted
            consults = (method.filter_capacity > 0) & ~old.step.nonconvex & (value <= old.ceiling)
            asked += (new.nit > old.nit) & (new.info.accepted | consults)
            return new, asked, jnp.maximum(largest_filter, new.info.filter_size)

        end, asked, largest_filter = jax.lax.while_loop(
            lambda carry: carry[0].is_running, counting, (start, 1, jnp.int32(0))
        )
        return {
            "x": outcome(family, end, None).point.x,
            "iterations": end.nit,
            "gradients": end.nfev,
            "products": end.nhev,
            "gradients_asked": asked,
            "largest_filter": largest_filter,
        }

    def run(method: Method, x0: Any) -> dict[str, Any]:
        fields = dataclasses.asdict(method) | {"initial_radius": method.initial_radius or 0.0}
        traced = {name: value for name, value in fields.items() if name not in STATIC}
        return solve(NEWTON if method.saddle_probe else MFRTR, x0, traced)

    return run
