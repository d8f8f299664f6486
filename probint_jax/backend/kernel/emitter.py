"""Writes the code of a block, one operation after another."""

import contextlib
from collections.abc import Iterator, Sequence

from .arrays import Array, Arrays, Stored, View
from .blocks import Block, Operation
from .ir import UnsupportedError, Value

# LLVM would take about a minute over more instructions than this.
MAX_INSTRUCTIONS = 500_000


class Emitter(Arrays):
    """The state of a kernel that is being written.

    Attributes:
        destinations: For results of loops that are the kernel's own, the memory in which to work.
        first: The number of the first member in the lanes.
    """

    destinations: dict[tuple[Operation, int], Stored]
    first: Value

    def run(self, block: Block, inputs: Sequence[Array]) -> list[Array]:
        values: list = [*inputs, *block.values[block.inputs :]]
        for number, x in enumerate(inputs):
            if number in block.used:
                self.retain(x)
        outer = self.temporaries
        for operation in block.operations:
            self.temporaries = []
            found = operation.rule(self, operation, [values[i] for i in operation.inputs])
            for number, x in zip(operation.outputs, found, strict=True):
                if number is not None:
                    values[number] = x = self.settled(x)
                    self.retain(x)
            for x in (*self.temporaries, *(values[i] for i in operation.expiring)):
                if type(x) is Stored or type(x) is View:
                    self.release(x)
            self.code.end_long_block()
            if self.code.length > MAX_INSTRUCTIONS:
                raise UnsupportedError("a program that is too large")
        self.temporaries = outer
        outer += (values[i] for i in dict.fromkeys(block.outputs))
        return [values[i] for i in block.outputs]

    @contextlib.contextmanager
    def frame(self) -> Iterator[None]:
        """Releases what is made within it."""
        outer, self.temporaries = self.temporaries, []
        yield
        self.flush()
        for x in self.temporaries:
            self.release(x)
        self.temporaries = outer

    def overwritable(self, operation: Operation, position: int, x: Array, wide: bool) -> Stored:
        """An operand in memory that the operation may change: its own, if nothing else reads it."""
        self.flush()
        number = operation.inputs[position]
        if (
            type(x) is Stored
            and number in operation.expiring
            and operation.inputs.count(number) == 1
        ):
            buffer = x.buffer
            if buffer.users == 1 and buffer.is_writable and buffer.varies == wide:
                return x
        return self.copied(x, wide, operation.equation.invars[position].aval.dtype)  # type: ignore[attr-defined]
