"""One member's jaxpr as the body of a function that takes a range of members through it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray

from ..jaxprs.interpreter import AnyJaxpr, opened
from ..jaxprs.staging import aval_of
from .arrays import Buffer, Stored
from .blocks import Block, Reader, check_kind
from .emitter import Emitter
from .ir import Register, Value
from .memory import ConstantPool, Scratch, advanced, plain_cursor
from .rules import (
    control,
    indexing,  # noqa: F401
    operations,  # noqa: F401
)
from .scalars import Arithmetic

# A larger state than this is worked on in loops, since LLVM would be slow and its code no faster.
MAX_UNROLLED_STATE = 32
# The most entries of an array in registers: for each number of a smaller state, at all, and else.
ENTRIES_A_NUMBER, MAX_ENTRIES, FEW_ENTRIES = 32, 512, 12


class Member(NamedTuple):
    """One member's program.

    Attributes:
        varying: For each input, whether each member has its own. They are then its first axis.
        width: The size of its state, or of whatever else it works on throughout.
    """

    jaxpr: AnyJaxpr
    varying: tuple[bool, ...]
    width: int

    @property
    def inputs(self) -> list[ShapedArray]:
        return list(map(aval_of, opened(self.jaxpr)[0].invars))

    @property
    def outputs(self) -> list[ShapedArray]:
        return list(map(aval_of, opened(self.jaxpr)[0].outvars))


class ResultLayout(NamedTuple):
    """How the first result is laid out, if the caller decides that when the kernel runs.

    Attributes:
        row_of: From a member's number to its place along the first axis.
        length: How many entries each member has there. The jaxpr's further ones are dropped.
    """

    row_of: Callable[[Value], Value]
    length: Value


def _has_large_product(block: Block) -> bool:
    """Whether it multiplies by a large matrix, as a network does whose state is small."""
    products = (x.equation for x in block.operations if x.name == "dot_general")
    is_large = any(aval_of(x).size > MAX_ENTRIES for product in products for x in product.invars)
    return is_large or any(_has_large_product(b) for x in block.operations for b in x.blocks)


class Body:
    """Writes the code for groups of members.

    The `buffers` are the kernel's constants, the inputs, and the results with the members first.
    """

    def __init__(
        self, code: Arithmetic, member: Member, buffers: Sequence[Register], scratch: Scratch
    ) -> None:
        for kind in (*member.inputs, *member.outputs):
            check_kind(kind)
        self.code, self.member, self.buffers = code, member, buffers[1:]
        self.constants, self.block = ConstantPool(code, buffers[0]), Reader().block(member.jaxpr)
        is_large = member.width > MAX_UNROLLED_STATE or _has_large_product(self.block)
        limit = (
            FEW_ENTRIES if is_large else min(ENTRIES_A_NUMBER * max(member.width, 2), MAX_ENTRIES)
        )
        self.emitter = Emitter(code, scratch, self.constants, limit)

    def group(self, first: Value, stop: Value, table: ResultLayout | None = None) -> None:
        """The members from `first` on. Lanes that would reach `stop` repeat the last member."""
        code, member, block, emitter = self.code, self.member, self.block, self.emitter
        numbers = [first, *(code.apply("min", first + i, stop - 1) for i in range(1, code.lanes))]

        def array(position: int, kind: ShapedArray, is_own: bool = True) -> Stored:
            is_result, base = position >= len(member.varying), self.buffers[position]
            is_open = table is not None and position == len(member.varying)
            length = table.length if table and is_open else kind.size
            rows = map(table.row_of, numbers) if table and is_open else numbers
            pointers = (advanced(code, base, i * (length * kind.dtype.itemsize)) for i in rows)
            cursor = plain_cursor(
                code, tuple(pointers) if is_own else (base,), kind.dtype, not is_result
            )
            limit = code.apply("min", length, np.int64(kind.size)) if is_open else None
            return Stored(
                Buffer(kind.size, kind.dtype, cursor.varies, cursor, 1, False, is_result, limit),
                kind.shape,
            )

        def argument(position: int, kind: ShapedArray) -> Stored | np.ndarray:
            if position not in block.used or not kind.size:
                return np.broadcast_to(np.zeros((), kind.dtype), kind.shape)
            found = array(position, kind, member.varying[position])
            if not found.buffer.varies:
                return found
            return emitter.entries(found) if kind.size <= 8 else emitter.copied(found, True)

        places = {x: i for i, x in enumerate(block.outputs)}
        loops = (x for x in block.operations if x.carry is not None)
        results = {
            places[x]: ((loop, k), array(len(member.varying) + places[x], loop.kinds[k]))
            for loop in loops
            for k, x in enumerate(loop.outputs)
            if x in places and math.prod(loop.kinds[k].shape) > control.MAX_SELECTED
        }
        emitter.destinations, emitter.first = dict(results.values()), first
        with np.errstate(all="ignore"), emitter.frame():
            found = emitter.run(block, list(map(argument, range(block.inputs), member.inputs)))
            for i, (x, kind) in enumerate(zip(found, member.outputs, strict=True)):
                result = results[i][1] if i in results else array(len(member.varying) + i, kind)
                emitter.assign([result], [x])
