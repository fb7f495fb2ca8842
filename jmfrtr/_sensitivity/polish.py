"""Newton's steps from where a run stopped to where its derivative can be taken.

A valley of minimizers has a singular Hessian only on its floor. Just beside it, the Hessian has a
small false curvature, and a solve that resolves that can be wrong in its first digit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import LinearMap, epsilon, nonzero, select
from jmfrtr._sensitivity.conjugate_residuals import conjugate_residuals, normalized

MAX_STEPS = 6  # each doubles the digits


class _Polishing(NamedTuple):
    x: Array
    gradient: Array
    trial: Array
    steps: Array
    going: Array


def polished(
    linearize: Callable[[Array], tuple[Array, LinearMap]],
    precondition: LinearMap | None,
    x: Array,
    gradient: Array,
    where: Array,
) -> tuple[Array, Array]:
    """A point at least as stationary as x, and its gradient. `linearize` gives ∇f and v ↦ Hv."""
    enough = epsilon(x) ** 0.75

    def step(old: _Polishing) -> _Polishing:
        trial_gradient, product = linearize(old.trial)
        system = normalized(product, precondition, x)
        has_halved = 2 * system.dual_norm(trial_gradient) < system.dual_norm(old.gradient)
        best, slope = select(has_halved, (old.trial, trial_gradient), (old.x, old.gradient))
        inexactness = system.inexactness(best, slope)
        going = (has_halved | (old.steps == 0)) & (inexactness > enough) & (old.steps < MAX_STEPS)
        size = system.dual_norm(slope)
        # A curvature below the inexactness may be false, and would lead far along the valley.
        newton, _ = conjugate_residuals(
            system,
            jnp.where(going, slope / nonzero(size), 0),
            lambda _: 0.1 * enough / nonzero(inexactness),
            inexactness,
        )
        trial = best - newton.x * (size / system.unit)
        return _Polishing(best, slope, trial, old.steps + 1, going)

    end = while_loop(lambda now: now.going, step, _Polishing(x, gradient, x, jnp.int32(0), where))
    return end.x, end.gradient
