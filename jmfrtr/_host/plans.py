"""A jaxpr as a list of NumPy calls, with its inner calls inlined and its dead code dropped.

The body of a loop or a branch is planned when it is first entered. An operation that NumPy lacks is
compiled by XLA, on its own.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jmfrtr._host.operations import Operation, in_numpy
from jmfrtr._host.runs import Run, Unsuited, current_run, question_p
from jmfrtr._plumbing.replay import AnyJaxpr, as_function, scan_counts, unpacked

# Work is counted in calls of NumPy, each of which takes about a microsecond.
ENTRIES_IN_A_CALL = 500
MULTIPLICATIONS_IN_A_CALL = 5000
TO_DISPATCH, TO_COMPILE = 40, 25_000  # one operation, by XLA
LONGEST_EVALUATION = 4e6
_SLOW = {"gather": 20, "scatter": 30, "scatter-add": 30, "pow": 5, "sin": 5, "cos": 5, "tanh": 3}

# The parameter that holds the jaxpr.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"} | dict.fromkeys(
    ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
_IDENTITIES = {"copy", "name", "optimization_barrier", "stop_gradient"}
_OUTPUTS = {"debug_callback", "debug_print"}
# These may call the user's code, or put an array on another device.
_FOR_XLA_ALONE = {"pure_callback", "device_put", "shard_map", "sharding_constraint", "reshard"}


class _Line(NamedTuple):
    equation: JaxprEqn
    within: AnyJaxpr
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
            operation, reads = self._operation(line), [places[i] for i in line.reads]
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

    def _operation(self, line: _Line) -> Operation:
        equation, plan = line.equation, functools.partial(Plan, by_xla=self._by_xla)
        name, params = equation.primitive.name, equation.params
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
        if name in _OUTPUTS:
            return functools.partial(_postponed, as_function(equation, line.within))
        if name in _FOR_XLA_ALONE or equation.effects:
            return functools.partial(_refuse, name)
        return in_numpy(equation) or self._compiled(line)

    def _compiled(self, line: _Line) -> Operation:
        equation = line.equation
        key = equation.primitive, *equation.params.items(), *(a.aval for a in equation.invars)
        if key not in self._by_xla:
            current_run().spend(TO_COMPILE)
            jitted = jax.jit(as_function(equation, line.within))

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


def evaluate(jaxpr: AnyJaxpr, points: list[list[Any]]) -> list[Sequence[Any]]:
    """The results for each list of operands, with no print or log. It may raise `Unsuited`."""
    plan, run = Plan(jaxpr, {}), Run(LONGEST_EVALUATION)
    dtypes = [aval.dtype for aval in jaxpr.in_avals]
    with jax.ensure_compile_time_eval():
        return [run.execute(plan, list(map(as_numpy, point, dtypes))) for point in points]


def inner_call(equation: JaxprEqn, operands: list[Any]) -> tuple[AnyJaxpr, list[Any]] | None:
    """If the equation only calls a jaxpr: that, or None for the identity, and its operands."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        constants = operands[first : first + lengths.solve]
        return params["jaxprs"].solve, constants + operands[sum(lengths) :]
    if name in _CALLS:
        return params[_CALLS[name]], operands
    return (None, operands) if name in _IDENTITIES else None


def _inline(jaxpr: AnyJaxpr, operands: list[int], values: list[Any], lines: list[_Line]) -> Any:
    """Add the jaxpr's lines. Each value is known by its position in `values`."""
    body, constants = unpacked(jaxpr)

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    def read(atom: Any) -> int:
        is_literal = type(atom) is Literal
        return new(as_numpy(atom.val, atom.aval.dtype)) if is_literal else known[atom]

    known = dict(zip(body.invars, operands, strict=True))
    for variable, constant in zip(body.constvars, constants, strict=True):
        known[variable] = new(as_numpy(constant, getattr(variable.aval, "dtype", None)))
    for equation in body.eqns:
        reads = list(map(read, equation.invars))
        if (call := inner_call(equation, reads)) is not None:
            writes = call[1] if call[0] is None else _inline(*call, values, lines)
        else:
            writes = [new() for _ in equation.outvars]
            lines.append(_Line(equation, body, reads, writes))
        known.update(zip(equation.outvars, writes, strict=True))
    return list(map(read, body.outvars))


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
    name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
    if name in ("cond", "scan", "while"):  # their plans count for themselves
        return len(atoms) / 4
    sizes = [getattr(atom.aval, "size", 1) for atom in atoms]
    if name in ("dynamic_slice", "gather", "slice"):
        sizes = sizes[-1:]
    work = _SLOW.get(name, 1) * (1 + max(sizes, default=0) / ENTRIES_IN_A_CALL)
    if name == "dot_general":
        work += math.sqrt(math.prod(sizes)) / MULTIPLICATIONS_IN_A_CALL
    return work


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
