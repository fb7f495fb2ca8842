"""The one evaluator of jaxprs, and the ways into and out of one."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, JaxprEqn, Literal, Var

from jmfrtr._jaxprs.primitives import Trait, has, parameters, understood_name

AnyJaxpr = Any  # before JAX 0.12, one with constants and one without are of two types
Value = TypeVar("Value")

_NO_NAMES = DebugInfo("jmfrtr", "<unknown>", None, None)


def evaluate(
    jaxpr: AnyJaxpr,
    operands: Sequence[Value],
    apply: Callable[[Any, list[Value]], Sequence[Value]],
    constant: Callable[[Any, Any], Value] = lambda value, _: value,
    steps: Sequence[Any] | None = None,
) -> list[Value]:
    """Run a jaxpr on values of any kind, of which `apply(equation, operands)` gives the results.

    `constant(array, atom)` makes such a value of each constant, and then of each literal as it is
    read. `steps`, which have `invars` and `outvars` too, may take the place of the equations.
    """
    body, constants = unpacked(jaxpr)
    given = [*map(constant, constants, body.constvars), *operands]
    values = dict(zip([*body.constvars, *body.invars], given, strict=True))

    def read(atoms: Any) -> list[Value]:
        return [constant(a.val, a) if type(a) is Literal else values[a] for a in atoms]

    for step in body.eqns if steps is None else steps:
        values.update(zip(step.outvars, apply(step, read(step.invars)), strict=True))
    return read(body.outvars)


def unpacked(jaxpr: AnyJaxpr) -> tuple[Any, list[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def assembled(inputs: Any, outputs: Any, equations: Any) -> Jaxpr:
    return Jaxpr([], inputs, outputs, equations, debug_info=_NO_NAMES)


def run(jaxpr: AnyJaxpr, *operands: Any) -> list[Any]:
    """Evaluate it as JAX would."""
    return jax.core.eval_jaxpr(*unpacked(jaxpr), *operands)


def as_function(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """One equation, as a function of all its operands."""
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    alone = assembled(inputs, equation.outvars, [equation.replace(invars=inputs)])
    return functools.partial(run, alone)


class Trace(NamedTuple):
    jaxpr: Jaxpr  # its first operands are the constants
    constants: list[Any]
    output: Any  # shapes and dtypes
    has_effects: bool

    def unflatten(self, results: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


def opened(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace a function anew, with all that it closes over as operands."""
    closed, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*arguments)
    body, constants = unpacked(closed)
    jaxpr = assembled([*body.constvars, *body.invars], body.outvars, body.eqns)
    return Trace(jaxpr, constants, output, bool(body.effects))


def _jaxprs_in(value: Any) -> Iterator[AnyJaxpr]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _jaxprs_in(item)


def inner_jaxprs(equation: JaxprEqn) -> list[AnyJaxpr]:
    return list(_jaxprs_in(tuple(parameters(equation).values())))


def all_equations(*jaxprs: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Theirs, and those of the jaxprs within them, each once however often it is called."""
    queue, seen = list(jaxprs), set(jaxprs)
    for jaxpr in queue:
        for equation in unpacked(jaxpr)[0].eqns:
            yield equation
            queue += (new := dict.fromkeys(j for j in inner_jaxprs(equation) if j not in seen))
            seen.update(new)


def inner_call(equation: JaxprEqn, operands: list[Any]) -> tuple[AnyJaxpr, list[Any]] | None:
    """If the equation only calls a jaxpr: that, or None for the identity, and its operands."""
    if not (name := understood_name(equation)):
        return None
    if name == "custom_linear_solve":
        lengths = equation.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        constants = operands[first : first + lengths.solve]
        return equation.params["jaxprs"].solve, constants + operands[sum(lengths) :]
    if has(equation, Trait.CALLS):
        return inner_jaxprs(equation)[0], operands
    return (None, operands) if has(equation, Trait.IDENTITY) else None


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are carried, and how many are carried or fixed."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(v.aval.shape == aval.shape for v, aval in zip(outer, inner, strict=True))

    return unstacked(equation.outvars, body.out_avals), unstacked(equation.invars, body.in_avals)
