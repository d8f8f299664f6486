"""JAX's operations that only move entries, in NumPy, so that the entries can be any objects."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

Axes = Sequence[int]


def _window(x: np.ndarray, slices: Iterable[slice]) -> np.ndarray:
    return x[tuple(slices)] if x.ndim else x


def _slice(x: np.ndarray, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> list:
    return [_window(x, map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _broadcast(x: np.ndarray, shape: Axes, broadcast_dimensions: Axes, **_: object) -> list:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return [np.broadcast_to(np.expand_dims(x, added), shape)]


def _reshape(x: np.ndarray, new_sizes: Axes, dimensions: Axes | None, **_: object) -> list:
    return [x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)]


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: Sequence[Axes]) -> list:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(x.shape[axis]) * (between + 1)
        length = before + after + max(x.shape[axis] * (between + 1) - between, 0)
        padded = np.empty((length, *np.delete(x.shape, axis)), x.dtype)
        padded[...], is_kept = filler, (places >= 0) & (places < length)
        padded[places[is_kept]] = np.moveaxis(x, axis, 0)[is_kept]
        x = np.moveaxis(padded, 0, axis)
    return [x]


MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: [np.concatenate(x, dimension)],
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: [np.flip(x, dimensions)],
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: [x.squeeze(dimensions)],
    "stack": lambda *x, axis: [np.stack(x, axis)],
    "tile": lambda x, reps: [np.tile(x, reps)],
    "transpose": lambda x, permutation: [x.transpose(permutation)],
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}
