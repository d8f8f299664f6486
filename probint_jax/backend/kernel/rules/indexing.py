"""The rules for reads and writes at positions that other values give.

Each moves *windows* of one shape, whose corners are clamped into the array as in XLA. So no index
can lead out of bounds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.lax import GatherScatterMode as Mode

from ...jaxprs.primitives import INDEXING, SCATTER_ADD, only
from ..arrays import Array, Shape, is_constant, is_varying, objects, size_of
from ..blocks import RULES, Operation
from ..emitter import Emitter
from ..ir import INT, LONG, UnsupportedError, Value, is_known, varies
from ..memory import Cursor
from .operations import offsets

# A window with no more possible places than this is picked by comparisons, and not through memory.
MAX_SELECTED = 4
_COMBINERS = {f"scatter-{x}": x for x in ("add", "max", "min", "mul", "sub")}


class _Windows(NamedTuple):
    """Windows of these `sizes` in an array of this `shape`.

    Attributes:
        indices: For each window, its corner along each of the `axes`.
        bases: For each window, the flat position from which its indices count.
        is_clamped: Whether a window that reaches outside is moved in. If not, it is left out.
    """

    shape: Shape
    sizes: Shape
    axes: Sequence[int]
    indices: Array
    bases: np.ndarray
    is_clamped: bool = True

    @property
    def offsets(self) -> np.ndarray:
        return offsets(self.shape, range(len(self.shape)), self.sizes).ravel()

    def corner(
        self, emitter: Emitter, indices: Sequence[Value], base: Value
    ) -> tuple[Value, Value]:
        """A window's flat position, and whether it is used. Known indices may be arrays."""
        code, start, is_used = emitter.code, emitter.code.convert(base, INT), np.True_
        for axis, index in zip(self.axes, indices, strict=True):
            index = code.convert(index, INT) if index.dtype.itemsize < 4 else index
            last, zero = map(index.dtype.type, (self.shape[axis] - self.sizes[axis], 0))
            inside = code.apply("max", code.apply("min", index, last), zero) if last else zero
            if not self.is_clamped:
                is_used = code.apply("and", is_used, code.apply("eq", inside, index))
            start = start + code.convert(inside, INT) * math.prod(self.shape[axis + 1 :])
        return start, is_used

    def known(self, emitter: Emitter) -> tuple[np.ndarray, np.ndarray] | None:
        """If the indices are known, the position of each entry, and whether it is used."""
        indices = self.indices
        if not isinstance(indices, np.ndarray) or not (
            is_constant(indices) or all(map(is_known, indices.flat))
        ):
            return None
        columns = np.array(indices.tolist(), np.int64).reshape(self.bases.size, len(self.axes)).T
        start, is_used = self.corner(emitter, list(columns), self.bases.ravel())
        places = np.add.outer(start, self.offsets)
        return places, np.broadcast_to(np.reshape(is_used, (-1, 1)), places.shape)

    def each(
        self, emitter: Emitter, body: Callable[[Value, Value, Value], None], is_rolled: bool
    ) -> None:
        """Calls `body(number, start, is_used)` for each window."""
        count, base = len(self.axes), emitter.lookup(self.bases)
        is_rolled &= self.bases.size > 1 and count > 0
        read = _reader(emitter, self.indices, is_rolled)

        def window(i: Value) -> None:
            body(i, *self.corner(emitter, [read(i * count + k) for k in range(count)], base(i)))

        if is_rolled:
            emitter.code.repeat(self.bases.size, window)
        else:
            for i in np.arange(self.bases.size):
                window(i)

    def candidates(self) -> np.ndarray | None:
        """All flat positions that a window can have, if they are few."""
        counts = tuple(1 + a - b for a, b in zip(self.shape, self.sizes, strict=True))
        if self.bases.any() or math.prod(counts[i] for i in self.axes) > MAX_SELECTED:
            return None
        return offsets(self.shape, self.axes, counts).ravel()


def _reader(emitter: Emitter, x: Array, is_rolled: bool) -> Callable[[Value], Value]:
    """From a flat position, which is known unless it `is_rolled`, to that entry of `x`."""
    return emitter.cursor(x).load if is_rolled else emitter.entries(x).ravel().item


def _taken(emitter: Emitter, x: Array, windows: _Windows, filler: np.ndarray) -> Array:
    """The windows' entries, as windows × entries. One that is not used has the `filler`."""
    code, within = emitter.code, windows.offsets
    shape, (fill,) = (windows.bases.size, len(within)), emitter.entries(filler)
    if known := windows.known(emitter):
        if known[1].all():
            return emitter.moved(lambda x: [x.ravel()[known[0]]], [x])[0]
        return emitter.moved(
            lambda x, y: [np.where(known[1], x.ravel()[known[0]], y)], [x, filler]
        )[0]
    is_small, candidates = math.prod(shape) <= emitter.limit, windows.candidates()
    rows: list[Value] = []
    if is_small and candidates is not None and size_of(x) <= emitter.limit:
        source = emitter.entries(x).ravel()

        def select(_: Value, start: Value, is_used: Value) -> None:
            row = source[within]
            for place in candidates[1:]:
                row = list(
                    map(functools.partial(code.where, start >= place), source[place + within], row)
                )
            rows.extend(code.where(is_used, entry, fill) for entry in row)

        windows.each(emitter, select, is_rolled=False)
        return objects(rows, shape)
    cursor, place = emitter.cursor(x), emitter.lookup(within)
    found = (
        None
        if is_small
        else emitter.empty(shape, filler.dtype, cursor.varies or is_varying(windows.indices))
    )

    def read(i: Value, start: Value, is_used: Value) -> None:
        own = cursor.at(start)

        def entry(k: Value) -> Value:
            return code.where(is_used, own.load(place(k)), fill)

        if found is None:
            rows.extend(map(entry, range(len(within))))
        else:
            target = emitter.cursor(found).at(i * len(within))
            code.repeat(len(within), lambda k: target.store(k, entry(k)))

    windows.each(emitter, read, is_rolled=not is_small)
    return objects(rows, shape) if found is None else found


def _put(
    emitter: Emitter, operation: Operation, x: Array, windows: _Windows, updates: Array
) -> Array:
    """`x` with the `updates`, which are windows × entries, set or combined into its windows."""
    code, within, dtype = emitter.code, windows.offsets, operation.kinds[0].dtype
    name = _COMBINERS.get(operation.name)
    if not (size_of(x) and size_of(updates)):
        return x
    is_few = size_of(updates) <= emitter.limit
    known, candidates = is_few and windows.known(emitter), windows.candidates()
    if (
        is_few
        and isinstance(x, np.ndarray)
        and not emitter.is_undefined(x)
        and x.size <= emitter.limit
        and (known or candidates is not None)
    ):
        found, new = emitter.entries(x).flatten(), emitter.entries(updates).reshape(-1, len(within))

        def select(i: Value, start: Value, is_used: Value) -> None:
            for corner in [start] if is_known(start) else candidates:  # type: ignore[union-attr]
                is_there = code.apply("and", is_used, code.equal(start, corner))
                for place, value in zip(corner + within, new[i], strict=True):
                    value = code.apply(name, found[place], value) if name else value
                    found[place] = code.where(is_there, value, found[place])

        windows.each(emitter, select, is_rolled=False)
        return found.reshape(x.shape)

    read = _reader(emitter, updates, not is_few)
    is_scattered, place = is_varying(windows.indices), emitter.lookup(within)
    target = emitter.overwritable(
        operation, 0, x, is_scattered or is_varying(x) or is_varying(updates)
    )
    cursor, limit, span = target.buffer.cursor, target.buffer.limit, int(within.max()) + 1
    if limit is not None and name:
        raise UnsupportedError("a read from a result of open length")
    may_skip = is_scattered and (limit is not None or not windows.is_clamped)
    sink = emitter.cursor(emitter.empty((span,), dtype, True)) if may_skip else None

    def write(i: Value, start: Value, is_used: Value) -> None:
        def store(own: Cursor, k: Value) -> None:
            value = read(i * len(within) + k)
            own.store(place(k), code.apply(name, own.load(place(k)), value) if name else value)

        def store_all(own: Cursor) -> None:
            if is_few:
                for k in range(len(within)):
                    store(own, k)
            else:
                code.repeat(len(within), functools.partial(store, own))

        assert cursor is not None
        if limit is not None:
            is_used = code.apply("and", is_used, code.convert(start, LONG) + span <= limit)
        if sink and varies(is_used):
            store_all(cursor.at(start).diverted(is_used, sink))
        else:
            code.when(is_used, lambda: store_all(cursor.at(start)))

    windows.each(emitter, write, is_rolled=not is_few)
    return target


def _one_window(emitter: Emitter, shape: Shape, sizes: Shape, starts: Sequence[Array]) -> _Windows:
    indices = objects(map(emitter.scalar, starts), (len(starts),))
    return _Windows(shape, sizes, range(len(shape)), indices, np.zeros(1, np.int64))


@RULES.add(only(INDEXING, "dynamic_slice"))
def _dynamic_slice(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (kind,), (x, *starts) = operation.kinds, xs
    found = _taken(
        emitter, x, _one_window(emitter, x.shape, kind.shape, starts), np.zeros(1, kind.dtype)
    )
    return [emitter.reshaped(found, kind.shape)]


@RULES.add(only(INDEXING, "dynamic_update_slice"))
def _dynamic_update(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    x, update, *starts = xs
    return [
        _put(emitter, operation, x, _one_window(emitter, x.shape, update.shape, starts), update)
    ]


def _many_windows(operation: Operation, x: Array, indices: Array, sizes: Shape) -> _Windows:
    _, _, axes, paired, of_indices = operation.parameters["dimension_numbers"]
    mode, bases = operation.parameters["mode"], np.zeros(indices.shape[:-1], np.int64)
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise UnsupportedError(f"indexing in the mode {mode}")
    for axis, own in zip(paired, of_indices, strict=True):
        bases += offsets(x.shape, [axis]).reshape(-1, *[1] * (bases.ndim - own - 1))
    is_clamped = mode == Mode.CLIP or (operation.name, mode) == ("gather", Mode.PROMISE_IN_BOUNDS)
    return _Windows(x.shape, sizes, axes, indices, bases, is_clamped)


@RULES.add(only(INDEXING, "gather"))
def _gather(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (kind,), (x, indices), parameters = operation.kinds, xs, operation.parameters
    if not kind.size:
        return [np.zeros(kind.shape, kind.dtype)]
    windows = _many_windows(operation, x, indices, parameters["slice_sizes"])
    inner = parameters["dimension_numbers"][0]
    filler = np.full(1, 0 if windows.is_clamped else parameters["fill_value"], kind.dtype)
    shape = (*indices.shape[:-1], *(kind.shape[axis] for axis in inner))
    found = emitter.reshaped(_taken(emitter, x, windows, filler), shape)
    last = range(len(indices.shape) - 1, kind.ndim)
    return (
        [found]
        if tuple(last) == inner
        else emitter.moved(lambda x: [np.moveaxis(x, last, inner)], [found])
    )


@RULES.add(only(INDEXING, "scatter"))
@RULES.add(" ".join(_COMBINERS), SCATTER_ADD["scatter-add"])
def _scatter(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    x, indices, updates = xs
    inner, collapsed, _, paired, _ = operation.parameters["dimension_numbers"]
    lengths = (updates.shape[axis] for axis in inner)
    sizes = tuple(
        1 if axis in (*collapsed, *paired) else next(lengths) for axis in range(len(x.shape))
    )
    if tuple(last := range(len(indices.shape) - 1, len(updates.shape))) != inner:
        (updates,) = emitter.moved(lambda x: [np.moveaxis(x, inner, last)], [updates])
    return [_put(emitter, operation, x, _many_windows(operation, x, indices, sizes), updates)]
