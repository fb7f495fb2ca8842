"""`linear_credit`. Negative curvature seldom lasts: held to it, steps stay a ripple long."""

import jax.numpy as jnp
from jax import Array

from jmfrtr._method import Method
from jmfrtr._steps.interface import Step


def predict_linearly(method: Method, step: Step) -> Array:
    """The decrease to judge the step against."""
    credited = method.linear_credit & (step.curvature < 0) & (step.slope < 0)
    return jnp.where(credited, -step.slope, step.decrease)


def take_better_ratio(method: Method, step: Step, weighted: Array, ratio: Array) -> Array:
    credited = method.linear_credit & (step.curvature < 0)
    return jnp.where(credited, jnp.maximum(weighted, ratio), weighted)
