"""Describe a jaxpr so that two with one description do the same, given the same constants.

Where that cannot be shown, the description holds a new object, which equals no other. It is kept
as long as JAX keeps its own trace, so a jitted function still equals itself.
"""

import dataclasses
import itertools
import math
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    evaluate,
    inner_jaxprs,
    unpacked,
)
from jmfrtr._jaxprs.primitives import (
    Trait,
    facts_of,
    has,
    name_of,
    parameters,
)
from jmfrtr._jaxprs.programs.captures import captures, contents
from jmfrtr._jaxprs.programs.custom_rules import DERIVATIVES, traced_rule
from jmfrtr._jaxprs.rebuilding import can_enter

SOLVE_ORDER = 2  # the derivatives that a solve takes of f
ANY_ORDER = math.inf


ARRAY, FLOAT, INTEGER = range(3)


class Constant(NamedTuple):
    position: int  # as `replay` counts
    aval: Any
    value: Any
    # How reluctantly it becomes an argument of the compiled solve. Arrays always are. XLA makes
    # good use of literals, so they stay in the program until one changes. Then all floats leave it,
    # except exponents: like integers, they pick much faster code.
    level: int


class Description(NamedTuple):
    key: Hashable  # all but the values of `constants`, and `callbacks`
    constants: list[tuple[AnyJaxpr, Constant]]  # those that `replay` can change
    callbacks: list[Any]
    has_rules: bool
    is_complete: bool  # nothing in it lacks a description
    can_recur: bool  # all that lacks one lies where JAX remembers it
    rule_reads_tracer: bool

    @property
    def literals(self) -> list[Constant]:
        return [constant for _, constant in self.constants if constant.level != ARRAY]


class _Visit(NamedTuple):
    jaxpr: AnyJaxpr
    order: float
    is_open: bool = False  # `replay` can change its constants
    is_remembered: bool = False


@dataclasses.dataclass
class _Listing:
    """One jaxpr, without those within it."""

    text: list[Hashable]
    constants: list[Constant]
    inner: list[_Visit] = dataclasses.field(default_factory=list)
    callbacks: list[Any] = dataclasses.field(default_factory=list)
    has_rules: bool = False
    is_complete: bool = True
    rule_reads_tracer: bool = False


_LISTINGS: weakref.WeakKeyDictionary[AnyJaxpr, dict[float, _Listing]] = weakref.WeakKeyDictionary()


def describe(jaxpr: AnyJaxpr, order: float) -> Description:
    """Custom rules count for derivatives up to `order`."""
    key: list[Hashable] = []
    constants, listings, can_recur = [], [], True
    queue = [_Visit(jaxpr, order, is_open=True)]
    numbers = {queue[0]: 0}
    for jaxpr, order, is_open, is_remembered in queue:
        known = _LISTINGS.setdefault(jaxpr, {}) if is_remembered else {}
        if order not in known:
            known[order] = _listing(jaxpr, order)
        listings.append(listing := known[order])
        can_recur &= listing.is_complete or is_remembered
        key += len(listing.text), *listing.text
        for inner, inner_order, opens, remembers in listing.inner:
            visit = _Visit(inner, inner_order, is_open and opens, is_remembered or remembers)
            if visit not in numbers:
                numbers[visit] = len(queue)
                queue.append(visit)
            key.append(numbers[visit])
        if is_open:
            constants += [(jaxpr, constant) for constant in listing.constants]
        else:
            key += [contents(constant.value) for constant in listing.constants]
    return Description(
        tuple(key),
        constants,
        [callback for listing in listings for callback in listing.callbacks],
        has_rules=any(listing.has_rules for listing in listings),
        is_complete=all(listing.is_complete for listing in listings),
        can_recur=can_recur,
        rule_reads_tracer=any(listing.rule_reads_tracer for listing in listings),
    )


def _listing(jaxpr: AnyJaxpr, order: float) -> _Listing:
    body = unpacked(jaxpr)[0]
    inputs, constants = [*body.constvars, *body.invars], list[Constant]()
    listing = _Listing([len(body.constvars), tuple(v.aval for v in inputs)], constants)
    # A variable is known by its number, and a literal by its type.
    numbers = itertools.count()

    def constant(value: Any, atom: Any) -> Hashable:
        is_literal, level = type(atom) is Literal, ARRAY
        if is_literal:
            level = FLOAT if jnp.issubdtype(atom.aval.dtype, jnp.inexact) else INTEGER
        constants.append(Constant(len(constants), atom.aval, value, level))
        return atom.aval if is_literal else next(numbers)

    def apply(equation: JaxprEqn, operands: list[Hashable]) -> list[Hashable]:
        facts = facts_of(equation)
        if facts.name == "pow" and type(equation.invars[-1]) is Literal:
            constants[-1] = constants[-1]._replace(level=INTEGER)
        listing.text += equation.primitive, facts.name, equation.ctx, tuple(operands)
        listing.text.append(len(equation.outvars))
        listing.is_complete &= _add_settings(listing, equation, order)
        if facts.rules:
            listing.has_rules = True
            listing.is_complete &= _add_rules(listing, equation, order)
        return [next(numbers) for _ in equation.outvars]

    operands: list[Hashable] = [next(numbers) for _ in body.invars]
    results = evaluate(jaxpr, operands, apply, constant)
    listing.text += tuple(results), listing.is_complete or object()
    return listing


def _add_settings(listing: _Listing, equation: JaxprEqn, order: float) -> bool:
    """Add the equation's parameters other than its rules, and say whether that was possible."""
    name, rules = name_of(equation), facts_of(equation).rules
    params = {k: v for k, v in parameters(equation).items() if k not in rules}
    if has(equation, Trait.CALLS_BACK):
        listing.callbacks.append(params.pop("callback"))
    if not params:
        return True
    # A function with a derivative of its own is never differentiated itself.
    order = 0 if name in DERIVATIVES else order
    inner = inner_jaxprs(equation)
    listing.inner += [
        _Visit(each, order, can_enter(equation), has(equation, Trait.REMEMBERED)) for each in inner
    ]
    if (found := captures(params)) is None:
        return False
    listing.text.append(found.marks)
    return set(found.jaxprs) <= set(inner)


def _add_rules(listing: _Listing, equation: JaxprEqn, order: float) -> bool:
    """The same for its rules. A library's are known by what they hold, the user's by a trace."""
    name = name_of(equation)
    if order == 0 and name in DERIVATIVES:
        return True
    if found := captures([parameters(equation).get(key) for key in facts_of(equation).rules]):
        listing.text.append(found.marks)
        listing.inner += [_Visit(each, ANY_ORDER) for each in found.jaxprs]
        return True
    try:
        traced = None if order == ANY_ORDER else traced_rule(equation)
    except Exception as error:  # if the solve needs this rule, it will meet the error itself
        listing.rule_reads_tracer |= isinstance(error, jax.errors.UnexpectedTracerError)
        return False
    if traced is None:
        return False
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        listing.rule_reads_tracer = True
        return False
    listing.inner.append(_Visit(traced, order - 1))
    return True
