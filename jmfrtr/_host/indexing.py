"""Slices, gathers and scatters in NumPy. As in XLA, a window is moved until it fits."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Operation = Callable[..., Any]


def in_numpy(name: str, params: Any, operands: list[Any], result: Any) -> Operation | None:
    match name:
        case "slice":
            strides = params["strides"] or [1] * result.ndim
            ends = params["start_indices"], params["limit_indices"]
            return operator.itemgetter(tuple(map(slice, *ends, strides)))
        case "dynamic_slice":
            return lambda a, *starts: a[_window(a.shape, starts, result.shape)]
        case "dynamic_update_slice":
            return lambda a, part, *starts: _updated(a, _window(a.shape, starts, part.shape), part)
        case "pad" if all(min(amounts) >= 0 for amounts in params["padding_config"]):
            sides = zip(params["padding_config"], result.shape, strict=True)
            inner = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in sides)
            return lambda a, value: _updated(np.full(result.shape, value), inner, a)
        case "gather" if result.size and operands[0].ndim:
            return _gather(params, operands[0].shape, result)
        case "scatter" | "scatter-add" if operands[2].size and result.size and result.ndim:
            return _scatter(name, params, result.shape, operands[2].shape)
    return None


def _window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    return tuple(
        slice(first := min(max(int(start), 0), length - size), first + size)
        for length, start, size in zip(shape, starts, sizes, strict=True)
    )


def _updated(array: Any, where: Any, part: Any) -> Any:
    copy = np.array(array)
    copy[where] = part
    return copy[()]


def _places(
    numbers: lax.GatherDimensionNumbers, shape: Any, sizes: Any, gathered: Any
) -> Callable[[Any], tuple[Any, Any]]:
    """From the starts, an index for each axis of the operand, and which windows lie within it."""
    grid = np.indices(gathered, sparse=True)
    batch = [axis for axis in range(len(gathered)) if axis not in numbers.offset_dims]
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    offsets: list[Any] = [0] * len(shape)
    for axis, source in zip(kept, numbers.offset_dims, strict=True):
        offsets[axis] = grid[source]
    for axis, source in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        offsets[axis] = grid[batch[source]]
    spread = [size if axis in batch else 1 for axis, size in enumerate(gathered)]

    def places(starts: Any) -> tuple[Any, Any]:
        indices, fits = list(offsets), np.True_
        for k, axis in enumerate(numbers.start_index_map):
            start = starts[..., k].reshape(spread).astype(np.intp)
            moved = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            indices[axis], fits = indices[axis] + moved, fits & (moved == start)
        return indices, fits

    return places


def _gather(params: Any, shape: Any, result: Any) -> Operation:
    places = _places(params["dimension_numbers"], shape, params["slice_sizes"], result.shape)

    def gather(array: Any, starts: Any) -> Any:
        indices, fits = places(starts)
        found = array[tuple(indices)]
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            found = np.where(fits, found, params["fill_value"])
        return np.full(result.shape, found, result.dtype)[()]

    return gather


def _scatter(name: str, params: Any, shape: Any, scattered: Any) -> Operation:
    """The updates go to the places that the like gather would read."""
    given = params["dimension_numbers"]
    numbers = lax.GatherDimensionNumbers(
        given.update_window_dims,
        given.inserted_window_dims,
        given.scatter_dims_to_operand_dims,
        given.operand_batching_dims,
        given.scatter_indices_batching_dims,
    )
    window = (scattered[axis] for axis in given.update_window_dims)
    dropped = *given.inserted_window_dims, *given.operand_batching_dims
    sizes = [1 if axis in dropped else next(window) for axis in range(len(shape))]
    places = _places(numbers, shape, sizes, scattered)

    def scatter(array: Any, starts: Any, updates: Any) -> Any:
        indices, fits = places(starts)
        flat = np.full(scattered, np.ravel_multi_index(indices, shape))
        if params["mode"] != lax.GatherScatterMode.CLIP:
            flat = np.where(fits, flat, array.size)
        extended = np.append(array, array.dtype.type(0))  # its last entry takes what is dropped
        (np.put if name == "scatter" else np.add.at)(extended, flat.ravel(), updates.ravel())
        return extended[:-1].reshape(shape)

    return scatter
