"""Differentiate a function whose roots, powers, quotients or logarithms meet a singular point.

The function is evaluated one operation at a time, beside masks of the entries that are constant.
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

from jmfrtr._plumbing.replay import (
    REBUILDERS,
    AnyJaxpr,
    all_jaxprs,
    as_function,
    can_enter,
    inner_jaxprs,
    unpacked,
)
from jmfrtr._problem import constancy
from jmfrtr._problem.constancy import ELEMENTWISE, GATHERING, Mask, Term, is_inexact
from jmfrtr._problem.slopes import Scaling, dropping, exact, with_guarded_slopes

_MAKE_POSITIVE = {"cosh", "exp", "exp2", "logistic"}
_KEEP_POSITIVE = {
    *("abs", "add", "broadcast_in_dim", "convert_element_type", "div", "integer_pow", "mul"),
    *("pvary", "reduce_sum", "reshape", "sqrt", "squeeze"),
}


def has_singular_terms(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `guarded` would change any derivative by the arguments."""
    closed = jax.make_jaxpr(functools.partial(function))(*arguments)
    if not _contains_singular([closed]):
        return False
    evaluator = _Evaluator((dropping,), closed)
    jax.eval_shape(lambda *leaves: evaluator.run(closed, leaves), *jax.tree.leaves(arguments))
    return evaluator.guards > 0


def guarded(
    function: Callable[..., Any], *scalings: Scaling, held: Mask = False
) -> Callable[..., Any]:
    """The same function, with a scaling for each order of derivative by its arguments.

    `held` marks the entries of the first array that do not move.
    """

    def call(*arguments: Any) -> Any:
        closed, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        if _contains_singular([closed]):
            results = _Evaluator(scalings, closed).run(closed, leaves, held)
        else:
            results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return call


def _equations(jaxprs: list[AnyJaxpr]) -> list[JaxprEqn]:
    return [equation for jaxpr in jaxprs for body in all_jaxprs(jaxpr) for equation in body.eqns]


def _contains_singular(jaxprs: list[AnyJaxpr]) -> bool:
    return any(map(_is_singular, _equations(jaxprs)))


def _literal(atom: Any) -> Any:
    is_number = isinstance(atom, Literal) and not isinstance(atom.val, jax.Array)
    return np.asarray(atom.val) if is_number and not np.ndim(atom.val) else None


def _is_singular(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in constancy.SINGULAR or not is_inexact(equation.outvars[0].aval):
        return False
    if name == "integer_pow":
        return equation.params["y"] < 0
    last = _literal(equation.invars[-1])
    if name == "pow" and last is not None:
        return not (last.imag == 0 and last.real >= 2 and last.real % 1 == 0)
    return not (name == "div" and last is not None and last != 0)


def _is_elementwise_rule(equation: JaxprEqn) -> bool:
    """Whether this is a real, elementwise function with a rule of its own, such as `xlogy`."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.outvars) > 1:
        return False
    result: Any = equation.outvars[0].aval
    kinds: list[Any] = [atom.aval for atom in equation.invars]

    def is_elementwise(inner: JaxprEqn) -> bool:
        if inner.primitive.name == "broadcast_in_dim":
            return not inner.params["broadcast_dimensions"]
        return inner.primitive.name in ELEMENTWISE | {"custom_jvp_call", "jit"}

    return (
        is_inexact(result)
        and jnp.issubdtype(result.dtype, jnp.floating)
        and all(getattr(k, "shape", None) in ((), result.shape) for k in kinds)
        and all(map(is_elementwise, _equations(inner_jaxprs(equation))))
    )


def _is_worth_entering(equation: JaxprEqn) -> bool:
    """A `while_loop` is left alone: guards would triple the time to compile an adaptive solver."""
    name = equation.primitive.name
    if name in ("cond", "scan") and not _contains_singular(inner_jaxprs(equation)):
        return False
    return name != "while" and can_enter(equation)


def _as_term(operand: Any) -> Term:
    return operand if isinstance(operand, Term) else Term(operand, True)


def _uniform(term: Any) -> Any:
    """A loop or a branch must return the same structure whatever is known of its results."""
    if not isinstance(term, Term):
        return term
    return Term(term.value, constancy.spread(term.is_constant, term.value))


class _Evaluator:
    """Evaluates a program on `Term`s."""

    def __init__(self, scalings: tuple[Scaling, ...], whole: AnyJaxpr) -> None:
        self.scalings, self.guards = scalings, 0
        # Unless a branch discards it, a NaN makes the whole function NaN.
        self.discards = any(e.primitive.name == "select_n" for e in _equations([whole]))
        self.bodies: dict[tuple[AnyJaxpr, bool], Callable[..., list[Any]]] = {}

    def run(self, jaxpr: AnyJaxpr, arrays: Any, held: Mask = False) -> list[Any]:
        terms = [Term(array, held if i == 0 else False) for i, array in enumerate(arrays)]
        try:
            return [term.value for term in self._evaluate(jaxpr, terms)]
        finally:
            self.bodies.clear()  # they form a cycle, which would keep tracers alive

    def _evaluate(self, jaxpr: AnyJaxpr, operands: list[Term]) -> list[Term]:
        body, constants = unpacked(jaxpr)
        variables = [*body.constvars, *body.invars]
        terms = dict(zip(variables, [*map(_as_term, constants), *operands], strict=True))

        def read(atom: Any) -> Term:
            if not isinstance(atom, Literal):
                return terms[atom]
            if (number := _literal(atom)) is None or number.dtype.kind != "f":
                return Term(atom.val, True)
            return Term(atom.val, True, not np.isfinite(number), bool(0 < number < np.inf))

        for equation in body.eqns:
            with equation.ctx.manager:
                results = self._apply(equation, body, list(map(read, equation.invars)))
            terms.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    def _apply(self, equation: JaxprEqn, body: AnyJaxpr, operands: list[Term]) -> list[Term]:
        name, operation = equation.primitive.name, as_function(equation, body)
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
        elif name in GATHERING:
            results = operation(*values)
            masks = constancy.of_gathering(equation, operation, operands)
        elif name in ELEMENTWISE or _is_elementwise_rule(equation):
            return [self._elementwise(equation, operation, operands)]
        else:
            results, is_suspect = operation(*values), False
            masks = [False] * len(results)
            if name == "dot_general":
                masks = [constancy.of_matrix_product(equation, operands, results[0])]
        pairs = zip(results, masks, strict=True)
        return [_result(name, operands, value, mask, is_suspect) for value, mask in pairs]

    def _elementwise(
        self, equation: JaxprEqn, operation: Callable[..., list[Any]], operands: list[Term]
    ) -> Term:
        name, values = equation.primitive.name, [term.value for term in operands]
        is_suspect = any(term.may_be_nonfinite for term in operands)
        if name == "custom_jvp_call":
            before = self.guards
            (term,) = self._evaluate(equation.params["call_jaxpr"], operands)
            mask, is_suspect = term.is_constant, term.may_be_nonfinite
            is_singular = needs_mask = self.guards > before
        else:
            mask = constancy.of_elementwise(name, operands, list(map(_literal, equation.invars)))
            is_singular = _is_singular(equation)
            # A positive number can still be so small that its curvature overflows.
            makes_nonfinite = is_singular and not (
                name in ("div", "integer_pow", "log", "log1p", "pow", "rsqrt", "sqrt")
                and operands[name == "div"].is_positive
            )
            if makes_nonfinite and self.discards and name not in ("div", "integer_pow", "atan2"):
                # Outside its domain, the result is NaN at all points nearby.
                mask = constancy.either(mask, jnp.isnan(operation(*values)[0]))
            needs_mask = makes_nonfinite or (is_suspect and _reads_its_operands(name, operands))
            is_suspect |= makes_nonfinite
        needs_mask &= mask is not False
        kinds: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        has_one_type = len({kind.dtype for kind in kinds if is_inexact(kind)}) == 1
        if has_one_type and (needs_mask or (is_singular and set(self.scalings) != {exact})):
            self.guards += 1
            value = with_guarded_slopes(
                lambda *values: operation(*values)[0],
                self.scalings,
                jnp.asarray(mask) if needs_mask else None,
                *values,
                broadcasts=name != "custom_jvp_call",
            )
        else:
            (value,) = operation(*values)
        return _result(name, operands, value, mask, is_suspect)

    def _enter(self, equation: JaxprEqn, operands: list[Term]) -> list[Term]:
        name = equation.primitive.name
        pairs = zip(operands, equation.invars, strict=True)
        inputs = [term if is_inexact(atom.aval) else term.value for term, atom in pairs]
        if name == "scan":
            inputs = list(map(_uniform, inputs))
        run = functools.partial(self._body, is_uniform=name not in ("jit", "remat2"))
        return list(map(_as_term, REBUILDERS[name](run, equation, inputs)))

    def _body(self, jaxpr: AnyJaxpr, is_uniform: bool) -> Callable[..., list[Any]]:
        """One function for each jaxpr, so that JAX traces a repeated call once."""

        def body(*inputs: Any) -> list[Any]:
            terms = self._evaluate(jaxpr, list(map(_as_term, inputs)))
            pairs = zip(terms, unpacked(jaxpr)[0].outvars, strict=True)
            outputs = [term if is_inexact(atom.aval) else term.value for term, atom in pairs]
            return list(map(_uniform, outputs)) if is_uniform else outputs

        return self.bodies.setdefault((jaxpr, is_uniform), body)


def _reads_its_operands(name: str, operands: list[Term]) -> bool:
    """Whether a slope depends on an operand that may not be finite."""
    if name in ("mul", "div"):
        factors = operands if name == "mul" else operands[1:]
        return not any(t.is_constant is True and not t.may_be_nonfinite for t in factors)
    return name in constancy.NONLINEAR


def _result(name: str, operands: list[Term], value: Any, mask: Mask, is_suspect: bool) -> Term:
    if not isinstance(mask, bool):
        mask = constancy.spread(mask, value)
    is_positive = name in _MAKE_POSITIVE or (
        name in _KEEP_POSITIVE and all(term.is_positive for term in operands)
    )
    return Term(value, mask, is_suspect and mask is not False, is_positive and not is_suspect)
