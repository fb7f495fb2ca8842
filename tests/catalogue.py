"""Objectives that share compiled solves. A solve picks one of its family by a traced index.

A family is slow to compile, so it stays on the host unless JMFRTR_COMPILE says otherwise. There is
one for each kind of call.
"""

import functools
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import jmfrtr
from tests.objectives import rosenbrock


def rate_in_tiny_units(p):
    t, factor = np.linspace(1, 5, 9, dtype=p.dtype), 1e20 if p.dtype == np.float64 else 1e9
    return 0.5 * jnp.sum((p[1] * jnp.exp(-factor * p[0] * t) - 2 * np.exp(-0.5 * t)) ** 2)


def two_groups(loss):
    def f(b):
        x, y = (jnp.array(a, b.dtype) for a in ([0] * 5 + [1] * 3, [0, 1, 0, 1, 0, 1, 1, 1]))
        return jnp.sum(loss(b[0] + b[1] * x, y))

    return f


def one_large_variable(x):
    return (x[0] - 1e12) ** 2 + jnp.abs(x[1] - 1) + 0.1 * x[1] + jnp.sum(x[2:] ** 2)


def two_bins(m):
    return jnp.sum(m - xlogy(jnp.array([0, 40], m.dtype), m))


IN_A_PLANE = {
    "barrier": lambda x: jnp.sum(x - 0.01 * jnp.log(x)),
    "nan": lambda x: jnp.sum(x**2) + jnp.nan,
    "infinite gradient": lambda x: jnp.sum(jnp.sqrt(x)),
    "infinite hessian": lambda x: jnp.sum(jnp.abs(x) ** 1.5 - 3 * x),
    "cusp": lambda x: jnp.sum(jnp.abs(x) ** 1.5),
    "cubic": lambda x: x[0] ** 2 - x[-1] ** 3,
    "inflection": lambda x: jnp.sum(x**3),
    "flat maximum": lambda x: -jnp.sum(x**4),
    "linear": lambda x: jnp.sum(x),
    "endless valley": lambda x: (x[0] - 0.3 * x[-1]) ** 2 - x[-1],
    "slow fall": lambda x: -jnp.sum(jnp.log(x)),
    "pole": lambda x: jnp.sum(jnp.log(x)),
    "saddle": lambda x: (x[0] - 3) ** 2 + (x[-1] ** 2 - 1) ** 2,
    "weak saddle": lambda x: 1e9 * x[0] ** 2 + (x[-1] ** 2 - 1) ** 2,
    "quartic": lambda x: jnp.sum((x - 2) ** 4),
    "quartic at zero": lambda x: jnp.sum(x**4),
    "sextic": lambda x: jnp.sum((x - 5) ** 6),
    "constant": lambda x: 0 * jnp.sum(x),
    "cosh": lambda x: jnp.sum(jnp.cosh(x - 3)),
    "exp": lambda x: jnp.sum(jnp.exp(x) - 2 * x),
    "bowl": lambda x: (x[0] - 1) ** 2 + 5 * (x[-1] + 2) ** 2,
    "kink": lambda x: jnp.sum(jnp.maximum(3 * (x - 1), 1 - x)),
    "curved kink": lambda x: jnp.sum(jnp.abs(x - 1) + 0.2 * x**2),
    "wall": lambda x: jnp.where(x[0] < 1, jnp.sum((x - 2) ** 2), jnp.nan),
    "mixed sizes": lambda x: jnp.cosh(x[0] * 1e6 - 1) + (x[-1] / 1e6 - x[0] * 1e6) ** 2,
    "far valley": lambda x: rosenbrock(x - 1000),
    "rosenbrock": rosenbrock,
    "narrow valley": lambda x: 1e6 * (x[-1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "wrong gradient": lambda x: jnp.sum(jax.lax.stop_gradient(2 * x**2) - x**2),
    "rate in tiny units": rate_in_tiny_units,
    "logistic": two_groups(lambda z, y: jnp.logaddexp(0, z) - y * z),
    "softplus": two_groups(lambda z, y: jax.nn.softplus((1 - 2 * y) * z)),
    "Poisson": two_groups(lambda z, y: jnp.exp(z) - (1 - y) * z),  # one group counts nothing
    "hinge": two_groups(lambda z, y: jnp.maximum(0, 1 + (1 - 2 * y) * z) ** 2),
}
IN_SPACE = {
    "hat": lambda x: (x @ x - 4) ** 2,
    "line": lambda x: (x[0] + 2 * x[x.size // 2] - 5) ** 2,
    "one large variable": one_large_variable,
}
WITH_GTOL = {
    name: IN_A_PLANE[name]
    for name in ("sextic", "saddle", "flat maximum", "mixed sizes", "rosenbrock")
} | {"curved saddle": lambda x: jnp.cosh(x[0] - 3) + (x[1] ** 2 - 1) ** 2}
WITH_BOUNDS = {
    "cap": lambda x: -jnp.sum(x**2),
    "product": lambda x: x[0] * x[1],
    "root": lambda x: jnp.sqrt(x[0]) + (x[1] - 0.5) ** 2,
    "entropy": lambda x: jnp.sum(x * jnp.log(x)),
    "faint slope": lambda x: 1e-20 * (x[0] - x[1]),
    "empty bin": two_bins,
    "pulled bin": lambda m: two_bins(m) + 1.5 * (m[0] - 1) ** 2,
    "equal samples": lambda p: 5 * jnp.log(p[1]) + 2.5 * ((2.5 - p[0]) / p[1]) ** 2,
}


def chosen(members, x, which, factor, offset):
    return factor * jax.lax.switch(which, members, x) + offset


value_at = jax.jit(chosen, static_argnums=0)


def solve(name, start, factor=1.0, offset=0.0, dtype=np.float64, **options):
    """Minimize `factor * f + offset`."""
    family = WITH_GTOL if "gtol" in options else IN_SPACE if len(start) == 3 else IN_A_PLANE
    if "bounds" in options:
        family = WITH_BOUNDS
        options["bounds"] = tuple(np.full(2, side, dtype) for side in options["bounds"])
    members = tuple(family.values())
    args = np.int32(list(family).index(name)), dtype(factor), dtype(offset)
    f = functools.partial(chosen, members)
    with mock.patch.dict(os.environ, {"JMFRTR_COMPILE": "never"} | os.environ):
        result = jmfrtr.minimize(f, np.array(start, dtype), args, **options)
    np.testing.assert_allclose(
        result.fun, value_at(members, result.x, *args), rtol=1e-5, atol=1e-30
    )
    return result
