"""An open loop with derivatives of any order, forward and reverse, under any nesting of `vmap`.

JAX cannot reverse a `while` loop. But every derivative of a loop F is a part of the form

    <c, D^k F(x)[v_1, ..., v_k]>

which is linear in the cotangent c and in each direction v. One primitive stands for that form with
one of these left open. Leaving c open takes k forward derivatives of the forward sweep, and leaving
a direction open takes k - 1 of the backward sweep. A derivative of the primitive adds a direction,
and its transpose changes what is open, so both are the same primitive again.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTreeDef

from .batching import over_members
from .batching_rules import Operand
from .kernel import as_kernel
from .open_loop import OpenLoop, State, Tables
from .staging import Tangent, is_inexact, is_moved, of_some, stage
from .sweeps import StagedLoop, backward, forward

# Arrays, by the position of the loop's input or inexact output to which each belongs.
_Slot: TypeAlias = dict[int, Array]
_Function: TypeAlias = Callable[[list[Array]], list[Array]]


class _Operands(NamedTuple):
    """Each array ends in one axis for each level of batching, of length 1 where it is shared."""

    inputs: list[Array]
    cotangents: _Slot
    directions: list[_Slot]


@dataclass(frozen=True)
class _Form:
    """`wanted` are the inputs that make up the open direction. None leaves the cotangent open."""

    loop: StagedLoop
    batch: tuple[int, ...] = ()
    wanted: tuple[int, ...] | None = None
    treedef: PyTreeDef = None

    def operands(self, flat: Sequence[object]) -> _Operands:
        return self.treedef.unflatten(flat)

    def bind(self, operands: _Operands, wanted: Sequence[int] | None) -> list[Array]:
        flat, treedef = jax.tree.flatten(operands)
        wanted = None if wanted is None else tuple(wanted)
        return _loop.bind(*flat, form=_Form(self.loop, self.batch, wanted, treedef))


def run_to_end(loop: OpenLoop[State], state: State, lengths: Sequence[int]) -> tuple[State, Tables]:
    """The loop's last state, and its tables, which have these `lengths`."""
    staged, inputs = StagedLoop.of(loop, state, lengths)
    outputs = _Form(staged).bind(_Operands(inputs, {}, []), None)
    return jax.tree.unflatten(jax.tree.structure(staged.outputs(inputs)), outputs)


def _of_member(form: _Form, *flat: Array) -> list[Array]:
    inputs, cotangents, directions = form.operands(flat)

    def sweep(inputs: list[Array]) -> list[Array]:
        if form.wanted is not None:
            given = list(cotangents.values())
            return backward(form.loop, inputs, given, form.wanted, math.prod(form.batch))
        outputs = forward(form.loop, inputs)
        return list(filter(is_inexact, outputs)) if directions else outputs

    function: _Function = sweep
    for direction in directions:
        function = _differentiated(function, direction)
    return as_kernel(function, inputs, width=form.loop.width(inputs))


def _differentiated(function: _Function, direction: _Slot) -> _Function:
    def derivative(inputs: list[Array]) -> list[Array]:
        of_moved = of_some(function, inputs, list(direction))
        return jax.jvp(of_moved, [inputs[i] for i in direction], list(direction.values()))[1]

    return derivative


def _evaluate(*flat: Array, form: _Form) -> list[Array]:
    # The longest axis goes last, where it fills the vector units.
    order = np.argsort(form.batch, kind="stable")
    function: Callable[..., list[Array]] = functools.partial(_of_member, form)
    for level in order:
        function = functools.partial(_along_last_axis, function, form.batch[level])
    outputs = function(*(_with_last_axes(x, order) for x in flat))
    return [_with_last_axes(x, np.argsort(order)) for x in outputs]


def _with_last_axes(x: Array, order: np.ndarray) -> Array:
    own = np.ndim(x) - len(order)
    return jax.lax.transpose(x, [*range(own), *(own + order).tolist()])


def _along_last_axis(function: Callable[..., list[Array]], size: int, *flat: Array) -> list[Array]:
    operands = [Operand(x, True) if x.shape[-1] > 1 else Operand(x[..., 0], False) for x in flat]
    jaxpr, constants, _ = stage(
        function, *(jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in flat)
    )
    return over_members(jaxpr, [Operand(x, False) for x in constants] + operands, size)


def _output_kinds(*flat: ShapedArray, form: _Form) -> tuple[list[ShapedArray], frozenset[object]]:
    own = [jax.ShapeDtypeStruct(x.shape[: x.ndim - len(form.batch)], x.dtype) for x in flat]
    inputs, _, directions = form.operands(own)
    if form.wanted is not None:
        outputs = [inputs[i] for i in form.wanted]
    else:
        outputs = jax.tree.leaves(form.loop.outputs(inputs))
        outputs = [x for x in outputs if jnp.issubdtype(x.dtype, np.inexact) or not directions]
    return [ShapedArray((*x.shape, *form.batch), x.dtype) for x in outputs], form.loop.effects


def _batched(
    flat: Sequence[Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(flat, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [
        jax.lax.expand_dims(x, [-1]) if i is None else jnp.moveaxis(x, i, -1) for x, i in pairs
    ]
    outputs = _loop.bind(*moved, form=dataclasses.replace(form, batch=(*form.batch, size)))
    return outputs, [x.ndim - 1 for x in outputs]


def _jvp(
    flat: Sequence[Array], tangents: Sequence[Tangent], *, form: _Form
) -> tuple[list[Array], list[Tangent]]:
    given, changes = form.operands(flat), form.operands(tangents)
    terms = []
    if added := _moved(dict(enumerate(changes.inputs))):
        terms.append(given._replace(directions=[*given.directions, added]))
    if _moved(changes.cotangents):
        terms.append(given._replace(cotangents=_filled(changes.cotangents)))
    for index, direction in enumerate(changes.directions):
        if moved := _moved(direction):
            terms.append(_with_direction(given, index, [moved]))
    outputs = _loop.bind(*flat, form=form)
    results = zip(*(form.bind(term, form.wanted) for term in terms), strict=True)
    sums = (functools.reduce(jnp.add, parts) for parts in results)
    return outputs, [
        next(sums) if terms and is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in outputs
    ]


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
    return {position: x for position, x in tangents.items() if is_moved(x)}


def _filled(tangents: Mapping[int, Tangent]) -> _Slot:
    return {position: ad.instantiate_zeros(x) for position, x in tangents.items()}


def _undefined(slot: _Slot) -> list[int]:
    return [position for position, x in slot.items() if ad.is_undefined_primal(x)]


def _summed_to(x: Array, kind: ShapedArray) -> Array:
    shared = [axis for axis, length in enumerate(kind.shape) if length != x.shape[axis]]
    return x.sum(shared, keepdims=True) if shared else x


_loop = core.Primitive("probint_open_loop")
_loop.multiple_results = True
_loop.def_impl(_evaluate)
_loop.def_effectful_abstract_eval(_output_kinds)
mlir.register_lowering(_loop, mlir.lower_fun(_evaluate))
batching.primitive_batchers[_loop] = _batched
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
