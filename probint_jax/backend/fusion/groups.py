"""Scalar arithmetic with several outputs, as one loop over the members.

XLA's one operation that gives several arrays from one loop, by any scalar code, is the reduction
of several arrays over windows. With windows of one entry it calls that code once a member, on the
initial values and the member's entries. The initial values carry what all members share.
"""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Sequence

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.interpreters import mlir
from jaxtyping import Array

from ..xla.experimental import define_batching
from .graph import Constant, Node, Operation

# XLA fuses so few operations well enough, and with their neighbours too.
SMALLEST_GROUP = 6
# For a GPU, XLA makes one kernel of this many operations unaided, and that one works in place.
MOST_FUSED = 1800
# There a window's code is compiled once for each output, which gets slow past this product.
MOST_INLINED = 130_000
# LLVM vectorises a group only if it inlines it, which it stops doing at 3,000 instructions, and
# only if it can tell the arrays apart, which it cannot for many. In a kernel of JAX 0.10 it must
# compare each pair of them as it runs.
LARGEST_GROUP, MOST_SLOTS = 2200, 120
MOST_SLOTS_IN_KERNEL = MOST_SLOTS if jax.__version_info__ >= (0, 12) else 15


class Group:
    """Scalar operations that run as one loop over the members, with several outputs.

    `operations` come after their inputs. If the group `is_rare`, its compile time matters most.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        operations: Sequence[Operation],
        outputs: Sequence[Node],
        is_rare: bool = False,
    ) -> None:
        self.inputs, self.operations, self.outputs = inputs, operations, outputs
        self.is_rare = is_rare

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        if len(self.operations) <= SMALLEST_GROUP or not arrays:
            return self.evaluate(arrays)
        return _group.bind(*arrays, group=self)

    def evaluate(self, scalars: Sequence[Array]) -> list[Array]:
        values = dict(zip(self.inputs, scalars, strict=True))
        for node in self.operations:
            inputs = (x.value if type(x) is Constant else values[x] for x in node.inputs)
            values[node] = node.primitive.bind(*inputs, **node.parameters)
        return [values[x] for x in self.outputs]

    @property
    def suits_plain_code(self) -> bool:
        """Whether a GPU is better served by the operations one by one, which XLA then fuses."""
        size = len(self.operations)
        return (size <= MOST_FUSED and not self.is_rare) or size * len(self.outputs) > MOST_INLINED

    def shared_first(self, flags: Sequence[bool], *scalars: Array) -> list[Array]:
        """Evaluates the operations, with those that need no flagged input first, as one group."""
        own = set(itertools.compress(self.inputs, flags))
        for node in self.operations:
            own.update([node] * (not own.isdisjoint(node.inputs)))
        shared, rest = (
            [x for x in self.operations if (x in own) == side] for side in (False, True)
        )
        used = {*self.outputs, *(x for node in rest for x in node.inputs)}
        values = dict(zip(self.inputs, scalars, strict=True))
        first = Group([x for x in values if x not in own], shared, [x for x in shared if x in used])
        values.update(zip(first.outputs, first([values[x] for x in first.inputs]), strict=True))
        return Group(list(values), rest, self.outputs).evaluate(list(values.values()))

    def is_vectorised(self, in_kernel: bool = False) -> bool:
        slots = len({*_slots(self.inputs), *_slots(self.outputs)})
        most = MOST_SLOTS_IN_KERNEL if in_kernel else MOST_SLOTS
        return len(self.operations) <= LARGEST_GROUP and slots <= most

    def varying(self, flags: Sequence[bool]) -> list[bool]:
        """Which outputs depend on an input that is flagged."""
        flagged = sum(flag << position for position, flag in enumerate(flags))
        return [bool(sources & flagged) for sources in self._sources]

    @functools.cached_property
    def _sources(self) -> list[int]:
        bits = {x: 1 << position for position, x in enumerate(self.inputs)}
        for node in self.operations:
            bits[node] = functools.reduce(operator.or_, (bits.get(x, 0) for x in node.inputs))
        return [bits[x] for x in self.outputs]


def _as_window(*arrays: Array, group: Group) -> list[Array]:
    shape = _shape(*arrays)
    own = [i for i, x in enumerate(arrays) if x.shape or not shape]
    shared = [i for i in range(len(arrays)) if i not in own]
    # The operation returns what it takes, so inputs and outputs share slots of each dtype.
    own_slots, shared_slots = (_slots([group.inputs[i] for i in x]) for x in (own, shared))
    targets = _slots(group.outputs)
    slots = list(dict.fromkeys(own_slots + shared_slots + targets))

    def combine(starts: list[Array], entries: list[Array]) -> list[Array]:
        inputs = {i: entries[slots.index(x)] for i, x in zip(own, own_slots, strict=True)}
        inputs |= {i: starts[slots.index(x)] for i, x in zip(shared, shared_slots, strict=True)}
        found = group.evaluate([inputs[i] for i in sorted(inputs)])
        return list(map(dict(zip(targets, found, strict=True)).get, slots, starts))

    def filled(positions: list[int], places: list[tuple[np.dtype, int]]) -> list[Array]:
        given = {place: arrays[i] for i, place in zip(positions, places, strict=True)}
        # Nobody reads a spare slot, and an array of zeros would be one more loop to compile.
        spare = {dtype: lax.full((), 0, dtype) for dtype, _ in slots}
        spare |= {dtype: x for (dtype, _), x in given.items()}
        return [given.get(x, spare[x[0]]) for x in slots]

    starts = filled(shared, shared_slots)
    operands = [jnp.broadcast_to(x, (1, *shape)) for x in filled(own, own_slots)]
    outputs = lax.reduce_window(operands, starts, combine, (1,) * (len(shape) + 1))
    return [outputs[slots.index(x)].reshape(shape) for x in targets]


def _slots(nodes: Sequence[Node]) -> list[tuple[np.dtype, int]]:
    counts: Counter[np.dtype] = Counter()
    slots = []
    for node in nodes:
        slots.append((node.dtype, counts[node.dtype]))
        counts[node.dtype] += 1
    return slots


def _shape(*arrays: Array | ShapedArray) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape for x in arrays))


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], *, group: Group
) -> tuple[list[Array], list[int]]:
    pairs = zip(arrays, axes, strict=True)
    moved = [jnp.expand_dims(x, -1) if i is None else jnp.moveaxis(x, i, -1) for x, i in pairs]
    outputs = _group.bind(*moved, group=group)
    return outputs, [x.ndim - 1 for x in outputs]


# It works entry by entry, on inputs that broadcast against each other.
_group = core.Primitive("probint_group")
_group.multiple_results = True
_group.def_impl(_as_window)
_group.def_abstract_eval(
    lambda *x, group: [ShapedArray(_shape(*x), y.dtype) for y in group.outputs]
)
mlir.register_lowering(_group, mlir.lower_fun(_as_window))
define_batching(_group, _batched)
