"""The rules for loops and branches.

All lanes take the same way. Where members disagree, each way is computed and each lane keeps its
own result, as under `vmap`.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.core import ShapedArray

from ...jaxprs.primitives import COND, INDEXING, RESHAPING, SCAN, WHILE
from ...jaxprs.staging import aval_of
from ..arrays import Array, Buffer, Stored, is_constant, is_varying, objects
from ..blocks import RULES, Block, Operation, varying
from ..emitter import Emitter
from ..ir import LONG, Value, is_known, varies
from ..memory import plain_cursor
from ..signals import CELLS, MEMBER, SHARE, STOP, SYMBOL

# A scan is written out if that takes about this many instructions, or fewer for a large state.
UNROLLED, UNROLLED_IF_LARGE = 6000, 150
# An array that is addressed in a loop lives in memory if it is larger than this.
MAX_SELECTED = 8


class _Carry:
    """The values that pass into or out of a loop or a branch: in registers, or in their `slots`."""

    def __init__(
        self, kinds: Sequence[ShapedArray], wide: Sequence[bool], slots: Sequence[Stored | None]
    ) -> None:
        self.kinds, self.slots, self.stored = kinds, slots, [x for x in slots if x is not None]
        self.wide = [
            w
            for k, w, x in zip(kinds, wide, slots, strict=True)
            if x is None
            for _ in range(k.size)
        ]

    def registers(self, emitter: Emitter, xs: Sequence[Array]) -> list[Value]:
        pairs = zip(xs, self.slots, strict=True)
        return [entry for x, slot in pairs if slot is None for entry in emitter.entries(x).flat]

    def passed(self, emitter: Emitter, xs: Sequence[Array]) -> list[Value]:
        """Writes the slots' new values, and returns those of the registers."""
        registers = self.registers(emitter, xs)
        emitter.assign(self.stored, [x for x, slot in zip(xs, self.slots, strict=True) if slot])
        return registers

    def arrays(self, registers: Sequence[Value]) -> list[Array]:
        rest = iter(registers)
        return [
            slot or objects(rest, k.shape) for k, slot in zip(self.kinds, self.slots, strict=True)
        ]

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """Lets a loop's body change the slots in place."""
        before = [(x.buffer, x.buffer.users, x.buffer.is_scratch) for x in self.stored]
        for buffer, *_ in before:
            buffer.users, buffer.is_scratch = 0, False
        yield
        for buffer, users, is_scratch in before:
            buffer.users, buffer.is_scratch = users, is_scratch


def _entering(emitter: Emitter, operation: Operation, xs: list[Array]) -> tuple[_Carry, list[bool]]:
    """A loop's carry with its slots filled, and which of the loop's results vary.

    The constants among the `xs` that its body addresses are put in memory.
    """
    emitter.flush()
    wide = varying(operation, list(map(is_varying, xs)))
    carry = operation.carry
    slots = list[Stored | None]()
    assert carry is not None
    addressed = {
        operation.operands_of(number, range(len(xs)))[i]
        for number, block in enumerate(operation.blocks)
        for i in block.addressed
    }
    for i, x in enumerate(xs[: carry.start]):
        if (
            i in addressed
            and isinstance(x, np.ndarray)
            and x.size > MAX_SELECTED
            and not is_constant(x)
        ):
            xs[i] = emitter.copied(x, is_varying(x))
    for i, kind in zip(range(carry.start, carry.stop), operation.kinds, strict=False):
        own, result = wide[i - carry.start], emitter.destinations.get((operation, i - carry.start))
        if kind.size <= (MAX_SELECTED if i in addressed else emitter.limit):
            slots.append(None)
        elif result is not None and result.buffer.varies == own and i in addressed:
            emitter.assign([result], [xs[i]])
            slots.append(result)
        else:
            slots.append(emitter.overwritable(operation, i, xs[i], own))
    return _Carry(operation.kinds[: len(slots)], wide[: len(slots)], slots), wide


@RULES.add(WHILE)
def _while(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    (carry, _) = _entering(emitter, operation, xs)
    (test, body) = operation.blocks
    code = emitter.code
    assert operation.carry is not None
    fixed, going = xs[: operation.carry.start], []

    def tested(registers: list[Value]) -> Value:
        with emitter.frame():
            inputs = operation.operands_of(0, fixed + carry.arrays(registers))
            going.append(emitter.scalar(emitter.run(test, inputs)[0]))
        return code.any_lane(going[0])

    def iterated(registers: list[Value]) -> list[Value]:
        old, is_masked = carry.arrays(registers), varies(going[0])
        with contextlib.nullcontext() if is_masked else carry.lent(), emitter.frame():
            new = emitter.run(body, operation.operands_of(1, fixed + old))
            if is_masked:
                new = _selected(emitter, objects(going, ()), [old, new], carry.kinds)
            return carry.passed(emitter, new)

    start = carry.registers(emitter, xs[operation.carry])
    return carry.arrays(code.loop(start, carry.wide, tested, iterated))


def _selected(
    emitter: Emitter, which: Array, cases: Sequence[Sequence[Array]], kinds: Sequence[ShapedArray]
) -> list[Array]:
    select = functools.partial(emitter.code.apply, "select_n")
    return [
        emitter.elementwise(select, [which, *x], k.shape, k.dtype)
        for k, *x in zip(kinds, *cases, strict=True)
    ]


@RULES.add(COND)
def _cond(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    which, blocks, kinds = emitter.scalar(xs[0]), operation.blocks, operation.kinds
    if is_known(which):
        return emitter.run(blocks[which if 0 <= which < len(blocks) else -1], xs[1:])
    if varies(which):
        return _selected(emitter, xs[0], [emitter.run(block, xs[1:]) for block in blocks], kinds)
    emitter.flush()
    wide = varying(operation, [False, *map(is_varying, xs[1:])])
    pairs = zip(kinds, wide, strict=True)
    carry = _Carry(
        kinds,
        wide,
        [emitter.empty(k.shape, k.dtype, w) if k.size > emitter.limit else None for k, w in pairs],
    )

    def branch(block: Block) -> list[Value]:
        with emitter.frame():
            return carry.passed(emitter, emitter.run(block, xs[1:]))

    return carry.arrays(
        emitter.code.switch(which, [functools.partial(branch, x) for x in blocks], carry.wide)
    )


@RULES.add(SCAN)
def _scan(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    if _is_unrolled(operation, emitter.limit):
        return _unrolled(emitter, operation, xs)
    (carry, wide) = _entering(emitter, operation, xs)
    (body,) = operation.blocks
    length = operation.parameters["length"]
    assert operation.carry is not None
    count, inputs = len(carry.slots), xs[operation.carry.stop :]
    tables = [(emitter.cursor(x), x.shape[1:]) if math.prod(x.shape) else None for x in inputs]
    stacks = [
        emitter.empty(k.shape, k.dtype, w)
        for k, w in zip(operation.kinds[count:], wide[count:], strict=True)
    ]

    def row(table: int, i: Value) -> Array:
        if (found := tables[table]) is None:
            return objects((), inputs[table].shape[1:])
        cursor, size = found[0], math.prod(found[1])
        return Stored(Buffer(size, cursor.dtype, cursor.varies, cursor.at(i * size)), found[1])

    def iterated(i: Value, *registers: Value) -> list[Value]:
        i = length - 1 - i if operation.parameters["reverse"] else i
        with carry.lent(), emitter.frame():
            rows = [row(table, i) for table in range(len(tables))]
            new = emitter.run(body, [*xs[: operation.carry.start], *carry.arrays(registers), *rows])  # type: ignore[union-attr]
            for stack, x in zip(stacks, new[count:], strict=True):
                emitter.write(emitter.cursor(stack).at(i * math.prod(x.shape)), x)
            return carry.passed(emitter, new[:count])

    start = carry.registers(emitter, xs[operation.carry])
    return [*carry.arrays(emitter.code.repeat(length, iterated, start, carry.wide)), *stacks]


def _unrolled(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    assert operation.carry is not None
    fixed = xs[: operation.carry.start]
    state = xs[operation.carry]
    length = operation.parameters["length"]
    order, stacks = -1 if operation.parameters["reverse"] else 1, []
    for i in range(length)[::order]:
        rows = (
            emitter.moved(lambda x, i=i: [x[i, ...]], [x])[0] for x in xs[operation.carry.stop :]
        )  # type: ignore[misc]
        new = emitter.run(operation.blocks[0], [*fixed, *state, *map(emitter.settled, rows)])
        state = new[: len(state)]
        stacks.append(new[len(state) :])
    stack: Callable[..., list[np.ndarray]] = lambda *x: [np.stack(x)]  # noqa: E731
    return state + [emitter.moved(stack, x)[0] for x in zip(*stacks[::order], strict=True)]


def _is_unrolled(scan: Operation, limit: int) -> bool:
    length, is_small = scan.parameters["length"], all(k.size <= limit for k in scan.kinds)
    budget = UNROLLED if limit > 2 * MAX_SELECTED else UNROLLED_IF_LARGE
    return is_small and length > 0 and length * _cost(scan.blocks[0], limit) <= budget


def _cost(block: Block, limit: int) -> float:
    """About how many instructions a block takes. It is infinite if it holds a loop that stays."""
    if block.cost is None:
        block.cost = sum(_cost_of(x, limit) for x in block.operations)
    return block.cost


def _cost_of(operation: Operation, limit: int) -> float:
    name, inner = operation.name, [_cost(x, limit) for x in operation.blocks]
    if name == "while" or (name == "scan" and not _is_unrolled(operation, limit)):
        return math.inf
    if inner:  # Among many branches, a loop's counter tends to choose.
        return sum(inner) * operation.parameters.get("length", 1 / len(inner) if inner[2:] else 1)
    atoms = *operation.equation.invars, *operation.equation.outvars
    return 0 if name in RESHAPING or name in INDEXING else max(aval_of(x).size for x in atoms)


@RULES.add("probint_any_member")
def _any_member(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    return [objects([emitter.code.any_lane(emitter.scalar(xs[0]))], ())]


@RULES.add("probint_heartbeat")
def _heartbeat(emitter: Emitter, operation: Operation, xs: list[Array]) -> list[Array]:
    code, (cell, share) = emitter.code, map(emitter.scalar, xs[1:])
    if code.module.is_for_cpu:
        code.module.definitions[SYMBOL] = f"@{SYMBOL} = external global double"
        cells = plain_cursor(code, (code.symbol(SYMBOL),), CELLS.dtype, is_constant=False)
        own = cells.at((code.convert(code.lane(cell, 0), LONG) & (len(CELLS) - 1)) * CELLS.shape[1])
        own.store(SHARE, code.convert(code.lane(share, 0), CELLS.dtype))
        own.store(MEMBER, code.convert(emitter.first, CELLS.dtype))
        code.when(own.load_volatile(STOP) > 0, lambda: code.leave(1))
    return xs[:1]
