"""The pattern of a linear map, from its jaxpr.

Only linear operations act on the map's input, and there are few kinds of those. The pattern holds
every entry that some values could make nonzero, so it takes in both sides of a `where`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    all_equations,
    as_function,
    evaluate,
    inner_call,
    run,
    scan_counts,
    unpacked,
)
from jmfrtr._jaxprs.host import indexing
from jmfrtr._jaxprs.host.operations import arranging
from jmfrtr._jaxprs.host.plans import values_at
from jmfrtr._jaxprs.host.runs import current_run
from jmfrtr._jaxprs.patterns.reads import Dense, Reads, collected, in_one_table, summed, union
from jmfrtr._jaxprs.primitives import Trait, facts_of, has, name_of, understood_name


class Known(NamedTuple):
    value: Any
    note_use: Callable[[], None]  # to be called if the pattern rests on the value


# What does not depend on the map's input is a function, which gives None if the value depends on
# the point. It is called only for an index or a large matrix.
Value = Reads | Callable[[], Known | None]

MAX_NUMBERS = 2**25  # in one array
MAX_MEMORY = 24  # trips of a loop that its carry may remember
LEAST_WALKS = 4
MAX_TAPS = 400  # of a convolution
SHORT_SUM = 32  # terms, up to which a matrix product is taken to be full


def walk(jaxpr: AnyJaxpr, operands: Sequence[Value]) -> list[Value]:
    return evaluate(jaxpr, operands, _apply, lambda value, _: _fixed(value))


def _fixed(value: Any) -> Value:
    return lambda: Known(value, _unknown)


def _unknown() -> None:
    return None


def _known(operand: Value, is_of_use: Callable[[np.ndarray], bool] = lambda _: True) -> Any:
    """Its value, if that does not depend on the point."""
    known = None if isinstance(operand, Reads) else operand()
    if known is None or not is_of_use(value := np.asarray(known.value)):
        return None
    known.note_use()
    return value


def _reads(value: Value) -> Reads | None:
    return value if isinstance(value, Reads) else None


def _shapes(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in atoms]


def _types(atoms: Sequence[Any]) -> list[Any]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    name, reads = understood_name(equation), list(map(_reads, operands))
    if (call := inner_call(equation, operands)) is not None:
        return call[1] if call[0] is None else walk(*call)
    if not any(reads):
        return _deferred(equation, operands)
    shapes, results = _shapes(equation.outvars), None
    if any(math.prod(shape) > MAX_NUMBERS for shape in shapes):
        raise Dense
    current_run().spend(sum(map(math.prod, shapes)))
    if has(equation, Trait.ELEMENTWISE):
        results = [union(reads, shapes[0])]
    elif name and has(equation, Trait.MOVES):
        results = _moved(equation, operands)
    elif name in _RULES:
        results = _RULES[name](equation, operands)
    if results is None:  # every result may depend on every operand
        wholes = [summed(Reads(part.rows.ravel(), part.table), [0]) for part in reads if part]
        whole: Any = union(wholes, (1,))
        results = [Reads(np.full(shape, whole.rows[0]), whole.table) for shape in shapes]
    return [result or _unknown for result in results]


def _deferred(equation: JaxprEqn, operands: list[Any]) -> list[Value]:
    @functools.cache
    def results() -> Any:
        if not all(given := [operand() for operand in operands]):
            return None
        jaxpr = jax.make_jaxpr(as_function(equation))(*_types(equation.invars))
        return values_at(jaxpr, [each.value for each in given])

    @functools.cache
    def note_use() -> None:
        for operand in operands:
            operand().note_use()

    def result(i: int) -> Known | None:
        return results() and Known(results()[i], note_use)

    return [functools.partial(result, i) for i in range(len(equation.outvars))]


def _moved(equation: JaxprEqn, operands: list[Value]) -> Any:
    """The operation moves the numbers of the rows just as it would the data."""
    name, count = name_of(equation), facts_of(equation).indices_from or len(operands)
    indices, shapes = list(map(_known, operands[count:])), _shapes(equation.invars)
    types = [jax.ShapeDtypeStruct(shape, int) for shape in shapes]
    result = jax.ShapeDtypeStruct(_shapes(equation.outvars)[0], int)
    given = name, equation.params | {"fill_value": 0}, types, result
    operation = arranging(*given) or indexing.in_numpy(*given)
    moving, unknown = list(map(_reads, operands[:count])), [i is None for i in indices]
    if operation is None or (any(unknown) and count > 1):
        return None
    if any(unknown):
        is_gather = name == "gather"
        axes = equation.params["dimension_numbers"][2] if is_gather else np.flatnonzero(unknown)
        moving = [_anywhere(moving[0], axes)]
        indices = list(map(_or_zero, indices, equation.invars[1:]))
    rows, table = in_one_table(moving, shapes[:count])
    moved = operation(*rows, *indices)
    moved = moved if equation.primitive.multiple_results else [moved]
    return [Reads(np.asarray(each), table) for each in moved]


def _anywhere(reads: Any, axes: Any) -> Any:
    """An index that depends on the point may lead to any place along its axes."""
    return reads and union([summed(reads, list(axes))], reads.rows.shape)


def _or_zero(index: Any, atom: Any) -> np.ndarray:
    return np.zeros(atom.aval.shape, atom.aval.dtype) if index is None else index


def _scatter(equation: JaxprEqn, operands: list[Value]) -> Any:
    (shape, _, scattered), starts = _shapes(equation.invars), _known(operands[1])
    array, _, updates = map(_reads, operands)
    if not (math.prod(scattered) and math.prod(shape)):
        return [array]
    places = indexing.scattered_places(equation.params, shape, scattered)(
        _or_zero(starts, equation.invars[1])
    )
    updates = updates and collected(updates, places, shape)
    if starts is None:
        updates = _anywhere(updates, equation.params["dimension_numbers"][2])
    elif array is not None and name_of(equation) == "scatter":
        is_kept = np.ones(array.rows.size + 1, bool)
        is_kept[places] = False
        array = Reads(array.rows * is_kept[:-1].reshape(shape), array.table)
    return [union([array, updates], shape)]


def _sum(equation: JaxprEqn, operands: list[Any]) -> Any:
    rows, table = summed(operands[0], equation.params["axes"])
    return [Reads(rows.reshape(_shapes(equation.outvars)[0]), table)]


def _along_axes(equation: JaxprEqn, operands: list[Value]) -> Any:
    """For an operation that mixes the entries along some axes, and treats the rest as a batch."""
    (shape,), params = _shapes(equation.outvars), equation.params
    if "axis" in params:
        axes: Sequence[int] = [params["axis"]]
    else:
        axes = range(len(shape) - len(params.get("fft_lengths", "mn")), len(shape))
    return [union([part and summed(part, axes) for part in map(_reads, operands)], shape)]


def _matrix_product(equation: JaxprEqn, operands: list[Any]) -> Any:
    (contracted, batch), (shape,) = equation.params["dimension_numbers"], _shapes(equation.outvars)
    side = int(isinstance(operands[1], Reads))
    if isinstance(operands[1 - side], Reads):
        return None

    def as_stack(array: np.ndarray, side: int) -> np.ndarray:
        free = [i for i in range(array.ndim) if i not in (*batch[side], *contracted[side])]
        groups = batch[side], free, contracted[side]
        sizes = [math.prod(array.shape[i] for i in group) for group in groups]
        return array.transpose([i for group in groups for i in group]).reshape(sizes)

    reads = Reads(as_stack(operands[side].rows, side), operands[side].table)
    count, own, terms = reads.rows.shape
    stacked = count, own, math.prod(shape) // max(count * own, 1)
    is_long = terms > SHORT_SUM and count == 1
    if is_long and (matrix := _known(operands[1 - side], is_mostly_zero)) is not None:
        others, used = np.nonzero(as_stack(matrix, 1 - side)[0])
        places = np.arange(own)[:, None] * stacked[2] + others
        rows, table = collected(Reads(reads.rows[0][:, used], reads.table), places, stacked)
    else:
        rows, table = summed(reads, [2])
    rows = np.broadcast_to(rows, stacked)
    return [Reads((rows.swapaxes(1, 2) if side else rows).reshape(shape), table)]


def _stored_product(equation: JaxprEqn, operands: list[Value]) -> Any:
    """That of a `BCOO` or `BCSR` matrix with an array, written as a gather and a scatter."""
    ((own, other), batch), (shape,) = (
        equation.params["dimension_numbers"],
        _shapes(equation.outvars),
    )
    entries, indices, *rest = _shapes(equation.invars)
    is_plain = len(entries) == len(own) == 1 and (len(rest) == 2 or indices[1:] == (2,))
    if batch[0] or not is_plain:
        return None

    def product(entries: Any, indices: Any, *rest: Any) -> Any:
        if len(rest) == 2:
            rows = jnp.searchsorted(rest[0], jnp.arange(indices.size, dtype=rest[0].dtype), "right")
            indices = jnp.stack([rows.astype(indices.dtype) - 1, indices], axis=1)
        terms = jnp.moveaxis(rest[-1], other[0], 0).at[indices[:, own[0]]].get(mode="fill")
        terms *= lax.expand_dims(entries.astype(terms.dtype), range(1, terms.ndim))
        return jnp.zeros(shape, terms.dtype).at[indices[:, 1 - own[0]]].add(terms, mode="drop")

    return walk(jax.make_jaxpr(product)(*_types(equation.invars)), operands)


def is_mostly_zero(matrix: np.ndarray) -> bool:
    return matrix.ndim > 1 and 10 * int(np.count_nonzero(matrix)) < matrix.size


def _convolution(equation: JaxprEqn, operands: list[Any]) -> Any:
    """A kernel with a single 1 in each filter moves the numbers of the rows."""
    image, kernel, (shape,) = operands[0], _shapes(equation.invars)[1], _shapes(equation.outvars)
    params = {k: v for k, v in equation.params.items() if k != "preferred_element_type"}
    axis = params["dimension_numbers"].rhs_spec[0]  # that of the filters
    window = (*kernel[:axis], 1, *kernel[axis + 1 :])
    if isinstance(operands[1], Reads) or math.prod(window) > MAX_TAPS:
        return None
    current_run().spend(math.prod(window) * math.prod(shape))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        convolve: Any = functools.partial(
            lax.conv_general_dilated, jnp.asarray(image.rows, float), **params
        )
        taps = (np.broadcast_to(tap.reshape(window), kernel) for tap in np.eye(math.prod(window)))
        rows = np.rint([convolve(tap) for tap in taps]).astype(int)
    rows, table = summed(Reads(rows, image.table), [0])
    return [Reads(rows.reshape(shape), table)]


def _branches(equation: JaxprEqn, operands: list[Value]) -> Any:
    ends = [map(_reads, walk(branch, operands[1:])) for branch in equation.params["branches"]]
    return list(map(union, zip(*ends, strict=True), _shapes(equation.outvars)))


def _loop(equation: JaxprEqn, operands: list[Value]) -> Any:
    """All trips are walked at once, again and again, until the carry brings nothing new."""
    params, (carried, whole) = equation.params, scan_counts(equation)
    body, length, fixed = params["jaxpr"], params["length"], whole - carried
    if length == 0:
        return None
    # A carry that remembers is walked many times, so the first walk must be a small share.
    sizes = (math.prod(shape) for each in all_equations(body) for shape in _shapes(each.outvars))
    current_run().foresee(LEAST_WALKS * length * sum(sizes))
    types = [
        jax.ShapeDtypeStruct((length,) * (i >= fixed) + aval.shape, aval.dtype)
        for i, aval in enumerate(body.in_avals)
    ]
    once = functools.partial(run, body)
    axes = [None] * fixed + [0] * (len(types) - fixed)
    batched = jax.make_jaxpr(jax.vmap(once, axes, axis_size=length))(*types)
    firsts, shapes = list(map(_reads, operands[fixed:whole])), _shapes(equation.outvars)
    is_total = [_is_running_total(unpacked(body)[0], fixed + k, k) for k in range(carried)]
    turn = slice(None, None, -1 if params["reverse"] else 1)

    def incoming(k: int, end: Reads | None) -> Reads | None:
        if is_total[k] or not (end or firsts[k]):
            return None
        (first, rest), table = in_one_table([firsts[k], end], [shapes[k], (length, *shapes[k])])
        return Reads(np.concatenate([first[None], rest[turn][:-1]])[turn], table)

    def last(k: int, end: Reads | None) -> Reads | None:
        if not is_total[k]:
            return end and Reads(end.rows[turn][-1], end.table)
        total = end and summed(end, [0])
        return union([firsts[k], total and Reads(total.rows[0], total.table)], shapes[k])

    carry = [incoming(k, None) for k in range(carried)]
    for _ in range(MAX_MEMORY):
        inputs = [*operands[:fixed], *(part or _unknown for part in carry), *operands[whole:]]
        ends = list(map(_reads, walk(batched, inputs)))
        old, carry = carry, list(map(incoming, range(carried), ends))
        if [part and part.entries for part in old] == [part and part.entries for part in carry]:
            return [*map(last, range(carried), ends), *ends[carried:]]
    return None


def _is_running_total(body: Any, operand: int, result: int) -> bool:
    """Whether the body only adds to this part of its carry."""
    total = body.invars[operand]
    for equation in body.eqns:
        if any(atom is total for atom in equation.invars):
            is_sum = name_of(equation) in ("add", "add_any")
            readers = [e for e in body.eqns if any(atom is total for atom in e.invars)]
            if not is_sum or len(readers) > 1 or any(atom is total for atom in body.outvars):
                return False
            total = equation.outvars[0]
    return [i for i, atom in enumerate(body.outvars) if atom is total] == [result]


_RULES: dict[str, Callable[[JaxprEqn, list[Any]], Any]] = {
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    **dict.fromkeys(("cumsum", "fft", "triangular_solve"), _along_axes),
    "reduce_sum": _sum,
    "dot_general": _matrix_product,
    **dict.fromkeys(("bcoo_dot_general", "bcsr_dot_general"), _stored_product),
    "conv_general_dilated": _convolution,
    "cond": _branches,
    "scan": _loop,
}
