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
        case "pad":
            return _pad(params["padding_config"], result.shape)
        case "gather" if result.size and operands[0].ndim:
            return _gather(params, operands[0].shape, result)
        case "scatter" if params["update_jaxpr"] is not None:  # it applies a function
            return None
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


def _pad(amounts: Any, shape: Any) -> Operation:
    """A negative amount cuts entries off."""
    whole, inner, kept = [], [], []
    for (low, high, gap), size in zip(amounts, shape, strict=True):
        whole.append(size - min(low, 0) - min(high, 0))
        inner.append(slice(max(low, 0), whole[-1] - max(high, 0), gap + 1))
        kept.append(slice(-min(low, 0), size - min(low, 0)))
    return lambda a, value: _updated(np.full(whole, value), tuple(inner), a)[tuple(kept)]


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


def scattered_places(params: Any, shape: Any, scattered: Any) -> Operation:
    """From the starts, the flat place of each update, as the like gather would read it, or -1."""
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

    def flat_places(starts: Any) -> Any:
        indices, fits = places(starts)
        flat = np.full(scattered, np.ravel_multi_index(indices, shape))
        return flat if params["mode"] == lax.GatherScatterMode.CLIP else np.where(fits, flat, -1)

    return flat_places


def _scatter(name: str, params: Any, shape: Any, scattered: Any) -> Operation:
    places = scattered_places(params, shape, scattered)

    def scatter(array: Any, starts: Any, updates: Any) -> Any:
        flat = places(starts)
        extended = np.append(array, array.dtype.type(0))  # its last entry takes what is dropped
        (np.put if name == "scatter" else np.add.at)(extended, flat.ravel(), updates.ravel())
        return extended[:-1].reshape(shape)

    return scatter
