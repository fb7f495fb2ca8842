"""Describe a jaxpr so that two with one description do the same, given the same constants."""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jmfrtr._plumbing.replay import AnyJaxpr, can_enter, inner_jaxprs, unpacked
from jmfrtr._tracing.captures import captures, contents
from jmfrtr._tracing.closures import Alike
from jmfrtr._tracing.custom_rules import RULE_PARAMETERS, described_rules

HOST_CALLS = ("pure_callback", "io_callback", "debug_callback")

# How far into a jaxpr we reach. `replay` can change the constants of an open one. A hidden one lies
# within some other object, where not even its callbacks can be changed.
_HIDDEN, _SEALED, _OPEN = range(3)


class Constant(NamedTuple):
    position: int  # as `replay` counts
    aval: Any
    value: Any
    reader: str | None  # for a literal, the primitive that it is the last operand of, or ""


class Survey(NamedTuple):
    key: Hashable  # all but the values of `constants`, and `callbacks`
    constants: list[tuple[AnyJaxpr, Constant]]  # those that `replay` can change
    callbacks: list[Any]
    has_rules: bool


class _Listing(NamedTuple):
    """One jaxpr, without those within it."""

    text: tuple[Hashable, ...]
    constants: list[Constant]
    inner: list[tuple[AnyJaxpr, int, int]]  # each with its order and our reach
    callbacks: list[Any]
    has_rules: bool


# JAX hands out the same jaxpr for each call of a jitted function.
_LISTINGS: weakref.WeakKeyDictionary[AnyJaxpr, dict[int, _Listing]] = weakref.WeakKeyDictionary()


def survey(jaxpr: AnyJaxpr, order: int) -> Survey:
    """Custom rules count for derivatives up to `order`; below 0, not even those for `vmap` do."""
    key: list[Hashable] = []
    constants, callbacks, has_rules = [], [], False
    queue = [(jaxpr, order, _OPEN)]
    numbers = {queue[0]: 0}
    for jaxpr, order, reach in queue:
        known = _LISTINGS.setdefault(jaxpr, {}) if key else {}
        if order not in known:
            known[order] = _listing(jaxpr, order)
        listing = known[order]
        key.append(listing.text)
        for inner, inner_order, inner_reach in listing.inner:
            if (visit := (inner, inner_order, min(reach, inner_reach))) not in numbers:
                numbers[visit] = len(queue)
                queue.append(visit)
            key.append(numbers[visit])
        if reach == _OPEN:
            constants += [(jaxpr, constant) for constant in listing.constants]
        else:
            key += [contents(constant.value) for constant in listing.constants]
        if reach == _HIDDEN:
            key += map(Alike, listing.callbacks)
        else:
            callbacks += listing.callbacks
        has_rules |= listing.has_rules or reach == _HIDDEN
    return Survey(tuple(key), constants, callbacks, has_rules)


def _listing(jaxpr: AnyJaxpr, order: int) -> _Listing:
    body, values = unpacked(jaxpr)
    pairs = enumerate(zip(body.constvars, values, strict=False))
    constants = [Constant(i, variable.aval, value, None) for i, (variable, value) in pairs]
    names: dict[Any, int] = {v: i for i, v in enumerate([*body.constvars, *body.invars])}
    text: list[Hashable] = [len(constants), tuple(variable.aval for variable in names)]
    inner: list[tuple[AnyJaxpr, int, int]] = []
    callbacks, has_rules = [], False

    def read(atoms: Any, reader: str) -> Hashable:
        for i, atom in enumerate(atoms, 1):
            if type(atom) is Literal:
                last = reader if i == len(atoms) else ""
                constants.append(Constant(len(constants), atom.aval, atom.val, last))
        return tuple(atom.aval if type(atom) is Literal else names[atom] for atom in atoms)

    for equation in body.eqns:
        name, params = equation.primitive.name, dict(equation.params)
        if name in HOST_CALLS:
            callbacks.append(params.pop("callback"))
        if name in RULE_PARAMETERS:
            has_rules = True
            params = {k: v for k, v in params.items() if k not in RULE_PARAMETERS[name]}
            if order >= (0 if name == "custom_vmap_call" else 1):
                marks, jaxprs, taken = described_rules(equation, body)
                text.append(marks)
                inner += [(each, order - taken, _SEALED) for each in jaxprs]
        text += equation.primitive, equation.ctx, read(equation.invars, name), len(equation.outvars)
        if params:
            settings = captures(params)
            text.append(settings.marks)
            # A function with a derivative of its own is never differentiated itself.
            own = min(order, 0) if name in ("custom_jvp_call", "custom_vjp_call") else order
            if settings.jaxprs:
                reach = _OPEN if can_enter(equation) else _SEALED
                shown = set(inner_jaxprs(equation))
                inner += [(j, own, reach if j in shown else _HIDDEN) for j in settings.jaxprs]
        for variable in equation.outvars:
            names[variable] = len(names)
    text.append(read(body.outvars, ""))
    return _Listing(tuple(text), constants, inner, callbacks, has_rules)
