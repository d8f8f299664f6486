"""Where a kernel's arrays lie, and its loads and stores.

In scratch memory the lanes of an entry lie side by side, so one instruction moves them all. In an
argument or a result each member has its own run of entries, and each lane its own pointer.
"""

import bisect
import dataclasses
from dataclasses import dataclass

import numpy as np

from .ir import FLAG, INT, LONG, POINTER, Complex, Register, Value, is_known, parts_of, varies
from .scalars import Arithmetic

_BYTE = np.dtype(np.uint8)
ALIGNMENT = 64


@dataclass(frozen=True)
class Cursor:
    """The address of an entry, from which those that follow can be reached.

    Attributes:
        pointers: One for all lanes, or one for each.
        step: The bytes from one real number to the next.
        is_packed: Whether the lanes of an entry lie side by side.
        is_constant: Whether the kernel never writes there.
    """

    code: Arithmetic
    pointers: tuple[Register, ...]
    start: int
    dtype: np.dtype
    step: int
    is_packed: bool = False
    is_constant: bool = False

    @property
    def varies(self) -> bool:
        return self.is_packed or len(self.pointers) > 1

    def at(self, index: Value) -> "Cursor":
        """The cursor this many entries on. The caller keeps it within the array."""
        code, stride = self.code, self.step * (1 + (self.dtype.kind == "c"))
        start, pointers, is_packed = self.start, self.pointers, self.is_packed
        if is_known(index):
            start += int(index) * stride
        elif not index.varies:
            pointers = tuple(
                advanced(code, x, code.convert(index, LONG) * stride) for x in pointers
            )
        else:
            width, is_packed = _part(self.dtype).itemsize * self.is_packed, False
            pointers = tuple(
                advanced(code, x, code.convert(code.lane(index, i), LONG) * stride + i * width)
                for i, x in enumerate(pointers * (code.lanes // len(pointers)))
            )
        return Cursor(code, pointers, start, self.dtype, self.step, is_packed, self.is_constant)

    def diverted(self, is_wanted: Value, sink: "Cursor") -> "Cursor":
        """The cursor with unwanted lanes led to the `sink`, which takes no branch."""
        code, own = self.code, self if len(self.pointers) > 1 else self.at(self._zeros())
        spare = advanced(code, sink.pointers[0], np.int64(sink.start - own.start))
        pointers = (
            code.where(code.lane(is_wanted, i), x, spare) for i, x in enumerate(own.pointers)
        )
        return dataclasses.replace(own, pointers=tuple(pointers))

    def _zeros(self) -> Register:
        return self.code.pure(f"freeze {self.code.typed(np.int32(0), True)}", INT, True)

    def load(self, index: Value | int = 0) -> Value:
        own = self.at(index)
        if self.dtype.kind == "c":
            return Complex(own._loaded(0), own._loaded(self.step))
        found = own._loaded(0)
        return self.code.convert(found, FLAG) if self.dtype == FLAG else found

    def load_volatile(self, index: int) -> Value:
        """A load of what another thread may have changed."""
        address = self._address(self.pointers[0], index * self.step).name
        return self.code.impure(
            f"load volatile {self.code.type(self.dtype, False)}, ptr {address}", self.dtype
        )

    def _loaded(self, offset: int) -> Register:
        code, dtype = self.code, _part(self.dtype)
        kind, found = code.type(dtype, self.is_packed), []
        for pointer in self.pointers:
            address = self._address(pointer, offset)
            text = f"load {kind}, ptr {address.name}, align {dtype.itemsize}"
            emit = code.pure if self.is_constant else lambda *x: code.impure(*x[:3])
            found.append(emit(text, dtype, self.is_packed, address))
        return found[0] if len(found) == 1 else code.from_lanes(found)

    def store(self, index: Value | int, x: Value) -> None:
        code, own = self.code, self.at(index)
        assert own.varies or not varies(x)
        for number, part in enumerate(parts_of(x)):
            part = code.convert(part, _part(self.dtype))
            for lane, pointer in enumerate(own.pointers):
                value = code.typed(part if own.is_packed else code.lane(part, lane), own.is_packed)
                address = own._address(pointer, number * self.step).name
                code.write(f"store {value}, ptr {address}, align {part.dtype.itemsize}")

    def _address(self, pointer: Register, offset: int) -> Register:
        if self.is_constant or not self.start + offset:
            return advanced(self.code, pointer, np.int64(self.start + offset))
        # Kept beside its use, this is part of that instruction and takes no register.
        text = f"getelementptr i8, ptr {pointer.name}, i64 {self.start + offset}"
        return self.code.impure(text, POINTER)


def advanced(code: Arithmetic, pointer: Register, offset: Value) -> Register:
    """`pointer`, moved by `offset` bytes."""
    if is_known(offset) and not offset:
        return pointer
    text = f"getelementptr i8, ptr {pointer.name}, {code.typed(offset)}"
    return code.pure(text, POINTER, False, pointer, offset)


def plain_cursor(
    code: Arithmetic, pointers: tuple[Register, ...], dtype: np.dtype, is_constant: bool
) -> Cursor:
    """A cursor on entries that lie as in NumPy."""
    return Cursor(code, pointers, 0, dtype, _part(dtype).itemsize, False, is_constant)


def _part(dtype: np.dtype) -> np.dtype:
    """The type in memory of one real number of an entry."""
    return _BYTE if dtype == FLAG else np.finfo(dtype).dtype if dtype.kind == "c" else dtype


class Scratch:
    """Hands out a thread's scratch memory, and uses again what comes back.

    With a `step`, every number takes that many bytes, so that a GPU's threads can interleave.
    """

    def __init__(self, code: Arithmetic, pointer: Register, step: int | None) -> None:
        self.code, self.pointer, self.step, self.size = code, pointer, step, 0
        self._taken: list[tuple[int, int]] = []

    def take(self, count: int, dtype: np.dtype, is_packed: bool) -> Cursor:
        step = self.step or _part(dtype).itemsize * (self.code.lanes if is_packed else 1)
        length = -(-max(count, 1) * step * (1 + (dtype.kind == "c")) // ALIGNMENT) * ALIGNMENT
        start = 0
        for first, end in self._taken:
            if first - start >= length:
                break
            start = end
        bisect.insort(self._taken, (start, start + length))
        self.size = max(self.size, start + length)
        return Cursor(self.code, (self.pointer,), start, dtype, step, is_packed)

    def give_back(self, cursor: Cursor) -> None:
        del self._taken[bisect.bisect_left(self._taken, (cursor.start, 0))]


class ConstantPool:
    """The arrays that a kernel knows, as one block of bytes that it is given when it runs."""

    def __init__(self, code: Arithmetic, pointer: Register) -> None:
        self.code, self.pointer, self.size = code, pointer, 0
        self._starts: dict[bytes, int] = {}

    def cursor(self, array: np.ndarray) -> Cursor:
        data = array.tobytes()
        data += bytes(-len(data) % 16)
        if data not in self._starts:
            self._starts[data], self.size = self.size, self.size + len(data)
        cursor = plain_cursor(self.code, (self.pointer,), array.dtype, is_constant=True)
        return dataclasses.replace(cursor, start=self._starts[data])

    def joined(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._starts) or bytes(4), np.uint32)
