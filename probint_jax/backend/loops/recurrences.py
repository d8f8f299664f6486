"""The words in which a method states a recurrence. The back end loops, or writes it out."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..aliases import Flag, Scalar, Vector
from ..jaxprs.primitives import WITH_STRUCTURAL_ZEROS
from ..jaxprs.staging import as_function, equations_in, stage, zeros_of
from ..members import any_member
from ..vector import Tree, row_of, select, with_row

# A method with no more stages than this is written out at once. Others start as a loop, which is
# quicker to trace and to differentiate, and a kernel writes that out if it is small enough.
FEW_STAGES = 6


def for_each_stage(
    count: int,
    inputs_of: Callable[[int, Sequence[Vector]], tuple[PyTree, ...]],
    evaluate: Callable[..., Vector],
) -> list[Vector]:
    """The stages k[i] = evaluate(*inputs_of(i, k[:i])), for i below `count`.

    `inputs_of` should be the cheap part, which differs by stage, and `evaluate` the costly one.
    The stages have the shape of the last input.
    """
    if count <= FEW_STAGES:
        stages: list[Vector] = []
        for index in range(count):
            stages.append(evaluate(*inputs_of(index, stages)))
        return stages

    def turn(table: Array, index: Array) -> tuple[Array, None]:
        sides = [lambda table, i=i: inputs_of(i, jnp.unstack(table)[:i]) for i in range(count)]
        return with_row(index, table, evaluate(*lax.switch(index, sides, table))), None

    like = inputs_of(0, [])[-1]
    empty = jnp.zeros((count, *like.shape), like.dtype)
    return list(jnp.unstack(lax.scan(turn, empty, _counted(count))[0]))


def for_each_direction(
    linear: Callable[[Vector], Vector], directions: Float[np.ndarray, "count size"]
) -> Float[Array, "count size"]:
    """Applies the map `linear` to each row of `directions`, as for a Jacobian's columns.

    Their zeros cost nothing, even where a partial derivative is not finite.
    """

    def apply(direction: Vector) -> Vector:
        return linear(direction)

    apply.__name__ = WITH_STRUCTURAL_ZEROS

    def turn(images: Array, index: Array) -> tuple[Array, None]:
        return with_row(index, images, jax.jit(apply)(row_of(directions, index))), None

    return lax.scan(turn, jnp.zeros_like(directions), _counted(len(directions)))[0]


def for_each_update(
    vector: Vector, program: Int[np.ndarray, "updates indices"], rule: Callable[..., Scalar]
) -> Vector:
    """`vector[row[0]] = rule(vector, *row)` for each row of `program`, in order.

    As a loop over that table it compiles in no time, however long the program is.
    """
    if not len(program):
        return vector

    def turn(vector: Vector, row: Array) -> tuple[Vector, None]:
        target, *others = jnp.unstack(row)
        return with_row(target, vector, rule(vector, target, *others)), None

    return lax.scan(turn, vector, jnp.asarray(program, np.uint32))[0]


def while_needed(
    is_needed: Callable[[Tree], Flag], turn: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, in a form in which a turn, its test and the idling of others are one."""

    def body(carry: tuple[Tree, Flag]) -> tuple[Tree, Flag]:
        state = select(carry[1], turn(carry[0]), carry[0])
        return state, is_needed(state)

    return lax.while_loop(lambda carry: any_member(carry[1]), body, (start, is_needed(start)))[0]


def when_any(needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where it is `needed`. It is skipped if no member beside it needs it."""
    return select(needed, lax.cond(any_member(needed), compute, lambda: otherwise), otherwise)


class _Step(Protocol):
    @property
    def y(self) -> Vector: ...


_Result = TypeVar("_Result", bound=_Step)


def halves_and_whole(
    step: Callable[[Scalar, Vector, Scalar], tuple[_Result, PyTree]],
    t: Scalar,
    y: Vector,
    dt: Scalar,
) -> tuple[list[_Result], PyTree]:
    """Two half steps in turn, and then the whole `step(t, y, dt)` that crosses the same time.

    A step returns its result, and whatever else is to be kept of it. The results come back as a
    list, and the rest stacked.
    """
    jaxpr, constants, treedef = stage(step, t, y, dt)
    step = functools.partial(as_function(jaxpr, treedef), constants)
    # A loop compiles the step once. For a short step its copies cost more than that saves.
    if not any(x.primitive.name in ("scan", "while") for x in equations_in(jaxpr)):
        first = step(t, y, dt / 2)
        pairs = first, step(t + dt / 2, first[0].y, dt / 2), step(t, y, dt)
        return [x[0] for x in pairs], jax.tree.map(lambda *x: jnp.stack(x), *(x[1] for x in pairs))

    def turn(results: list[_Result], index: Array) -> tuple[list[_Result], PyTree]:
        time, start = select(index == 1, (t + dt / 2, results[-1].y), (t, y))
        result, row = step(time, start, select(index == 2, dt, dt / 2))
        return [*results[1:], result], row

    return lax.scan(turn, [zeros_of(treedef, jaxpr)[0]] * 3, _counted(3))


def _counted(count: int) -> Array:
    return jnp.arange(count, dtype=np.int32)
