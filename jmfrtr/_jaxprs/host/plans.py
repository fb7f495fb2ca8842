"""A jaxpr as a list of NumPy calls, with its inner calls inlined and its dead code dropped.

The body of a loop or a branch is planned when it is first entered. An operation that NumPy lacks is
compiled by XLA, on its own.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    all_equations,
    as_function,
    evaluate,
    inner_call,
    inner_jaxprs,
    scan_counts,
    unpacked,
)
from jmfrtr._jaxprs.host.operations import Operation, in_numpy
from jmfrtr._jaxprs.host.runs import Run, Unsuited, current_run, question_p
from jmfrtr._jaxprs.primitives import (
    Trait,
    facts_of,
    has,
    types,
    understood_name,
)
from jmfrtr._jaxprs.traced import operation_counts

# Work is counted in calls of NumPy, each of which takes about a microsecond.
ENTRIES_IN_A_CALL = 500
MULTIPLICATIONS_IN_A_CALL = 5000
TO_DISPATCH, TO_COMPILE = 40, 25_000  # one operation, by XLA
LONGEST_EVALUATION = 4e6


class _Line(NamedTuple):
    equation: JaxprEqn
    reads: list[int]
    writes: list[int]


class Plan:
    """Called with NumPy values, it returns a list of them. `by_xla` is shared with inner plans."""

    def __init__(self, jaxpr: AnyJaxpr, by_xla: dict[Hashable, Operation]) -> None:
        self._jaxpr, self._by_xla = jaxpr, by_xla

    def __call__(self, *operands: Any) -> Sequence[Any]:
        steps, constants, results, work = self._steps
        current_run().spend(work)
        values = [*operands, *constants]
        for operation, read, target, is_unary in steps:
            values[target] = operation(read(values)) if is_unary else operation(*read(values))
        return [values[i] for i in results]

    @functools.cached_property
    def _steps(self) -> tuple[list[Any], list[Any], list[int], float]:
        count = len(unpacked(self._jaxpr)[0].invars)
        values: list[Any] = [None] * count
        lines: list[_Line] = []
        results = _inline(self._jaxpr, list(range(count)), values, lines)
        lines, last_reads = _live(lines, results)

        # A value takes the place of one that is no longer read, whose memory is then freed.
        spare: list[int] = []
        places, steps, work = list(range(len(values))), [], 1.0

        def place(value: int) -> int:
            if spare:
                places[value] = spare.pop()
            return places[value]

        for line, ends in zip(lines, last_reads, strict=True):
            operation, reads = self._operation(line.equation), [places[i] for i in line.reads]
            spare += [places[i] for i in ends]
            target, work = 0, work + _work(line.equation)
            if is_multiple := line.equation.primitive.multiple_results:
                target = len(values)
                values.append(None)
            read = operator.itemgetter(*reads) if reads else lambda _: ()
            steps.append((operation, read, target or place(line.writes[0]), len(reads) == 1))
            for k, value in enumerate(line.writes if is_multiple else ()):
                unpack = operator.itemgetter(k), operator.itemgetter(target)
                steps.append((*unpack, place(value), True))
        return steps, values[count:], [places[i] for i in results], work

    def _operation(self, equation: JaxprEqn) -> Operation:
        plan = functools.partial(Plan, by_xla=self._by_xla)
        name, params = understood_name(equation), equation.params
        match name:
            case "cond":
                branches = list(map(plan, params["branches"]))
                return lambda index, *operands: branches[index](*operands)
            case "while":
                parts = plan(params["cond_jaxpr"]), plan(params["body_jaxpr"])
                return functools.partial(_while, *parts, params)
            case "scan":
                return functools.partial(_scan, plan(params["jaxpr"]), equation)
            case "platform_index":
                choices = params["platforms"]
                index = next(i for i, names in enumerate(choices) if not names or "cpu" in names)
                return lambda: np.int32(index)
        if equation.primitive is question_p:
            return lambda *arrays: current_run().ask(params["question"], params["shape"], arrays)
        if has(equation, Trait.PRINTS):
            return functools.partial(_postponed, as_function(equation))
        within = equation, *all_equations(*inner_jaxprs(equation))
        if equation.effects or any(has(e, Trait.CALLS_BACK | Trait.PLACES) for e in within):
            return functools.partial(_refuse, str(equation.primitive))
        return in_numpy(equation) or self._compiled(equation)

    def _compiled(self, equation: JaxprEqn) -> Operation:
        key = equation.primitive, *equation.params.items(), *(a.aval for a in equation.invars)
        if key not in self._by_xla:
            current_run().spend(TO_COMPILE)
            jitted = jax.jit(as_function(equation))

            def operation(*operands: Any) -> Any:
                current_run().spend(TO_DISPATCH)
                results = list(map(as_numpy, jitted(*operands)))
                return results if equation.primitive.multiple_results else results[0]

            self._by_xla[key] = operation
        return self._by_xla[key]


def as_numpy(value: Any, dtype: Any = None) -> Any:
    """A number is made a NumPy scalar, which is ten times as fast as an array of no axes."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return value
    return np.asarray(value, dtype)[()]


def values_at(jaxpr: AnyJaxpr, operands: list[Any]) -> Sequence[Any]:
    """Its results, with no print or log. It may raise `Unsuited`."""
    with jax.ensure_compile_time_eval():
        operands = list(map(as_numpy, operands, [aval.dtype for aval in jaxpr.in_avals]))
        return Run(LONGEST_EVALUATION).execute(Plan(jaxpr, {}), operands)


def _inline(jaxpr: AnyJaxpr, operands: list[int], values: list[Any], lines: list[_Line]) -> Any:
    """Add the jaxpr's lines. Each value is known by its position in `values`."""

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    def apply(equation: JaxprEqn, reads: list[int]) -> list[int]:
        if (call := inner_call(equation, reads)) is not None:
            return call[1] if call[0] is None else _inline(*call, values, lines)
        lines.append(_Line(equation, reads, [new() for _ in equation.outvars]))
        return lines[-1].writes

    def constant(value: Any, atom: Any) -> int:
        return new(as_numpy(value, getattr(atom.aval, "dtype", None)))

    return evaluate(jaxpr, operands, apply, constant)


def _live(lines: list[_Line], results: list[int]) -> tuple[list[_Line], list[set[int]]]:
    """The lines that have a use, and for each the values that it is the last to read."""
    needed, live, last_reads = set(results), [], []
    for line in reversed(lines):
        if line.equation.effects or not needed.isdisjoint(line.writes):
            live.append(line)
            last_reads.append(set(line.reads) - needed)
            needed.update(line.reads)
    return live[::-1], last_reads[::-1]


def _work(equation: JaxprEqn) -> float:
    facts, (entries, multiplications) = facts_of(equation), operation_counts(equation)
    if facts.name in ("cond", "scan", "while"):  # their plans count for themselves
        return len(types(equation)) / 4
    if facts.name in ("dynamic_slice", "gather", "slice"):
        entries = types(equation)[-1].size
    calls = facts.host_cost * (1 + entries / ENTRIES_IN_A_CALL)
    return calls + multiplications / MULTIPLICATIONS_IN_A_CALL


def _refuse(name: str, *operands: Any) -> Any:
    raise Unsuited(name)


def _postponed(output: Callable[..., Any], *operands: Any) -> list[Any]:
    current_run().outputs.append(functools.partial(output, *operands))
    return []


def _while(test: Plan, body: Plan, params: Any, *operands: Any) -> Sequence[Any]:
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry: Sequence[Any] = operands[last:]
    while True:
        (going,) = test(*operands[:first], *carry)
        if not (going.any() if going.ndim else going):
            return carry
        new = body(*operands[first:last], *carry)
        if going.ndim:  # under `vmap`, a member that has finished keeps its carry
            if any(isinstance(value, jax.Array) for value in new):
                raise Unsuited("a batch of loops that carry random keys")
            new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
        carry = new


def _scan(body: Plan, equation: JaxprEqn, *operands: Any) -> Sequence[Any]:
    run: Run = current_run()
    (carried, whole), length = scan_counts(equation), equation.params["length"]
    fixed, carry = operands[: whole - carried], operands[whole - carried : whole]
    kinds: list[Any] = [variable.aval for variable in equation.outvars[carried:]]
    if any(jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended) for kind in kinds):
        raise Unsuited("a stack of random keys")
    stacks = [np.empty(kind.shape, kind.dtype) for kind in kinds]
    for trips, i in enumerate(range(length)[:: -1 if equation.params["reverse"] else 1]):
        before = run.work
        results = body(*fixed, *carry, *(rows[i] for rows in operands[whole:]))
        carry = tuple(results[:carried])
        for stack, value in zip(stacks, results[carried:], strict=True):
            stack[i] = value
        if trips == 1:  # the first trip also compiled
            run.foresee((length - 2) * (run.work - before))
    return list(itertools.chain(carry, stacks))
