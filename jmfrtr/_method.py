"""The constants of the algorithm, and the named settings.

The iteration uses most of these only in array arithmetic. So the benchmarks can trace them, and run
many variants through one compiled program.
"""

import dataclasses
import math
import numbers
from typing import Any

from jmfrtr import _checks as checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The algorithm's constants. The defaults are the paper's, so `Method() == MFRTR`.

    The filter is a memory of past gradients, by which a step may be accepted although it raises f.
    The numbers of equations are the paper's.

    Attributes:
        weight: λ in (2.7), the share of the retrospective ratio.
        filter_capacity: The most gradients in the filter. 0 turns the filter off. It is at most
            10⁷, and for n variables at most max(32, 2³² / n).
        max_lanczos: The most Hessian products in one subproblem.
        eta: η, the least ratio at which a step is accepted without the filter.
        eta1: η₁ in (2.8). Below it the radius shrinks.
        eta2: η₂ in (2.8). From it on the radius grows.
        shrink: γ₁, the factor by which the radius shrinks.
        grow: γ₃, the factor by which it grows.
        initial_radius: Δ₀. None takes it from the size of x0.
        filter_margin: γ_g in (2.5), which is cut to 1/(2√n) if that is less.
        margin_per_entry: Scale the margin by each entry's own norm, as FTR does, not by the least.
        always_add: Add every gradient that the filter accepts, not only those with ρ < η₁.
        inner_tolerance: The loosest relative residual of a subproblem, which tightens as the
            gradient falls. 0 solves every subproblem to √ε.
        truncation: Above 0, end a solve on the boundary as soon as a coarse multiplier meets the
            tolerance, and let its step fall short of the boundary by a third of this share.
        ceiling_at_start: Begin with f_sup = f(x0), which scaling or shifting f does not affect.
        rounding_guard: Measure a decrease by the gradients where rounding in f hides it.
        radius_from_step: Shrink and grow the radius from the step's length.
        long_steps: On a convex model, allow steps of up to this many radii.
        extrapolation: The most by which to lengthen Newton steps that keep falling short.
        linear_credit: Hold a step along negative curvature only to the linear part of the model.
        rescale: Equilibrate the variables when the Hessian proves badly scaled.
        relative_scale: With `rescale`, give each variable a unit from its curvature and its size,
            and keep it up to date.
        saddle_probe: The most products spent looking for negative curvature before success is
            reported. 0 does not look.
        secant: Begin with BFGS steps, several to an iteration, and turn to Hessian products when
            those are cheaper, and to verify a minimizer.
        geodesic: In `least_squares`, bend a step that the radius limits along the valley.
        chord: In `least_squares` and `root`, take several steps with one Jacobian near a solution.
        light: Solve as `LIGHT` does: stop relative to the start, look for no structure, return the
            last point at `maxiter`, and differentiate by one linear solve.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.cosh(x - 2))
        >>> newton_only = jmfrtr.TUNED.replace(secant=False)
        >>> print(jmfrtr.minimize(f, jnp.zeros(2), method=newton_only).success)
        True
        >>> [m.weight for m in (jmfrtr.BTR, jmfrtr.FTR, jmfrtr.MFRTR, jmfrtr.RTR)]
        [0.0, 0.0, 0.5, 1.0]
    """

    weight: float = 0.5
    filter_capacity: int = 32
    max_lanczos: int = 2000
    eta: float = 0.1
    eta1: float = 0.1
    eta2: float = 0.9
    shrink: float = 0.25
    grow: float = 2.0
    initial_radius: float | None = 1.0
    filter_margin: float = 1e-3
    margin_per_entry: bool = False
    always_add: bool = True
    inner_tolerance: float = 0.0
    truncation: float = 0.0
    ceiling_at_start: bool = False
    rounding_guard: bool = False
    radius_from_step: bool = False
    long_steps: float = 1.0
    extrapolation: float = 1.0
    linear_credit: bool = False
    rescale: bool = False
    relative_scale: bool = False
    saddle_probe: int = 0
    secant: bool = False
    geodesic: bool = False
    chord: bool = False
    light: bool = False

    def __post_init__(self) -> None:
        for name, least in (("filter_capacity", 0), ("max_lanczos", 1), ("saddle_probe", 0)):
            checks.count(name, getattr(self, name), least=least)
        for field in dataclasses.fields(self):
            if field.type is bool:
                checks.flag(field.name, getattr(self, field.name))
        self._require("weight", "[", 0, 1, "]")
        for name in ("eta", "eta1", "eta2", "shrink", "filter_margin"):
            self._require(name, "(", 0, 1, ")")
        for name in ("grow", "long_steps", "extrapolation"):
            self._require(name, "[", 1, math.inf, ")")
        if self.initial_radius is not None:
            self._require("initial_radius", "(", 0, math.inf, ")")
        for name in ("inner_tolerance", "truncation"):
            self._require(name, "[", 0, 1, ")")
        if self.eta1 >= self.eta2:
            raise ValueError(f"`eta1` must be below `eta2`; got {self.eta1} and {self.eta2}.")

    def _require(self, name: str, opening: str, low: float, high: float, closing: str) -> None:
        value = getattr(self, name)
        if not isinstance(value, numbers.Real):
            raise TypeError(f"`{name}` must be a Python number, and not traced; got {value!r}.")
        value = float(value)
        on_an_end = (opening == "[" and value == low) or (closing == "]" and value == high)
        if not (low < value < high or on_an_end):
            raise ValueError(f"`{name}` must lie in {opening}{low}, {high}{closing}; got {value}.")
        object.__setattr__(self, name, value)  # a NumPy scalar would promote float32 arrays

    def replace(self, **changes: Any) -> "Method":
        """A copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)


MFRTR = Method()
"""The method as published."""
BTR = Method(weight=0.0, filter_capacity=0)
"""The basic trust-region method, one of the paper's three rivals."""
RTR = Method(weight=1.0, filter_capacity=0)
"""The retrospective trust-region method."""
FTR = Method(weight=0.0, margin_per_entry=True, always_add=False)
"""The filter trust-region method."""
TUNED = Method(
    filter_capacity=4,
    initial_radius=None,
    always_add=False,
    inner_tolerance=0.1,
    truncation=0.3,
    ceiling_at_start=True,
    rounding_guard=True,
    radius_from_step=True,
    long_steps=1000.0,
    extrapolation=3.0,
    linear_credit=True,
    rescale=True,
    saddle_probe=50,
    secant=True,
    geodesic=True,
    chord=True,
)
"""The default."""
LIGHT = TUNED.replace(
    extrapolation=1.0, rescale=False, saddle_probe=0, geodesic=False, chord=False, light=True
)
"""For a well-behaved problem that is solved many times inside a larger program."""
# For least squares in few parameters. Such models have poles and near-symmetries, so long steps
# end in the wrong basin, and JᵀJ is so ill-conditioned that an inexact step misses the valley.
CAUTIOUS = TUNED.replace(
    filter_capacity=0,
    inner_tolerance=0.0,
    truncation=0.0,
    long_steps=1.0,
    relative_scale=True,
    secant=False,
)
# For large fits that factorize. A step that raises f may carry a few points into another basin.
MONOTONE = TUNED.replace(filter_capacity=0)
