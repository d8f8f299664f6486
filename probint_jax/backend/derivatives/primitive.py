"""One member's program, with derivatives of any order under any nesting of `vmap`.

JAX cannot reverse a `while` loop, nor differentiate a kernel. So a program F stays whole
until it is lowered. Every derivative of it is a part of the form

    <c, D^k F(x)[v_1, ..., v_k]>

which is linear in the cotangent c and in each direction v. One primitive stands for that form with
one of these left open. Leaving c open takes k forward derivatives of the forward sweep, and leaving
a direction open takes k - 1 of the backward sweep. A derivative of the primitive adds a direction,
and its transpose changes what is open, so both are the same primitive again.

If only a few numbers move, one forward sweep can give the value and the whole Jacobian, with each
column in a lane of the vector units. That compiles in half the time of the two sweeps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad
from jaxtyping import Array, PyTree, PyTreeDef

from ..aliases import Flag
from ..jaxprs.interpreter import AnyJaxpr, opened
from ..jaxprs.staging import Result, Tangent, has_tangent, is_inexact, of_some
from ..kernel import Member
from ..loops.open_loop import DifferentiableLoop, State, Tables
from ..lowering import as_kernel, define_lowering
from ..vector import Tree
from ..xla.experimental import define_batching
from ..xla.settings import own_settings, without_collection
from .checkpointed_loop import LoopProgram
from .staged_function import StagedFunction
from .staged_loop import StagedLoop

# A kernel's backward sweep keeps its records for about this many members at once.
MEMBERS_IN_A_KERNEL = 8
# Arrays, by the position of the program's input or inexact output to which each belongs.
_Slot: TypeAlias = dict[int, Array]
_Function: TypeAlias = Callable[[list[Array]], list[Array]]


class Program(Protocol):
    """One member's computation, with a forward sweep and a backward sweep for its cotangents.

    `width` is about how many numbers it works on at once, or None if it is too short for a kernel.
    """

    @property
    def outputs(self) -> PyTree: ...
    @property
    def width(self) -> int | None: ...
    @property
    def effects(self) -> frozenset[object]: ...

    def differentiated(self, moved: tuple[int, ...]) -> "Program":
        """The program that takes this one's place once its `moved` inputs are differentiated."""

    def forward(self, flat: Sequence[Array]) -> list[Array]:
        """Runs the program on its flat inputs, and returns the leaves of the outputs."""

    def backward(
        self,
        flat: Sequence[Array],
        cotangents: Sequence[Array],
        wanted: Sequence[int],
        members: int,
    ) -> list[Array]:
        """The cotangents of the `wanted` inputs, from those of the inexact outputs."""


class _Operands(NamedTuple):
    """The primitive's operands: the program's inputs, a cotangent, and the tangent directions.

    Each array starts with one axis for each level of batching, of length 1 where it is shared.
    """

    inputs: list[Array]
    cotangents: _Slot
    directions: list[_Slot]


@dataclass(frozen=True)
class _Form:
    """What the primitive computes.

    Attributes:
        wanted: The inputs that make up the open direction. None leaves the cotangent open.
        most_columns: If no more numbers than this move, their derivatives come from the Jacobian.
        keeps_values: Whether F's own outputs come before those of its first derivative.
    """

    program: Program
    batch: tuple[int, ...] = ()
    wanted: tuple[int, ...] | None = None
    treedef: PyTreeDef = None
    most_columns: int = 0
    keeps_values: bool = False

    def expanded(self, kinds: Sequence[ShapedArray]) -> AnyJaxpr:
        """The primitive in plain JAX, for operands of these kinds."""
        key = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds)
        if key not in self._expansions:
            self._expansions[key] = _traced(functools.partial(_in_plain_jax, self), key)
        return self._expansions[key]

    @functools.cached_property
    def _expansions(self) -> dict[tuple[jax.ShapeDtypeStruct, ...], AnyJaxpr]:
        return {}

    def of_one(self, x: Array | ShapedArray) -> jax.ShapeDtypeStruct:
        """The form of one member's part of an operand."""
        return jax.ShapeDtypeStruct(x.shape[len(self.batch) :], x.dtype)

    def operands(self, flat: Sequence[object]) -> _Operands:
        return self.treedef.unflatten(flat)

    def bind(
        self, operands: _Operands, wanted: Sequence[int] | None, **options: Any
    ) -> list[Array]:
        flat, treedef = jax.tree.flatten(operands)
        wanted = None if wanted is None else tuple(wanted)
        return _program.bind(
            *flat, form=_Form(self.program, self.batch, wanted, treedef, **options)
        )


def run_to_end(
    loop: DifferentiableLoop[State],
    state: State,
    most_columns: int = 0,
    highest_order: int | None = None,
) -> tuple[State, Tables]:
    """Runs an open loop, differentiably, and returns its last state and finished tables.

    Derivatives in up to `most_columns` numbers are taken forwards, however they are asked for.
    Any past the `highest_order` are refused.
    """
    staged, inputs = StagedLoop.of(loop, state)
    return _run(LoopProgram(staged, highest_order), inputs, most_columns)


def compiled(function: Callable[..., Result], *arguments: PyTree, width: int) -> Result:
    """`function(*arguments)`, as one kernel for all the members over which it is mapped.

    It is meant for a loop whose state is about `width` numbers.
    """
    return _run(*StagedFunction.of(function, arguments, None, width))


def fold(turn: Callable[[Tree, PyTree], Tree], start: Tree, inputs: PyTree) -> Tree:
    """The state after a turn for each row of `inputs`. Reverse mode stores the states alone."""
    step = jax.checkpoint(lambda state, row: (turn(state, row), None), prevent_cse=False)
    width = math.isqrt(max(x.size for x in jax.tree.leaves(start)))
    return compiled(lambda *x: jax.lax.scan(step, *x)[0], start, inputs, width=width)


def guarded_step(
    function: Callable[..., Result], *arguments: PyTree, wanted: Flag | bool = True
) -> Result:
    """`function(*arguments)`, which gives a value and diagnostics.

    The value's derivative is zero where it is not finite, or not `wanted`. Reverse mode stores
    only the arguments.
    """
    return _run(*StagedFunction.of(function, arguments, jnp.asarray(wanted), None))


def _run(program: Program, inputs: list[Array], most_columns: int = 0) -> PyTree:
    outputs = _Form(program).bind(_Operands(inputs, {}, []), None, most_columns=most_columns)
    return jax.tree.unflatten(jax.tree.structure(program.outputs), outputs)


def _of_member(form: _Form, members: int, *flat: Array) -> list[Array]:
    inputs, cotangents, directions = form.operands(flat)

    def sweep(inputs: list[Array]) -> list[Array]:
        if form.wanted is not None:
            given = list(cotangents.values())
            return form.program.backward(inputs, given, form.wanted, members)
        outputs = form.program.forward(inputs)
        return list(filter(is_inexact, outputs)) if directions else outputs

    if form.keeps_values:
        return _with_derivative(form.program.forward, inputs, *directions)
    function: _Function = sweep
    for direction in directions:
        function = _differentiated(function, direction)
    return function(inputs)


def _differentiated(function: _Function, direction: _Slot) -> _Function:
    def derivative(inputs: list[Array]) -> list[Array]:
        of_moved = of_some(function, inputs, list(direction))
        return jax.jvp(of_moved, [inputs[i] for i in direction], list(direction.values()))[1]

    return derivative


def _with_derivative(function: _Function, inputs: list[Array], direction: _Slot) -> list[Array]:
    of_moved = of_some(function, inputs, list(direction))
    values, changes = jax.jvp(of_moved, [inputs[i] for i in direction], list(direction.values()))
    return [*values, *(x for x, value in zip(changes, values, strict=True) if is_inexact(value))]


def _traced(
    function: Callable[..., list[Array]], kinds: Sequence[jax.ShapeDtypeStruct]
) -> AnyJaxpr:
    with own_settings(), without_collection():
        return jax.make_jaxpr(function)(*kinds)


def _in_plain_jax(form: _Form, *flat: Array) -> list[Array]:
    def mapped(lengths: tuple[int, ...], *arrays: Array) -> list[Array]:
        if not lengths:
            return _of_member(form, math.prod(form.batch), *arrays)
        axes = [None if len(x) == 1 else 0 for x in arrays]
        own = (x[0] if len(x) == 1 else x for x in arrays)
        if lengths[0] == 1:
            return [x[None] for x in mapped(lengths[1:], *own)]
        return jax.vmap(functools.partial(mapped, lengths[1:]), axes, axis_size=lengths[0])(*own)

    return mapped(form.batch, *flat)


def _evaluate(platform: str | None, *flat: Array, form: _Form) -> list[Array]:
    """The primitive's results. In a kernel, all levels of batching become one axis."""
    size, width, kinds = math.prod(form.batch), form.program.width, list(map(form.of_one, flat))
    if platform is not None and width is not None:
        varying = tuple(math.prod(x.shape[: len(form.batch)]) > 1 for x in flat)
        arrays = [
            jnp.broadcast_to(x, form.batch + kind.shape) if varies else x
            for x, kind, varies in zip(flat, kinds, varying, strict=True)
        ]
        of_member = functools.partial(_of_member, form, min(size, MEMBERS_IN_A_KERNEL))
        found = as_kernel(
            platform, lambda: Member(_traced(of_member, kinds), varying, width), arrays, size
        )
        if found is not None:
            return [x.reshape(form.batch + x.shape[1:]) for x in found]
    return jax.core.eval_jaxpr(*opened(form.expanded(list(map(jax.typeof, flat)))), *flat)


def _output_kinds(*flat: ShapedArray, form: _Form) -> tuple[list[ShapedArray], frozenset[object]]:
    own = list(map(form.of_one, flat))
    inputs, _, directions = form.operands(own)
    if form.wanted is not None:
        outputs = [inputs[i] for i in form.wanted]
    else:
        values = jax.tree.leaves(form.program.outputs)
        changes = [x for x in values if jnp.issubdtype(x.dtype, np.inexact)]
        outputs = values * form.keeps_values + changes if directions else values
    return [ShapedArray((*form.batch, *x.shape), x.dtype) for x in outputs], form.program.effects


def _batched(
    flat: Sequence[Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(flat, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [jax.lax.expand_dims(x, [0]) if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs]
    outputs = _program.bind(*moved, form=dataclasses.replace(form, batch=(size, *form.batch)))
    return outputs, [0] * len(outputs)


def _jvp(
    flat: Sequence[Array], tangents: Sequence[Tangent], *, form: _Form
) -> tuple[list[Array], list[Tangent]]:
    given, changes = form.operands(flat), form.operands(tangents)
    terms, added, original = [], _moved(dict(enumerate(changes.inputs))), form
    if added:
        form = dataclasses.replace(form, program=form.program.differentiated(tuple(added)))
    if form.keeps_values:
        return _program.bind(*flat, form=form), _tangents_apart(original, flat, tangents)
    columns = sum(form.of_one(x).size for x in added.values())
    if 0 < columns <= form.most_columns:
        return _by_jacobian(form, given, added)
    if added:
        terms.append(given._replace(directions=[*given.directions, added]))
    if _moved(changes.cotangents):
        terms.append(given._replace(cotangents=_filled(changes.cotangents)))
    for index, direction in enumerate(changes.directions):
        if moved := _moved(direction):
            terms.append(_with_direction(given, index, [moved]))
    outputs = _program.bind(*flat, form=form)
    results = zip(*(form.bind(term, form.wanted) for term in terms), strict=True)
    sums = (functools.reduce(jnp.add, parts) for parts in results)
    return outputs, [
        next(sums) if terms and is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in outputs
    ]


def _by_jacobian(form: _Form, given: _Operands, moved: _Slot) -> tuple[list[Array], list[Tangent]]:
    """The outputs and their tangents, from one forward sweep that finds the whole Jacobian.

    The tangents are linear in `moved` by plain arithmetic, which JAX can transpose.
    """
    levels, shapes = len(form.batch), [form.of_one(x).shape for x in moved.values()]
    sizes = list(map(math.prod, shapes))
    units = np.split(np.eye(count := sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    basis = {
        i: unit.reshape(*[1] * levels, count, *shape).astype(x.dtype)
        for (i, x), unit, shape in zip(moved.items(), units, shapes, strict=True)
    }
    lanes = _Operands([jax.lax.expand_dims(x, [levels]) for x in given.inputs], {}, [basis])  # type: ignore[list-item]
    found = dataclasses.replace(form, batch=(*form.batch, count)).bind(
        lanes, None, keeps_values=True
    )
    values = len(jax.tree.leaves(form.program.outputs))
    outputs = [jax.lax.index_in_dim(x, 0, levels, keepdims=False) for x in found[:values]]
    rows = (
        jnp.broadcast_to(x, form.batch + shape).reshape(*form.batch, size)
        for x, shape, size in zip(moved.values(), shapes, sizes, strict=True)
    )
    columns, weights = iter(found[values:]), jnp.concatenate(list(rows), axis=-1)

    def tangent(x: Array) -> Tangent:
        if not is_inexact(x):
            return ad.Zero(jax.typeof(x).to_tangent_aval())
        slopes = next(columns).reshape(*weights.shape, form.of_one(x).size)
        change = jnp.einsum("...cn,...c->...n", slopes, weights, precision="highest")
        return change.reshape(x.shape).astype(x.dtype)

    return outputs, list(map(tangent, outputs))


def _tangents_apart(
    form: _Form, flat: Sequence[Array], tangents: Sequence[Tangent]
) -> list[Tangent]:
    """The output tangents of a form that `keeps_values`.

    They come from the two forms that it stands for: the program and its first derivative.
    """
    inputs, treedef = jax.tree.flatten(form.operands(flat)._replace(directions=[]))
    plain = dataclasses.replace(form, keeps_values=False)
    of_values = _jvp(
        inputs, tangents[: len(inputs)], form=dataclasses.replace(plain, treedef=treedef)
    )
    return [*of_values[1], *_jvp(flat, tangents, form=plain)[1]]


def _transpose(
    cotangents: Sequence[Tangent], *flat: Array | ad.UndefinedPrimal, form: _Form
) -> list[Array | None]:
    given, places = form.operands(flat), jax.tree.unflatten(form.treedef, range(len(flat)))
    pulled = _filled(dict(zip(form.wanted or range(len(cotangents)), cotangents, strict=True)))
    if linear := _undefined(given.cotangents):
        outputs = form.bind(_Operands(given.inputs, {}, [*given.directions, pulled]), None)
        results = {places.cotangents[i]: outputs[i] for i in linear}
    else:
        index = next(i for i, direction in enumerate(given.directions) if _undefined(direction))
        linear = _undefined(given.directions[index])
        if form.wanted is None:
            operands = _with_direction(given, index, [])._replace(cotangents=pulled)
        else:
            operands = _with_direction(given, index, [pulled])
        outputs = form.bind(operands, linear)
        results = {places.directions[index][i]: x for i, x in zip(linear, outputs, strict=True)}
    return [_summed_to(results[i], x.aval) if i in results else None for i, x in enumerate(flat)]


def _with_direction(operands: _Operands, index: int, replacement: list[_Slot]) -> _Operands:
    directions = operands.directions
    return operands._replace(directions=directions[:index] + replacement + directions[index + 1 :])


def _moved(tangents: _Slot) -> _Slot:
    return {position: x for position, x in tangents.items() if has_tangent(x)}


def _filled(tangents: Mapping[int, Tangent]) -> _Slot:
    return {position: ad.instantiate_zeros(x) for position, x in tangents.items()}


def _undefined(slot: _Slot) -> list[int]:
    return [position for position, x in slot.items() if ad.is_undefined_primal(x)]


def _summed_to(x: Array, kind: ShapedArray) -> Array:
    shared = [axis for axis, length in enumerate(kind.shape) if length != x.shape[axis]]
    return x.sum(shared, keepdims=True) if shared else x


_program = core.Primitive("probint_program")
_program.multiple_results = True
_program.def_impl(functools.partial(_evaluate, None))
_program.def_effectful_abstract_eval(_output_kinds)
define_lowering(_program, _evaluate)
define_batching(_program, _batched)
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose
