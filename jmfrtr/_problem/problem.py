"""Everything that stays fixed during a run, in terms of flat vectors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmfrtr import _checks as checks
from jmfrtr._jaxprs import (
    Scaling,
    Traced,
    dropping,
    exact,
    guarded,
    has_singular_terms,
    laid_out,
    trace,
    without_stored_fills,
)
from jmfrtr._method import Method
from jmfrtr._plumbing.sharding import vary, varying_axes
from jmfrtr._plumbing.vectors import epsilon, known, resolution
from jmfrtr._problem import models as derivatives
from jmfrtr._problem.bounds import Box, flat_box
from jmfrtr._problem.call import Call
from jmfrtr._problem.factorizers import Factorizer, GramFactorizer, SparseFactorizer
from jmfrtr._problem.models import Model
from jmfrtr._problem.objective import half_squared_norm, trace_objective
from jmfrtr._result import MODES, Info, Status
from jmfrtr._sparse.sparsity import Sparsity
from jmfrtr._tracing.variables import Layout

# A step makes about as many products as there are parameters, and a column of J costs less.
MAX_FORMED = 32
MAX_JACOBIAN = 2**25  # entries
PRODUCT_TIME = 0.5  # ns, for each operation in f
VECTOR_WORK = 10  # operations for each variable, in the step of Lanczos around a product
ABOVE_THE_BAR = 2e-3  # of the height; with more, a run on a slope that flattens is given up
FINEST_SHARE = 5e-12  # of |f|; a search counts values as one that are 30 times as far apart
USUAL_MAXITER, NO_LIMIT = 1000, 2**31 - 1


def product_time(work: int, size: int) -> float:
    """In ns, for an f of this many operations and variables."""
    return PRODUCT_TIME * (work + VECTOR_WORK * size)


def light_share(like: Array) -> float:
    """Of the first gradient or residual, at which a light run stops unless it is told otherwise."""
    return min(epsilon(like) ** 0.5, 1e-6)


class Rough(NamedTuple):
    """For a run that is wanted only for its value, and ends unchecked once that is known."""

    accuracy: Array  # if negative, the run is an ordinary one
    bar: Array  # a value above this need be known only well enough to tell that it is

    def knows(self, fun: Array, fall: Array) -> Array:
        """Whether a step that promises this fall shows the value to be near enough."""
        enough = self.accuracy + FINEST_SHARE * jnp.abs(fun)
        enough += ABOVE_THE_BAR * jnp.maximum(fun - self.bar, 0)
        return (fall <= enough.astype(fall.dtype) + resolution(fun, fall)) & (self.accuracy >= 0)


class Problem(NamedTuple):
    layout: Layout
    x0: Array
    objective: Traced  # as it was given, with no guard on its slopes
    model: Callable[[Array, Array], Model]  # of the typical size of a variable, and x
    regular_model: Callable[[Array, Array], Model]  # the same, with singular terms dropped from B
    gradient: derivatives.Gradient  # in reverse mode, if f has one
    mode: str
    is_fit: bool  # f is half a sum of squares
    residuals: Traced | None  # of a Gauss-Newton model, if they have second derivatives
    forms_jacobian: bool
    precondition: Any  # None, or (x, v) ↦ M⁻¹v
    sparsity: Sparsity | None
    factorizer: Factorizer | None
    equations: Traced | None  # the residuals of a fit
    box: Box | None
    method: Method
    gtol: Array | None
    gtol_share: float  # of the first gradient, which a light run takes in place of `gtol`
    maxiter: Array
    counts_each_step: bool  # of the secant stage as an iteration, and not each span of them
    maxfev: Array | None
    moves_start: bool  # if only the slope is not finite there
    radius: Array | None
    history: int
    callback: Callable[[Array, Info], Array] | None
    axes: frozenset[Any]  # of an enclosing shard_map, along which runs differ
    reuses_basis: bool = True  # of Lanczos, for the step after a rejected one
    rough: Rough | None = None
    unit: Array | None = None  # of each variable, if the distance that it may move is known

    @property
    def mode_index(self) -> Array:
        return jnp.int32(MODES.index(self.mode))

    @property
    def factor_cost(self) -> int:
        """The products that take as long as a factored step."""
        assert self.factorizer is not None
        product = product_time(self.objective.work, self.layout.size)
        return self.factorizer.products + int(self.factorizer.nanoseconds / product) + 3

    @property
    def may_end_at_rounding(self) -> bool:
        """Only a `gtol` of the user's must hold even where rounding error exceeds it."""
        return self.gtol is None or self.gtol_share > 0

    def tolerance(self, first: Array) -> Array | float:
        """On the gradient's norm, given the `first` one. The default stop takes only zero."""
        if self.gtol is None:
            return 0.0
        return self.gtol_share * first if self.gtol_share else self.gtol

    def has_derivative(self, status: Array) -> Array:
        """A light run that is capped has one too, so that a truncated inner solve still trains."""
        converged = status == int(Status.CONVERGED)
        return converged | (status == int(Status.MAXITER)) if self.method.light else converged

    def room(self, nfev: Array | int, nhev: Array | int) -> Any:
        """The products that `maxfev` leaves. Without it, a Python number, which costs no code."""
        if self.maxfev is None:
            return NO_LIMIT
        cost = 3 if self.mode == "differences" else 1  # its two gradients count too
        return (self.maxfev - nfev - cost * nhev + cost - 1) // cost

    def after(self, nfev: Array, nhev: Array) -> "Problem":
        """The problem of an inner run, with what is left of the budget."""
        if self.maxfev is None:
            return self
        return self._replace(maxfev=self.room(nfev, nhev))

    def fast_model(self, typical_size: Array, x: Array) -> Model:
        """The model, with its products made ready for many uses."""
        is_linearized = self.mode in derivatives.LINEARIZED_MODES
        build = functools.partial(self.regular_model if is_linearized else self.model, typical_size)
        model = without_stored_fills(build, x) if self.mode == "forward-over-reverse" else build(x)
        if model.push is not None and self.forms_jacobian:
            return model._replace(product=derivatives.with_formed_matrix(model.push, x))
        return model._replace(product=laid_out(model.product, x))

    def fast_gradient(self, like: Array) -> Callable[[Array], tuple[Array, Array, Any]]:
        """x ↦ (f, g, aux), made ready for many uses."""

        def value_and_gradient(x: Array) -> tuple[Array, Array, Any]:
            if self.mode not in derivatives.EXACT_MODES[:2]:  # the others linearize no gradient
                return self.model(jnp.ones((), x.dtype), x)[:3]
            gradient, (value, aux) = self.gradient(x)
            return value, gradient, aux

        return laid_out(value_and_gradient, like)

    def feasible(self, x: Array) -> Array:
        """The nearest point at which f may be evaluated."""
        return self.layout.round(x if self.box is None else self.box.project(x))

    def finite(self, gradient: Array) -> Array:
        """A gradient need not be finite where a bound holds the variable, as that of √x at 0."""
        return gradient if self.box is None else jnp.where(jnp.isfinite(gradient), gradient, 0)

    def held(self, x: Array, gradient: Array) -> Array:
        return jnp.zeros(x.shape, bool) if self.box is None else self.box.binds(x, gradient)

    def projected(self, x: Array, gradient: Array) -> Array:
        """The gradient without the components that a bound holds. It scales with f."""
        return gradient if self.box is None else jnp.where(self.box.binds(x, gradient), 0, gradient)

    def is_valid(self) -> Array:
        """Whether the traced options, which could not be checked earlier, make sense."""
        valid = jnp.bool_(True) if self.gtol is None else self.gtol >= 0
        if self.radius is not None:
            valid &= (self.radius > 0) & jnp.isfinite(self.radius)
        return valid if self.box is None else valid & jnp.all(self.box.lower <= self.box.upper)


def make_problem(call: Call, numbers: Any, subject: str | None = None) -> Problem:
    """`subject` is what an error calls the function, if that is not the name of its argument."""
    f, layout, options, residuals = call.f, call.layout, call.options, call.goal.has_residuals
    checks.filter_fits(options.method.filter_capacity, layout.size)
    box = None if options.bounds is None else flat_box(options.bounds, layout)
    is_relative = options.method.light and options.gtol is None and options.constraints is None
    gtol, radius = (
        None if value is None else jnp.asarray(value).astype(layout.dtype)
        for value in (0.0 if is_relative else options.gtol, options.radius)
    )
    usual = USUAL_MAXITER if options.maxfev is None else NO_LIMIT
    maxiter, maxfev = (
        None if value is None else jnp.asarray(value).astype(jnp.int32)
        for value in (
            usual if options.maxiter is None else options.maxiter,
            call.patience if options.maxfev is None else options.maxfev,
        )
    )
    assert maxiter is not None

    x = layout.flatten(numbers)
    x = vary(x, varying_axes((box, gtol, radius, maxiter, maxfev)))
    function = trace_objective(f, x, layout, residuals)
    # Were x to stay the same on all devices while f differs, its gradient would sum over them.
    axes = varying_axes((x, function.output[0]))
    if axes != varying_axes(x):
        x = vary(x, axes)
        function = trace_objective(f, x, layout, residuals)
    is_singular = has_singular_terms(function, x)

    def with_slopes(*scalings: Scaling) -> Traced:
        def call(constants: list[Any], x: Array) -> Any:
            return guarded(functools.partial(function.call, constants), *scalings)(x)

        return dataclasses.replace(function, call=call) if is_singular else function

    def as_objective(function: Traced) -> Traced:
        return half_squared_norm(function) if residuals else function

    def flat_map(name: str) -> Traced | None:
        """The option `name`, a function (x, v), on vectors."""
        given = getattr(options, name)

        def mapped(x: Array, v: Array) -> Array:
            return layout.flatten(given(layout.unflatten(x), layout.unflatten(v)))

        return trace(mapped, x, x) if callable(given) else None

    product = flat_map("hessian")

    @functools.cache
    def candidates(*scalings: Scaling) -> list[_Candidate]:
        function = with_slopes(*scalings)
        general = _candidate_models(as_objective(function), product, layout, box)
        return _gauss_newton_models(function) + general if residuals else general

    regular = (exact, dropping) if is_singular else (exact,)
    chosen = _choose(candidates(*regular), options.hessian, x, subject or f"`{call.goal.value}`")
    mode, model = candidates(exact)[chosen]

    def regular_model(size: Array, x: Array) -> Model:
        found = candidates(*regular)[chosen][1](size, x)
        if box is None or not is_singular:
            return found
        # On a bound, a run goes on where even a first derivative is not finite.
        finite = candidates(dropping)[chosen][1](size, x)
        return found._replace(product=finite.product, push=finite.push)

    is_curved = mode == "gauss-newton" and _has_second_derivative(function, x)
    callback = options.callback
    return Problem(
        layout=layout,
        x0=x,
        objective=as_objective(function),
        model=model,
        regular_model=regular_model,
        gradient=_traced_once(derivatives.in_reverse(as_objective(with_slopes(exact)))),
        mode=mode,
        is_fit=residuals,
        residuals=with_slopes(exact, dropping) if is_curved else None,
        forms_jacobian=residuals and _is_worth_forming(function, x),
        precondition=flat_map("preconditioner"),
        sparsity=options.sparsity,
        factorizer=_factorizer(call, function, mode),
        equations=with_slopes(exact, dropping) if residuals else None,
        box=box,
        method=options.method,
        gtol=gtol,
        gtol_share=light_share(x) if is_relative else 0.0,
        maxiter=maxiter,
        counts_each_step=options.maxiter is None,
        maxfev=maxfev,
        moves_start=call.may_move_start and is_singular,
        radius=radius,
        history=options.history,
        callback=callback and (lambda x, info: callback(layout.unflatten(x), info)),
        axes=axes,
    )


def _factorizer(call: Call, function: Traced, mode: str) -> Factorizer | None:
    layout, options, samples = call.layout, call.options, call.samples
    if options.sparsity is not None:
        return SparseFactorizer(options.sparsity)
    if samples is None or mode != "gauss-newton" or options.preconditioner is not None:
        return None

    def rows_of(x: Array, sample: list[Array]) -> Array:
        def flat(x: Array) -> Array:
            values = samples.residuals(layout.unflatten(x), sample)
            return Layout(values).flatten(values)

        return jax.jacrev(flat)(x).astype(x.dtype)

    shape = known(function.output[0].size), layout.size
    gram = GramFactorizer(rows_of, samples.arrays, shape, layout.dtype.itemsize)
    return gram if gram.fits else None


_Candidate = tuple[str, Callable[[Array, Array], Model]]


def _traced_once(function: Callable[[Array], Any]) -> Any:
    """Several stages use each derivative, and taking it again would be much of the first wait."""
    return jax.jit(function, inline=True)


def _candidate_models(
    objective: Traced, product: Traced | None, layout: Layout, box: Box | None
) -> list[_Candidate]:
    def by_autodiff(mode: str) -> _Candidate:
        build = functools.partial(derivatives.EXACT_MODELS[mode], objective)
        build = _traced_once(build) if mode == "forward-over-reverse" else build
        return mode, lambda size, x: build(x)

    def approximate(gradient: derivatives.Gradient) -> _Candidate:
        def model(size: Array, x: Array) -> Model:
            settings = gradient, layout.precision(), box, size
            differences = functools.partial(derivatives.difference_product, *settings)
            return derivatives.stand_in(gradient, product or differences, x)

        return "function" if product else "differences", model

    gradients = derivatives.in_reverse(objective), derivatives.in_forward(objective)
    return [*map(by_autodiff, derivatives.EXACT_MODES), *map(approximate, gradients)]


def _gauss_newton_models(residuals: Traced) -> list[_Candidate]:
    def model(is_forward: bool, size: Array, x: Array) -> Model:
        return derivatives.gauss_newton(residuals, is_forward, x)

    return [("gauss-newton", functools.partial(model, is_forward)) for is_forward in (True, False)]


def _has_second_derivative(residuals: Traced, x: Array) -> bool:
    def probe(x: Array) -> Model:
        return Model(x, x, None, functools.partial(derivatives.residual_bending, residuals, x))

    return derivatives.why_unsupported(probe, x) is None


def _is_worth_forming(residuals: Traced, x: Array) -> bool:
    count = residuals.output[0].size  # symbolic, in an export
    return x.size <= MAX_FORMED and isinstance(count, int) and count * x.size <= MAX_JACOBIAN


def _choose(candidates: list[_Candidate], hessian: Any, x: Array, subject: str) -> int:
    """The position of the first candidate that was asked for and that f supports."""
    asked = "function" if callable(hessian) else hessian
    allowed = [i for i, (mode, _) in enumerate(candidates) if asked in ("auto", mode)]
    size = jnp.ones((), x.dtype)
    builders = (functools.partial(candidates[i][1], size) for i in allowed)
    found = derivatives.first_supported(builders, x)
    if isinstance(found, int):
        return allowed[found]
    if asked in derivatives.EXACT_MODES:
        cause = f"{subject} does not support `hessian={asked!r}`. Leave `hessian` at 'auto'."
    elif derivatives.names_a_derivative(found):
        cause = f"{subject} has no gradient that JAX can take. Give it one with jax.custom_vjp."
    else:
        raise found
    raise TypeError(f"{cause} The error was: {found}") from found
