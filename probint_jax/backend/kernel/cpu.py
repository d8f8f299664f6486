"""A kernel for a CPU, with a lane of its vectors for each member of a group."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from . import native
from .ir import LONG, POINTER, Module, UnsupportedError, Value, failing_closed
from .members import MAX_UNROLLED_STATE, Body, Member, ResultLayout
from .memory import ALIGNMENT, Scratch, plain_cursor
from .scalars import Arithmetic, definitions_of

# Members with a wider state go one at a time, since each takes much memory.
MAX_WIDTH = 2**17
_SIGNATURE = "ptr %buffers, ptr noalias %scratch, i64 %first, i64 %stop, ptr %rows, i64 %length"
_Entry = ctypes.CFUNCTYPE(
    ctypes.c_int32, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, ctypes.c_void_p, ctypes.c_int64
)
# XLA takes subnormal numbers for zero, which also spares a CPU a hundred cycles for each.
_X86_ENTRY = f"""
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define i32 @entry({_SIGNATURE}) nounwind {{
  %old = alloca i32
  %new = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %old)
  %mode = load i32, ptr %old
  %flushing = or i32 %mode, 32832
  store i32 %flushing, ptr %new
  call void @llvm.x86.sse.ldmxcsr(ptr %new)
  %status = call i32 @kernel({_SIGNATURE})
  call void @llvm.x86.sse.ldmxcsr(ptr %old)
  ret i32 %status
}}"""
_ARM_ENTRY = f"""
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define i32 @entry({_SIGNATURE}) nounwind {{
  %mode = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %mode, 16777216
  call void @llvm.aarch64.set.fpcr(i64 %flushing)
  %status = call i32 @kernel({_SIGNATURE})
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret i32 %status
}}"""


def lanes_for(members: int | None, width: int, is_single: bool) -> int:
    """The lanes for this many members with a state of this `width`, or for any number of them."""
    # Few numbers leave a CPU waiting for each result, and short loops for their counters.
    is_idle = width <= 4 or MAX_UNROLLED_STATE < width <= 256
    widest = (8 if is_idle or native.has_wide_vectors() else 4) * (1 + is_single)
    return 1 if width > MAX_WIDTH else min(widest, 1 << ((members or widest) - 1).bit_length())


@dataclass(frozen=True, eq=False)
class CpuKernel:
    """Machine code that takes any number of members through one program.

    Attributes:
        scratch: The bytes of memory that each thread needs.
        work: About how many operations a group takes.
    """

    code: bytes
    constants: np.ndarray
    lanes: int
    scratch: int
    work: float

    @classmethod
    def of(cls, member: Member, lanes: int, has_table: bool = False) -> "CpuKernel":
        """With `has_table`, the caller lays the first result out, as a `ResultLayout` describes."""
        if not native.IS_SUPPORTED:
            raise UnsupportedError("this kind of machine")
        with failing_closed():
            text, *rest = assembly(member, lanes, has_table)
            code = native.compiled(text + (_X86_ENTRY if native.IS_X86 else _ARM_ENTRY))
        return cls(code, *rest)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @functools.cached_property
    def _loaded(self) -> tuple[native.Library, Callable[..., int]]:
        library = native.Library(self.code, "entry kernel")
        return library, _Entry(library.address("entry"))

    def __call__(
        self,
        arrays: Sequence[np.ndarray],
        members: int,
        rows: np.ndarray | None = None,
        length: int = 0,
    ) -> None:
        """Runs in this thread, on the inputs and results as contiguous NumPy arrays.

        `rows` and `length` lay out its table.
        """
        scratch = np.empty(self.scratch + ALIGNMENT, np.uint8)
        pointers = np.array([x.ctypes.data for x in (self.constants, *arrays)], np.uintp)
        start, places = scratch.ctypes.data, None if rows is None else rows.ctypes.data
        loaded = self._loaded  # Threads may each load it, and each must keep its own alive.
        if loaded[1](pointers.ctypes.data, start + -start % ALIGNMENT, 0, members, places, length):
            raise InterruptedError


def assembly(
    member: Member, lanes: int, has_table: bool
) -> tuple[str, np.ndarray, int, int, float]:
    """The function `kernel` in LLVM's language, and the other fields of its `CpuKernel`."""
    code = Arithmetic(Module(lanes))
    first, stop, length = (code.argument(x, LONG) for x in ("first", "stop", "length"))
    listed, rows = (
        plain_cursor(code, (code.argument(name, POINTER),), dtype, is_constant=True)
        for name, dtype in (("buffers", POINTER), ("rows", LONG))
    )
    buffers = [listed.load(i) for i in range(1 + len(member.inputs) + len(member.outputs))]
    scratch = Scratch(code, code.argument("scratch", POINTER), None)
    body = Body(code, member, buffers, scratch)

    def group(carry: list[Value]) -> list[Value]:
        body.group(carry[0], stop, ResultLayout(rows.load, length) if has_table else None)
        return [carry[0] + lanes]

    code.loop([first], [False], lambda carry: carry[0] < stop, group, iterations=1)
    code.write("ret i32 0")
    marks = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    kernel = code.finished(f"i32 @kernel({_SIGNATURE}) noinline nounwind {marks}")
    return (
        f"{definitions_of(code.module)}\n{kernel}",
        body.constants.joined(),
        lanes,
        scratch.size,
        code.work,
    )
