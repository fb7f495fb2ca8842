"""Describe a jaxpr so that two with one description do the same, given the same constants.

Where that cannot be shown, the description holds a new object, which equals no other. It is kept
as long as JAX keeps its own trace, so a jitted function still equals itself.
"""

import dataclasses
import math
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jmfrtr._plumbing.replay import AnyJaxpr, can_enter, inner_jaxprs, unpacked
from jmfrtr._tracing.captures import captures, contents
from jmfrtr._tracing.custom_rules import DERIVATIVES, RULE_PARAMETERS, traced_rule

HOST_CALLS = ("pure_callback", "io_callback", "debug_callback")
# JAX remembers the derivatives of what these hold, and calls no rule within them a second time.
_REMEMBERING = ("jit", "remat2", "scan") if jax.__version_info__ >= (0, 12) else ("jit", "remat2")

SOLVE_ORDER = 2  # the derivatives that a solve takes of f
ANY_ORDER = math.inf


class Constant(NamedTuple):
    position: int  # as `replay` counts
    aval: Any
    value: Any
    reader: str | None  # for a literal, the primitive that it is the last operand of, or ""


class Description(NamedTuple):
    key: Hashable  # all but the values of `constants`, and `callbacks`
    constants: list[tuple[AnyJaxpr, Constant]]  # those that `replay` can change
    callbacks: list[Any]
    has_rules: bool
    is_complete: bool  # nothing in it lacks a description
    can_recur: bool  # all that lacks one lies where JAX remembers it
    rule_reads_tracer: bool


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
    body, values = unpacked(jaxpr)
    pairs = enumerate(zip(body.constvars, values, strict=False))
    constants = [Constant(i, variable.aval, value, None) for i, (variable, value) in pairs]
    names: dict[Any, int] = {v: i for i, v in enumerate([*body.constvars, *body.invars])}
    listing = _Listing([len(constants), tuple(variable.aval for variable in names)], constants)

    def read(atoms: Any, reader: str) -> Hashable:
        for i, atom in enumerate(atoms, 1):
            if type(atom) is Literal:
                last = reader if i == len(atoms) else ""
                constants.append(Constant(len(constants), atom.aval, atom.val, last))
        return tuple(atom.aval if type(atom) is Literal else names[atom] for atom in atoms)

    for equation in body.eqns:
        operands = read(equation.invars, equation.primitive.name)
        listing.text += equation.primitive, equation.ctx, operands, len(equation.outvars)
        listing.is_complete &= _add_settings(listing, equation, order)
        if equation.primitive.name in RULE_PARAMETERS:
            listing.has_rules = True
            listing.is_complete &= _add_rules(listing, equation, body, order)
        for variable in equation.outvars:
            names[variable] = len(names)
    listing.text += read(body.outvars, ""), listing.is_complete or object()
    return listing


def _add_settings(listing: _Listing, equation: JaxprEqn, order: float) -> bool:
    """Add the equation's parameters other than its rules, and say whether that was possible."""
    name = equation.primitive.name
    params = {k: v for k, v in equation.params.items() if k not in RULE_PARAMETERS.get(name, ())}
    if name in HOST_CALLS:
        listing.callbacks.append(params.pop("callback"))
    if not params:
        return True
    # A function with a derivative of its own is never differentiated itself.
    order = 0 if name in DERIVATIVES else order
    inner = inner_jaxprs(equation)
    listing.inner += [
        _Visit(each, order, can_enter(equation), name in _REMEMBERING) for each in inner
    ]
    if (found := captures(params)) is None:
        return False
    listing.text.append(found.marks)
    return set(found.jaxprs) <= set(inner)


def _add_rules(listing: _Listing, equation: JaxprEqn, within: Jaxpr, order: float) -> bool:
    """The same for its rules. A library's are known by what they hold, the user's by a trace."""
    name = equation.primitive.name
    if order == 0 and name in DERIVATIVES:
        return True
    if found := captures([equation.params[key] for key in RULE_PARAMETERS[name]]):
        listing.text.append(found.marks)
        listing.inner += [_Visit(each, ANY_ORDER) for each in found.jaxprs]
        return True
    try:
        traced = None if order == ANY_ORDER else traced_rule(equation, within)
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
