"""Differentiate a function whose roots, powers, quotients or logarithms meet a singular point.

The function is evaluated one operation at a time, with masks of the entries that are constant.
An operation that may be singular, or may read the infinity of another, gets guarded slopes. A
function that has none is left as it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    Trace,
    all_equations,
    as_function,
    evaluate,
    inner_jaxprs,
    opened,
    run,
    unpacked,
)
from jmfrtr._jaxprs.guards import constancy
from jmfrtr._jaxprs.guards.constancy import Mask, Term, is_inexact
from jmfrtr._jaxprs.guards.slopes import Scaling, dropping, exact, with_guarded_slopes
from jmfrtr._jaxprs.primitives import (
    Trait,
    has,
    name_of,
    shapes,
    types,
)
from jmfrtr._jaxprs.rebuilding import REBUILDERS, can_enter


def has_singular_terms(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `guarded` would change any derivative by the arguments."""
    whole = opened(function, *arguments)
    if not _contains_singular([whole.jaxpr]):
        return False
    guards = _Guards((dropping,), whole)
    jax.eval_shape(lambda *leaves: guards.run(leaves), *jax.tree.leaves(arguments))
    return guards.count > 0


def guarded(
    function: Callable[..., Any], *scalings: Scaling, held: Mask = False
) -> Callable[..., Any]:
    """The same function, with a scaling for each order of derivative by its arguments.

    `held` marks the entries of the first array that do not move.
    """

    def call(*arguments: Any) -> Any:
        whole, leaves = opened(function, *arguments), jax.tree.leaves(arguments)
        if _contains_singular([whole.jaxpr]):
            return whole.unflatten(_Guards(scalings, whole).run(leaves, held))
        return whole.unflatten(run(whole.jaxpr, *whole.constants, *leaves))

    return call


def _contains_singular(jaxprs: list[AnyJaxpr]) -> bool:
    return any(map(_is_singular, all_equations(*jaxprs)))


def _literal(atom: Any) -> Any:
    is_number = isinstance(atom, Literal) and not isinstance(atom.val, jax.Array)
    return np.asarray(atom.val) if is_number and not np.ndim(atom.val) else None


def _is_singular(equation: JaxprEqn) -> bool:
    name = name_of(equation)
    if not has(equation, Trait.SINGULAR) or not is_inexact(equation.outvars[0].aval):
        return False
    if name == "integer_pow":
        return equation.params["y"] < 0
    last = _literal(equation.invars[-1])
    if name == "pow" and last is not None:
        return not (last.imag == 0 and last.real >= 2 and last.real % 1 == 0)
    return not (name == "div" and last is not None and last != 0)


def _is_elementwise_rule(equation: JaxprEqn) -> bool:
    """Whether this is a real, elementwise function with a rule of its own, such as `xlogy`."""
    if name_of(equation) != "custom_jvp_call" or len(equation.outvars) > 1:
        return False
    *kinds, result = types(equation)

    def is_elementwise(inner: JaxprEqn) -> bool:
        if name_of(inner) == "broadcast_in_dim":
            return not shapes(inner)[0]
        return has(inner, Trait.ELEMENTWISE) or name_of(inner) in ("custom_jvp_call", "jit")

    return (
        is_inexact(result)
        and jnp.issubdtype(result.dtype, jnp.floating)
        and all(getattr(k, "shape", None) in ((), result.shape) for k in kinds)
        and all(map(is_elementwise, all_equations(*inner_jaxprs(equation))))
    )


def _is_worth_entering(equation: JaxprEqn) -> bool:
    """A `while_loop` is left alone: guards would triple the time to compile an adaptive solver."""
    name = name_of(equation)
    if name in ("cond", "scan") and not _contains_singular(inner_jaxprs(equation)):
        return False
    return name != "while" and can_enter(equation)


def _as_term(operand: Any) -> Term:
    return operand if isinstance(operand, Term) else Term(operand, True)


def _constant(value: Any, atom: Any) -> Term:
    if (number := _literal(atom)) is None or number.dtype.kind != "f":
        return Term(value, True)
    return Term(value, True, not np.isfinite(number), bool(0 < number < np.inf))


def _uniform(term: Any) -> Any:
    """A loop or a branch must return the same structure whatever is known of its results."""
    if not isinstance(term, Term):
        return term
    return Term(term.value, constancy.spread(term.is_constant, term.value))


class _Guards:
    """Runs a program on `Term`s, and counts the guards that it sets."""

    def __init__(self, scalings: tuple[Scaling, ...], whole: Trace) -> None:
        self.scalings, self.whole, self.count = scalings, whole, 0
        # Unless a branch discards it, a NaN makes the whole function NaN.
        self.discards = "select_n" in map(name_of, all_equations(whole.jaxpr))
        self.bodies: dict[tuple[AnyJaxpr, bool], Callable[..., list[Any]]] = {}

    def run(self, arrays: Any, held: Mask = False) -> list[Any]:
        terms = [*map(_as_term, self.whole.constants)]
        terms += (Term(array, held if i == 0 else False) for i, array in enumerate(arrays))
        try:
            return [term.value for term in self._evaluate(self.whole.jaxpr, terms)]
        finally:  # they form a cycle, which would keep tracers alive
            self.bodies.clear()
            del self.whole

    def _evaluate(self, jaxpr: AnyJaxpr, operands: list[Term]) -> list[Term]:
        def apply(equation: JaxprEqn, operands: list[Term]) -> list[Term]:
            with equation.ctx.manager:
                return self._apply(equation, operands)

        return evaluate(jaxpr, operands, apply, _constant)

    def _apply(self, equation: JaxprEqn, operands: list[Term]) -> list[Term]:
        name, operation = name_of(equation), as_function(equation)
        values, inner = [term.value for term in operands], inner_jaxprs(equation)
        is_suspect = any(term.may_be_nonfinite for term in operands)
        is_fixed = all(term.is_constant is True for term in operands) and not equation.effects
        masks: list[Mask]
        is_fixed |= name == "stop_gradient"  # which spares a solve within f from being entered
        if is_fixed or not any(is_inexact(variable.aval) for variable in equation.outvars):
            is_suspect |= _is_singular(equation) or _contains_singular(inner)
            results = operation(*values)
            masks = [isinstance(v.aval, jax.core.ShapedArray) for v in equation.outvars]
        elif _is_worth_entering(equation):
            return self._enter(equation, operands)
        elif has(equation, Trait.GATHERS):
            results = operation(*values)
            masks = constancy.of_gathering(equation, operation, operands)
        elif has(equation, Trait.ELEMENTWISE) or _is_elementwise_rule(equation):
            return [self._elementwise(equation, operation, operands)]
        else:
            results, is_suspect = operation(*values), False
            masks = [False] * len(results)
            if name == "dot_general":
                masks = [constancy.of_matrix_product(equation, operands, results[0])]
        pairs = zip(results, masks, strict=True)
        return [_result(equation, operands, value, mask, is_suspect) for value, mask in pairs]

    def _elementwise(
        self, equation: JaxprEqn, operation: Callable[..., list[Any]], operands: list[Term]
    ) -> Term:
        name, values = name_of(equation), [term.value for term in operands]
        is_suspect = any(term.may_be_nonfinite for term in operands)
        if name == "custom_jvp_call":
            before = self.count
            (term,) = self._evaluate(inner_jaxprs(equation)[0], operands)
            mask, is_suspect = term.is_constant, term.may_be_nonfinite
            is_singular = needs_mask = self.count > before
        else:
            mask = constancy.of_elementwise(
                equation, operands, list(map(_literal, equation.invars))
            )
            is_singular = _is_singular(equation)
            # A positive number can still be so small that its curvature overflows.
            makes_nonfinite = is_singular and not (
                name in ("div", "integer_pow", "log", "log1p", "pow", "rsqrt", "sqrt")
                and operands[name == "div"].is_positive
            )
            if makes_nonfinite and self.discards and name not in ("div", "integer_pow", "atan2"):
                # Outside its domain, the result is NaN at all points nearby.
                mask = constancy.either(mask, jnp.isnan(operation(*values)[0]))
            needs_mask = makes_nonfinite or (is_suspect and _reads_its_operands(equation, operands))
            is_suspect |= makes_nonfinite
        needs_mask &= mask is not False
        has_one_type = len({kind.dtype for kind in types(equation) if is_inexact(kind)}) == 1
        if has_one_type and (needs_mask or (is_singular and set(self.scalings) != {exact})):
            self.count += 1
            value = with_guarded_slopes(
                lambda *values: operation(*values)[0],
                self.scalings,
                jnp.asarray(mask) if needs_mask else None,
                *values,
                broadcasts=name != "custom_jvp_call",
            )
        else:
            (value,) = operation(*values)
        return _result(equation, operands, value, mask, is_suspect)

    def _enter(self, equation: JaxprEqn, operands: list[Term]) -> list[Term]:
        name = name_of(equation)
        pairs = zip(operands, equation.invars, strict=True)
        inputs = [term if is_inexact(atom.aval) else term.value for term, atom in pairs]
        if name == "scan":
            inputs = list(map(_uniform, inputs))
        enter = functools.partial(self._body, is_uniform=name not in ("jit", "remat"))
        return list(map(_as_term, REBUILDERS[name](enter, equation, inputs)))

    def _body(self, jaxpr: AnyJaxpr, is_uniform: bool) -> Callable[..., list[Any]]:
        """One function for each jaxpr, so that JAX traces a repeated call once."""

        def body(*inputs: Any) -> list[Any]:
            terms = self._evaluate(jaxpr, list(map(_as_term, inputs)))
            pairs = zip(terms, unpacked(jaxpr)[0].outvars, strict=True)
            outputs = [term if is_inexact(atom.aval) else term.value for term, atom in pairs]
            return list(map(_uniform, outputs)) if is_uniform else outputs

        return self.bodies.setdefault((jaxpr, is_uniform), body)


def _reads_its_operands(equation: JaxprEqn, operands: list[Term]) -> bool:
    """Whether a slope depends on an operand that may not be finite."""
    if (name := name_of(equation)) in ("mul", "div"):
        factors = operands if name == "mul" else operands[1:]
        return not any(t.is_constant is True and not t.may_be_nonfinite for t in factors)
    return has(equation, Trait.NONLINEAR)


def _result(
    equation: JaxprEqn, operands: list[Term], value: Any, mask: Mask, is_suspect: bool
) -> Term:
    if not isinstance(mask, bool):
        mask = constancy.spread(mask, value)
    is_positive = has(equation, Trait.POSITIVE) or (
        has(equation, Trait.KEEPS_POSITIVE) and all(term.is_positive for term in operands)
    )
    return Term(value, mask, is_suspect and mask is not False, is_positive and not is_suspect)
