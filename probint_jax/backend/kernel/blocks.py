"""A jaxpr as the kernel's compiler reads it: calls written out, and dead code dropped.

Whatever has no rule here, or a parameter that its rule does not know, raises `UnsupportedError`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.extend.core as core
import numpy as np
from jax.core import ShapedArray

from ..jaxprs.interpreter import AnyJaxpr, Rules, body_of, opened
from ..jaxprs.primitives import CALLS, CUSTOM_RULES, INDEXING, WITH_STRUCTURAL_ZEROS
from ..jaxprs.staging import aval_of, is_plain_scan, scan_carry
from .expansions import EXPANSIONS
from .ir import POINTER, TYPES, UnsupportedError

# For each operation, `rule(emitter, operation, operands)` writes its code and returns its results.
RULES = Rules[Callable[..., Sequence[Any]]]()
# The jaxpr that stands for a call, or None if that changes nothing, and its operands.
_Call: TypeAlias = tuple[AnyJaxpr | None, list[int]]
_INLINED = Rules[Callable[[core.JaxprEqn, list[int]], _Call | None]]()
_DTYPES = frozenset([*TYPES, np.dtype("c8"), np.dtype("c16")]) - {POINTER}
_LOOPS = {"cond": "branches", "scan": "jaxpr", "while": "cond_jaxpr body_jaxpr"}


@dataclass(eq=False, slots=True)
class Operation:
    """An equation, whose variables are numbered. An output that nothing reads is None.

    Attributes:
        blocks: Its branches, its body, or its test and its body.
        carry: The inputs that a loop carries.
        expiring: The variables that nothing reads after it.
    """

    name: str
    equation: core.JaxprEqn
    inputs: list[int]
    outputs: list[Any]
    rule: Any = None
    blocks: tuple["Block", ...] = ()
    carry: slice | None = None
    expiring: Sequence[int] = ()

    @property
    def parameters(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def kinds(self) -> list[ShapedArray]:
        return list(map(aval_of, self.equation.outvars))

    def operands_of(self, block: int, operands: Sequence[Any]) -> list[Any]:
        """Those of its `operands` that stand for the inputs of one of its blocks."""
        if self.name != "while":
            return list(operands[self.name == "cond" :])
        tested, carry = self.parameters["cond_nconsts"], self.carry or slice(0)
        return list(operands[tested:] if block else [*operands[:tested], *operands[carry]])


@dataclass(eq=False)
class Block:
    """A function of its first variables. `values` has a place for each, and holds the constants.

    Attributes:
        addressed: The inputs that are read or written at positions that may not be known.
        cost: About how many instructions it takes, once that has been asked.
    """

    inputs: int
    values: list[np.ndarray | None]
    operations: list[Operation]
    outputs: list[int]
    used: set[int]
    addressed: set[int]
    cost: float | None = None
    _varying: dict[tuple[bool, ...], list[bool]] = field(default_factory=dict)

    def varying(self, flags: Sequence[bool]) -> list[bool]:
        """Which outputs may differ by member, given which inputs do."""
        if (key := tuple(flags)) not in self._varying:
            known = {i for i, flag in enumerate(flags) if flag}
            for operation in self.operations:
                if not known.isdisjoint(operation.inputs):
                    found = varying(operation, [x in known for x in operation.inputs])
                    known.update(
                        x for x, flag in zip(operation.outputs, found, strict=True) if flag
                    )
            self._varying[key] = [x in known for x in self.outputs]
        return self._varying[key]


def varying(operation: Operation, flags: list[bool]) -> list[bool]:
    """Which results of an operation may differ by member, given which operands do."""
    count, blocks, carry = len(operation.outputs), operation.blocks, operation.carry
    if operation.name in ("probint_any_member", "probint_heartbeat"):
        return [operation.name == "probint_heartbeat" and flags[0]]
    if not blocks or (operation.name == "cond" and flags[0]):
        return [any(flags)] * count
    if carry is None:
        return list(map(any, zip(*(x.varying(flags[1:]) for x in blocks), strict=True)))
    while True:
        found = blocks[-1].varying(operation.operands_of(1, flags))
        carried = [old or new for old, new in zip(flags[carry], found, strict=False)]
        if carried == flags[carry]:
            break
        flags = [*flags[: carry.start], *carried, *flags[carry.stop :]]
    if operation.name == "while" and blocks[0].varying(operation.operands_of(0, flags))[0]:
        return [True] * count
    return carried + found[len(carried) :]


class Reader:
    """Turns the jaxprs of one kernel into blocks."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, bool], tuple[Block, AnyJaxpr]] = {}

    def block(self, jaxpr: AnyJaxpr, drops_zeros: bool = False) -> Block:
        if opened(jaxpr)[0].effects:
            raise UnsupportedError("a callback, or another effect")
        if (key := (id(jaxpr), drops_zeros)) not in self._blocks:
            count = len(opened(jaxpr)[0].invars)
            values: list[np.ndarray | None] = [None] * count
            operations: list[Operation] = []
            outputs = _inline(jaxpr, list(range(count)), values, operations, drops_zeros)
            self._blocks[key] = self._pruned(count, values, operations, outputs), jaxpr
        return self._blocks[key][0]

    def _pruned(
        self, count: int, values: list, operations: list[Operation], outputs: list[int]
    ) -> Block:
        used, addressed, kept = set(outputs), set(), []
        for operation in reversed(operations):
            if used.isdisjoint(operation.outputs):
                continue
            self._complete(operation)
            operation.outputs = [x if x in used else None for x in operation.outputs]
            operation.expiring = [x for x in set(operation.inputs) if x not in used]
            used.update(operation.inputs)
            if operation.name.partition("-")[0] in INDEXING:
                addressed.add(operation.inputs[0])
            for number, block in enumerate(operation.blocks):
                inputs = operation.operands_of(number, operation.inputs)
                addressed.update(inputs[i] for i in block.addressed)
            kept.append(operation)
        return Block(count, values, kept[::-1], outputs, used, {x for x in addressed if x < count})

    def _complete(self, operation: Operation) -> None:
        equation, name = operation.equation, operation.name
        operation.rule = RULES.of(equation)
        if operation.rule is None or (name == "scan" and not is_plain_scan(equation)):
            raise UnsupportedError(f"`{equation.primitive.name}`, or one of its parameters")
        for x in equation.outvars:
            check_kind(x.aval)
        if name in _LOOPS:
            inner = [equation.params[x] for x in _LOOPS[name].split()]
            operation.blocks = tuple(map(self.block, inner[0] if name == "cond" else inner))
        if name == "scan":
            operation.carry = scan_carry(equation)
        if name == "while":
            operation.carry = slice(
                len(equation.invars) - len(equation.outvars), len(equation.invars)
            )


def check_kind(kind: object) -> None:
    if getattr(kind, "dtype", None) not in _DTYPES:
        raise UnsupportedError(f"a value of the type {kind}")


def _inline(
    jaxpr: AnyJaxpr, inputs: list[int], values: list, operations: list[Operation], drops_zeros: bool
) -> list[int]:
    def constant(value: Any, atom: core.Var | core.Literal) -> int:
        is_plain = getattr(atom.aval, "dtype", None) in _DTYPES
        values.append(np.asarray(value, aval_of(atom).dtype) if is_plain else None)
        if not is_plain:  # It may be dead, and is refused only if it is not.
            equation = core.new_jaxpr_eqn([], [core.Var(atom.aval)], _UNKNOWN, {}, core.no_effects)
            operations.append(Operation(_UNKNOWN.name, equation, [], [len(values) - 1]))
        return len(values) - 1

    def read(atom: core.Var | core.Literal) -> int:
        return constant(atom.val, atom) if isinstance(atom, core.Literal) else numbers[atom]

    jaxpr, arrays = opened(jaxpr)
    given = [*map(constant, arrays, jaxpr.constvars), *inputs]
    numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    for equation in jaxpr.eqns:
        name, found = equation.primitive.name, list(map(read, equation.invars))
        if call := (rule := _INLINED.of(equation)) and rule(equation, found):
            inner, found = call
            drops = drops_zeros or equation.params.get("name") == WITH_STRUCTURAL_ZEROS
            found = found if inner is None else _inline(inner, found, values, operations, drops)
        elif expansion := EXPANSIONS.of(equation):
            found = _inline(_expanded(expansion, equation), found, values, operations, False)
        else:
            outputs = list(range(len(values), len(values) + len(equation.outvars)))
            values += [None] * len(outputs)
            name = "structural_mul" if drops_zeros and name == "mul" else name
            operations.append(Operation(name, equation, found, found := outputs))
        numbers.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


_UNKNOWN = core.Primitive("a constant of an unknown type")


def _expanded(expansion: Callable[..., Any], equation: core.JaxprEqn) -> AnyJaxpr:
    kinds = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(aval_of, equation.invars))
    return jax.make_jaxpr(functools.partial(expansion, **equation.params))(*kinds)


_INLINED.add({**CALLS, **CUSTOM_RULES, "eval_jaxpr probint_sealed": "jaxpr call_jaxpr"})(
    lambda e, x: (body_of(e), x)
)
_INLINED.add(
    {
        "copy optimization_barrier stage stop_gradient": "",
        "device_put": "devices srcs copy_semantics",
        "name": "name",
        "reshard": "dst_sharding concrete_mesh",
    }
)(lambda _, x: (None, x))


@_INLINED.add("cond", "branches branches_platforms")
def _for_any_platform(equation: core.JaxprEqn, inputs: list[int]) -> _Call | None:
    """The default branch of a function that some platforms compute in their own way."""
    platforms = equation.params.get("branches_platforms") or ()
    return (
        (equation.params["branches"][platforms.index(None)], inputs[1:])
        if None in platforms
        else None
    )


@_INLINED.add("probint_program", "form")
def _program(equation: core.JaxprEqn, inputs: list[int]) -> tuple[AnyJaxpr, list[int]]:
    try:
        return equation.params["form"].expanded(list(map(aval_of, equation.invars))), inputs
    except Exception as error:  # Such as a missing derivative, which plain JAX will report.
        raise UnsupportedError("code that cannot be traced") from error


@_INLINED.add("custom_linear_solve", "const_lengths jaxprs")
def _linear_solve(equation: core.JaxprEqn, inputs: list[int]) -> tuple[AnyJaxpr, list[int]]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = inputs[first : first + lengths.solve]
    return equation.params["jaxprs"].solve, own + inputs[sum(lengths) :]
