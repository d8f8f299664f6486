"""One member's arrays, as the kernel's compiler holds them.

| Kind | Holds |
|---|---|
| A NumPy array of numbers | Entries that are all known |
| A NumPy array of objects | A small array, with a `Value` for each entry |
| `Stored` | An array that fills a buffer in memory |
| `View` | Entries of other arrays, in another order. It takes no code until it is read |

Elementwise operations on large arrays wait on a *tape*. When one of their results is needed, all of
one size become one loop, which stores only what is still in use.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .ir import Complex, UnsupportedError, Value, is_known, varies
from .memory import ConstantPool, Cursor, Scratch
from .scalars import Arithmetic

Shape: TypeAlias = tuple[int, ...]
# A view that is more stretches than this is read through a table.
MAX_STRETCHES = 8
# The most entries in such a table, and in any array.
MAX_TABLE, MAX_SIZE = 2**21, 2**31 - 1
# More entries than this are copied from memory to memory by a loop.
MAX_COPIED = 8
_SOURCE_BITS = 32


@dataclass(eq=False)
class Buffer:
    """Memory for `size` entries, or with no `cursor` yet, a result that waits on a tape.

    Attributes:
        users: How many variables and tapes refer to it. At none, scratch memory is given back.
        is_scratch: Whether its memory is its own to give back.
        is_writable: Whether its last user may overwrite it.
        limit: For a result whose length is set when the kernel runs, its number of entries.
    """

    size: int
    dtype: np.dtype
    varies: bool
    cursor: Cursor | None = None
    users: int = 0
    is_scratch: bool = False
    is_writable: bool = False
    limit: Value = None


class Stored(NamedTuple):
    buffer: Buffer
    shape: Shape


class _Stretch(NamedTuple):
    """The entries of a view from `first` on, which lie `stride` apart in one source."""

    first: int
    source: Buffer | Value
    start: int
    stride: int


@dataclass(frozen=True, eq=False)
class View:
    """Each of the `places` is the number of a source, in its high bits, and a position in it."""

    places: np.ndarray
    sources: tuple[Buffer | Value, ...]

    @property
    def shape(self) -> Shape:
        return self.places.shape

    @functools.cached_property
    def stretches(self) -> list[_Stretch] | None:
        """None if there would be too many."""
        flat = self.places.ravel() if any(self.places.strides) else self.places.flat[:1]
        found: list[_Stretch] = []
        gaps, first = np.diff(flat), 0
        changes = np.flatnonzero(np.diff(gaps)) + 2
        while first < len(flat):
            if len(found) == MAX_STRETCHES:
                return None
            number, start = divmod(int(flat[first]), 2**_SOURCE_BITS)
            is_alone = first + 1 == len(flat) or flat[first + 1] >> _SOURCE_BITS != number
            stride = 0 if is_alone else int(gaps[first])
            found.append(_Stretch(first, self.sources[number], start, stride))
            later = changes[np.searchsorted(changes, first + 2) :]
            first = first + 1 if is_alone else int(later[0]) if len(later) else len(flat)
        return found


Array: TypeAlias = np.ndarray | Stored | View
# From a position, and a known position in the same stretch, to the entry there.
_Reader: TypeAlias = Callable[[Value, int], Value]


class _Waiting(NamedTuple):
    result: Buffer
    operation: Callable[..., Value]
    operands: Sequence[Stored | View]


def objects(values: Iterable[Value], shape: Sequence[int]) -> np.ndarray:
    size = math.prod(shape)
    return np.fromiter(values, object, size).reshape(shape) if size else np.zeros(shape, bool)


def size_of(x: Array) -> int:
    return math.prod(x.shape)


def is_constant(x: Array) -> bool:
    return type(x) is np.ndarray and x.dtype != object


def buffers_of(x: Array) -> Sequence[Buffer]:
    if type(x) is Stored:
        return (x.buffer,)
    return [b for b in x.sources if type(b) is Buffer] if type(x) is View else ()


def is_varying(x: Array) -> bool:
    if type(x) is np.ndarray:
        return x.dtype == object and any(map(varies, x.flat))
    return any(map(varies, x.sources if isinstance(x, View) else buffers_of(x)))


def _single(x: Stored | View) -> Value | None:
    """The one value that all of a view's entries have, if it is plain that they do."""
    if type(x) is View and len(x.sources) == 1 and type(x.sources[0]) is not Buffer:
        return x.sources[0]
    return None


class Arrays:
    """Makes, reads and copies arrays. One of up to `limit` entries is held in registers."""

    def __init__(
        self, code: Arithmetic, scratch: Scratch, constants: ConstantPool, limit: int
    ) -> None:
        self.code, self.scratch, self.constants, self.limit = code, scratch, constants, limit
        # What the operation under way has made or been handed. It is released when that ends.
        self.temporaries: list[Array] = []
        # Arrays whose entries are never read before they are written, and so need no stores.
        self.undefined: list[Array] = []
        self._tapes: dict[int, list[_Waiting]] = {}

    def retain(self, x: Array) -> None:
        for buffer in buffers_of(x):
            buffer.users += 1

    def release(self, x: Array) -> None:
        for buffer in buffers_of(x):
            buffer.users -= 1
            if not buffer.users and buffer.is_scratch and buffer.cursor:
                self.scratch.give_back(buffer.cursor)

    def empty(self, shape: Shape, dtype: np.dtype, wide: bool) -> Stored:
        found = self._temporary(shape, dtype, wide)
        self._allocate(found.buffer)
        return found

    def _temporary(self, shape: Shape, dtype: np.dtype, wide: bool) -> Stored:
        if math.prod(shape) > MAX_SIZE:
            raise UnsupportedError("an array that is too large")
        self.temporaries.append(
            found := Stored(Buffer(math.prod(shape), dtype, wide, users=1), shape)
        )
        return found

    def _allocate(self, buffer: Buffer) -> None:
        buffer.cursor = self.scratch.take(buffer.size, buffer.dtype, buffer.varies)
        buffer.is_scratch = buffer.is_writable = True

    def cursor(self, x: Array) -> Cursor:
        """Where `x` lies in memory, to which it is written first if need be."""
        if is_constant(x):
            return self.constants.cursor(x)  # type: ignore[arg-type]
        if not isinstance(x, Stored):
            x = self.copied(x, is_varying(x))
        if x.buffer.cursor is None:
            self.flush(x.buffer.size)
        if x.buffer.limit is not None:
            raise UnsupportedError("a read from a result of open length")
        return x.buffer.cursor  # type: ignore[return-value]

    def entries(self, x: Array) -> np.ndarray:
        """A `Value` for each entry."""
        if isinstance(x, Stored):
            return objects(map(self.cursor(x).load, range(size_of(x))), x.shape)
        if isinstance(x, View):
            pairs = (divmod(place, 2**_SOURCE_BITS) for place in x.places.ravel().tolist())
            return objects((_read(x.sources[number], i) for number, i in pairs), x.shape)
        if x.dtype.kind == "c":
            return objects((Complex(z.real, z.imag) for z in x.flat), x.shape)
        return x if x.dtype == object else objects(x.flat, x.shape)

    def is_undefined(self, x: Array) -> bool:
        return any(x is other for other in self.undefined)

    def scalar(self, x: Array) -> Value:
        return self.entries(x).item()

    def reshaped(self, x: Array, shape: Shape) -> Array:
        if isinstance(x, View):
            return View(x.places.reshape(shape), x.sources)
        return Stored(x.buffer, shape) if isinstance(x, Stored) else x.reshape(shape)

    def lookup(self, table: np.ndarray) -> Callable[[Value], Value]:
        """A function from a position to that entry of a known table of integers."""
        table = table.ravel().astype(np.int64)
        gaps = np.diff(table)
        if len(table) > MAX_TABLE and (gaps != gaps[0]).any():
            raise UnsupportedError("a large array in an irregular order")

        def entry(i: Value) -> Value:
            if is_known(i) or not gaps.any():
                return table[i if is_known(i) else 0]
            if (gaps == gaps[0]).all():
                return i * gaps[0] + table[0]
            found = self.constants.cursor(table.astype(np.int32)).load(i)
            return self.code.convert(found, table.dtype)

        return entry

    def moved(self, move: Callable[..., list[np.ndarray]], xs: Sequence[Array]) -> list[Array]:
        """The results of a NumPy function that only moves the entries of its arguments."""
        if all(map(is_constant, xs)):
            return [np.asarray(x) for x in move(*xs)]
        if all(type(x) is np.ndarray and x.size <= self.limit for x in xs):
            found = move(*map(self.entries, xs))
            if all(x.size <= self.limit for x in found):
                return list(found)
        views, sources = list(map(self._as_view, xs)), list[object]()
        places = [views[0].places]
        for before, view in itertools.pairwise(views):
            sources += before.sources
            places.append(view.places + (len(sources) << _SOURCE_BITS))
        return [View(np.asarray(x), (*sources, *views[-1].sources)) for x in move(*places)]

    def settled(self, x: Array) -> Array:
        """`x` in the form in which a variable holds it."""
        if type(x) is View and x.places.size <= self.limit:
            return self.entries(x)
        if type(x) is np.ndarray and x.size > self.limit and x.dtype == object:
            return self.copied(x, is_varying(x))
        return x

    def _as_view(self, x: Array) -> View:
        if isinstance(x, View):
            return x
        if isinstance(x, np.ndarray) and x.size and (x.size == 1 or not any(x.strides)):
            return View(np.broadcast_to(np.int64(0), x.shape), (self.scalar(x.flat[:1]),))
        if isinstance(x, np.ndarray) and not x.size:
            return View(np.zeros(x.shape, np.int64), ())
        return View(_positions(size_of(x)).reshape(x.shape), (self._in_memory(x).buffer,))

    def _in_memory(self, x: Array) -> Stored:
        if is_constant(x):
            cursor = self.cursor(x)
            return Stored(Buffer(size_of(x), cursor.dtype, False, cursor), x.shape)
        self.cursor(x := x if isinstance(x, Stored) else self.copied(x, is_varying(x)))
        return x

    def elementwise(
        self, operation: Callable[..., Value], xs: Sequence[Array], shape: Shape, dtype: np.dtype
    ) -> Array:
        """`operation` of each entry of the `xs`, which are broadcast to this `shape`."""
        size = math.prod(shape)
        if size <= self.limit:
            columns = (
                x if x.shape == shape else np.broadcast_to(x, shape) for x in map(self.entries, xs)
            )
            return objects(map(operation, *(x.flat for x in columns)), shape)
        operands = [self._spread(x, shape) for x in xs]
        if all(x is not None for x in map(_single, operands)):
            return View(np.broadcast_to(np.int64(0), shape), (operation(*map(_single, operands)),))
        before = [x for waiting in self._tapes.get(size, ()) for x in waiting.operands]
        if (
            not _cuts(before) >= _cuts(operands)
            and len(before) * len(_cuts(before + operands)) > 200
        ):
            self.flush(size)  # Each further stretch would repeat the whole tape.
        found = self._temporary(shape, dtype, any(map(is_varying, operands)))
        for x in operands:
            if not _is_waiting(x):
                self.retain(x)
        self._tapes.setdefault(size, []).append(_Waiting(found.buffer, operation, operands))
        return found

    def _spread(self, x: Array, shape: Shape) -> Stored | View:
        if isinstance(x, Stored) and x.shape == shape:
            return x
        view = self._as_view(x)
        view = view if x.shape == shape else View(np.broadcast_to(view.places, shape), view.sources)
        is_readable = view.stretches is not None or len(view.sources) == 1
        return view if is_readable else self.copied(view, is_varying(view))

    def _reader(self, x: Stored | View) -> _Reader:
        if isinstance(x, Stored):
            return lambda i, _: _read(x.buffer, i)
        if (stretches := x.stretches) is None:
            place = self.lookup(x.places)
            return lambda i, _: _read(x.sources[0], place(i))

        def read(i: Value, near: int) -> Value:
            first, source, start, stride = next(s for s in stretches[::-1] if s.first <= near)
            if type(source) is not Buffer:
                return source
            cursor = source.cursor.at(start - first * stride)  # type: ignore[union-attr]
            return cursor.load(i * stride if stride else 0)

        return read

    def _for_each(self, size: int, xs: Sequence[Stored | View], body: Callable) -> None:
        """Calls `body(i, near)` in a loop for each stretch that the `xs` have in common."""
        for first, stop in itertools.pairwise([*sorted(_cuts(xs) | {0}), size]):
            self.code.repeat(stop - first, lambda i, first=first: body(i + first, first))

    def flush(self, size: int | None = None) -> None:
        """Computes what waits on the tape of this `size`, or on all."""
        for length in list(self._tapes) if size is None else [size]:
            self._run(length, self._tapes.pop(length))

    def _run(self, size: int, tape: list[_Waiting]) -> None:
        own = {x.result for x in tape}
        inputs = [
            x for w in tape for x in w.operands if not (type(x) is Stored and x.buffer in own)
        ]
        readers = {_key(x): self._reader(x) for x in inputs}
        kept = [x.result for x in tape if x.result.users]
        for buffer in kept:
            if buffer.cursor is None:
                self._allocate(buffer)

        def body(i: Value, near: int) -> None:
            values = {key: read(i, near) for key, read in readers.items()}
            for result, operation, operands in tape:
                values[result] = operation(*(values[_key(x)] for x in operands))
            for buffer in kept:
                buffer.cursor.store(i, values[buffer])  # type: ignore[union-attr]

        if kept:
            self._for_each(size, inputs, body)
        for x in inputs:
            self.release(x)

    def copied(self, x: Array, wide: bool, dtype: np.dtype | None = None) -> Stored:
        """`x` in scratch memory of its own."""
        found = self.empty(x.shape, _dtype_of(x) if dtype is None else dtype, wide)
        self.write(self.cursor(found), x)
        return found

    def write(self, target: Cursor, x: Array, limit: Value = None) -> None:
        """Stores the entries of `x`, or only those before a `limit`, from the `target` on."""
        if self.is_undefined(x):
            return
        if limit is not None:
            single = _single(view := self._as_view(x))
            entry = self.cursor(view).load if single is None else lambda _: single
            self.code.repeat(limit, lambda i: target.store(i, entry(i)))
        elif size_of(x) <= MAX_COPIED or (isinstance(x, np.ndarray) and x.dtype == object):
            for i, value in enumerate(self.entries(x).flat):
                target.store(i, value)
        elif isinstance(x, View) and x.stretches is None and len(x.sources) > 1:
            for number, source in enumerate(x.sources):
                (own,) = np.nonzero(x.places.ravel() >> _SOURCE_BITS == number)
                self._scattered(target, own, source, x.places.flat[own] % 2**_SOURCE_BITS)
        else:
            read = self._reader(
                x := self._in_memory(x) if isinstance(x, Stored) else self._as_view(x)
            )
            self._for_each(size_of(x), [x], lambda i, near: target.store(i, read(i, near)))

    def _scattered(
        self, target: Cursor, to: np.ndarray, source: Buffer | Value, of: np.ndarray
    ) -> None:
        place, origin = self.lookup(to), self.lookup(of)
        self.code.repeat(len(to), lambda i: target.store(place(i), _read(source, origin(i))))

    def assign(self, slots: Sequence[Stored], xs: Sequence[Array]) -> None:
        """Gives each slot its new value at once, though those may be read from the slots."""
        pairs = [(s.buffer, x) for s, x in zip(slots, xs, strict=True) if _key(x) is not s.buffer]
        operands = (x for tape in self._tapes.values() for w in tape for x in w.operands)
        read = [*(x for _, x in pairs), *(x for x in operands if type(x) is View)]
        is_read, rest = {b for x in read for b in buffers_of(x)}, []
        for slot, x in pairs:
            is_free = slot not in is_read and slot.limit is None
            if is_free and _is_waiting(x) and is_varying(x) == slot.varies:
                x.buffer.cursor = slot.cursor  # type: ignore[union-attr]
            else:
                rest.append((slot, x))
        self.flush()
        changed = {slot for slot, _ in rest}
        safe = [
            x if changed.isdisjoint(buffers_of(x)) else self.copied(x, is_varying(x))
            for _, x in rest
        ]
        for (slot, _), x in zip(rest, safe, strict=True):
            self.write(slot.cursor, x, slot.limit)  # type: ignore[arg-type]


def _read(source: Buffer | Value, index: Value) -> Value:
    return source.cursor.load(index) if type(source) is Buffer else source  # type: ignore[union-attr]


def _key(x: Array) -> object:
    return x.buffer if type(x) is Stored else x if type(x) is View else None


def _is_waiting(x: Array) -> bool:
    return type(x) is Stored and x.buffer.cursor is None


def _cuts(xs: Iterable[Stored | View]) -> set[int]:
    return {s.first for x in xs if isinstance(x, View) for s in (x.stretches or ())[1:]}


def _dtype_of(x: Array) -> np.dtype:
    if isinstance(x, np.ndarray):
        return x.flat[0].dtype if x.dtype == object else x.dtype
    return (x.sources[0] if isinstance(x, View) else x.buffer).dtype


@functools.lru_cache(maxsize=16)
def _positions(size: int) -> np.ndarray:
    return np.arange(size, dtype=np.int64)
