"""The words in which a method states a recurrence. The back end loops, or writes it out."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .aliases import Flag, Scalar
from .batching import any_member
from .device import targets_cpu
from .kernel import as_kernel
from .layout import computed_once, row_of
from .staging import as_function, equations_in, stage, zeros_of
from .vector import Tree, Vector, select

# A method with no more stages than this is always written out.
FEW_STAGES = 6
# Past this many operations in all, a CPU takes seconds to compile stages that are written out.
MOST_WRITTEN_OUT = 400


def for_each_stage(
    count: int,
    inputs_of: Callable[[int, Sequence[Vector]], tuple[PyTree, ...]],
    evaluate: Callable[..., Vector],
) -> list[Vector]:
    """The stages k[i] = evaluate(*inputs_of(i, k[:i])), for i below `count`.

    `inputs_of` should be the cheap part, which differs by stage, and `evaluate` the costly one.
    """
    stages: list[Vector] = []
    if count > FEW_STAGES:
        first = inputs_of(0, [])
        jaxpr, constants, treedef = stage(evaluate, *first)
        evaluate = functools.partial(as_function(jaxpr, treedef), constants)
        if targets_cpu() and count * sum(1 for _ in equations_in(jaxpr)) > MOST_WRITTEN_OUT:
            like = treedef.unflatten([x.aval for x in jaxpr.outvars])
            return _stages_in_a_loop(count, inputs_of, evaluate, like)
    for index in range(count):
        stages.append(computed_once(evaluate(*inputs_of(index, stages))))
    return stages


def _stages_in_a_loop(
    count: int,
    inputs_of: Callable[[int, Sequence[Vector]], tuple[PyTree, ...]],
    evaluate: Callable[..., Vector],
    like: Vector,
) -> list[Vector]:
    def rows(table: Vector) -> list[Vector]:
        return list(map(Vector, zip(*map(jnp.unstack, table.parts), strict=True)))

    def turn(index: Array, table: Vector) -> Vector:
        sides = [lambda table, i=i: inputs_of(i, rows(table)[:i]) for i in range(count)]
        value = evaluate(*lax.switch(index, sides, table))
        return jax.tree.map(functools.partial(with_row, index), table, value)

    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)
    return rows(lax.fori_loop(0, count, turn, empty))


def with_row(index: Array, table: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def for_each_direction(
    linear: Callable[[Vector], Vector], directions: Float[np.ndarray, "count size"], like: Vector
) -> Vector:
    """The images of `directions`, whose entries are 0 or 1, joined into one vector."""
    if like.lanes:
        return Vector.joined([_image_of_ones(linear, row, like.dtype) for row in directions])

    def turn(index: Array, images: Array) -> Array:
        direction = row_of(directions.astype(like.dtype), index)
        return with_row(index, images, linear(like.like(direction)).array)

    empty = jnp.zeros(directions.shape, like.dtype)
    return like.like(lax.fori_loop(0, len(directions), turn, empty).ravel())


def _image_of_ones(linear: Callable[[Vector], Vector], ones: np.ndarray, dtype: np.dtype) -> Vector:
    """As a derivative, since XLA would multiply out the zeros."""
    zero = jnp.zeros((), dtype)

    def along(x: Scalar) -> Vector:
        return linear(Vector(tuple(x if one else zero for one in ones)))

    return jax.jvp(along, (zero,), (jnp.ones_like(zero),))[1]


def for_each_update(
    vector: Vector, program: Int[np.ndarray, "updates indices"], rule: Callable[..., Scalar]
) -> Vector:
    """`vector[row[0]] = rule(vector, *row)` for each row of `program`, in order.

    As a loop over that table it compiles in no time, however long the program is.
    """
    if vector.lanes or not len(program):
        parts = list(vector.parts)
        for row in program.tolist():
            parts[row[0]] = rule(Vector(tuple(parts)), *row)
        return Vector(tuple(parts))

    def turn(array: Array, row: Array) -> tuple[Array, None]:
        target, *others = jnp.unstack(row)
        return with_row(target, array, rule(Vector((array,)), target, *others)), None

    table = jnp.asarray(program, np.uint32)
    return vector.like(as_kernel(lambda x: lax.scan(turn, x, table)[0], vector.array, width=1))


def only_if(needed: Flag, test: Callable[..., Flag], *inputs: PyTree) -> Flag:
    """`needed & test(*inputs, needed)`. Under `vmap` a `cond` would run the test regardless."""
    never = jnp.zeros_like(needed)

    def once(state: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        # The barrier keeps XLA from lifting the test's work out of the loop.
        return never, test(*lax.optimization_barrier((*inputs, state[0])))

    return lax.while_loop(lambda state: state[0], once, (needed, never))[1]


def when_any(needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where it is `needed`. It is skipped if no member in the tile needs it."""
    return select(needed, lax.cond(any_member(needed), compute, lambda: otherwise), otherwise)


class _Step(Protocol):
    @property
    def y(self) -> Vector: ...


_Result = TypeVar("_Result", bound=_Step)


def whole_and_halves(
    step: Callable[[Scalar, Vector, Scalar], _Result], t: Scalar, y: Vector, dt: Scalar
) -> tuple[_Result, _Result, _Result]:
    """The results of `step(t, y, dt)`, and of two half steps that cross the same time."""
    jaxpr, constants, treedef = stage(step, t, y, dt)
    step = functools.partial(as_function(jaxpr, treedef), constants)
    # A loop compiles the step once, and keeps XLA from recomputing its stages. For a short step
    # its copies cost more than that saves.
    stages = sum(x.primitive.name == "probint_pin" for x in jaxpr.eqns) / len(y.parts)
    has_loop = any(x.primitive.name in ("scan", "while") for x in equations_in(jaxpr))
    if not has_loop and stages <= (2 if y.lanes else 3 * FEW_STAGES):
        first = step(t, y, dt / 2)
        return step(t, y, dt), first, step(t + dt / 2, first.y, dt / 2)

    def turn(results: list[_Result], index: Array) -> tuple[list[_Result], None]:
        time, start = select(index == 1, (t + dt / 2, results[-1].y), (t, y))
        return [*results[1:], step(time, start, select(index == 2, dt, dt / 2))], None

    empty = zeros_of(treedef, jaxpr)
    first, second, whole = lax.scan(turn, [empty] * 3, jnp.arange(3, dtype=np.int32))[0]
    return whole, first, second
