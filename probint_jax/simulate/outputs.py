"""A user's function `of(t, y, args)`, whose values are kept in place of the state."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend import STATIC, Scalar, record
from ..backend.programs import Packed
from ..engine import Job, Members
from ..model.members import fill_rows
from ..model.state import Structure, as_arrays
from ..model.system import call_user


@record
class Output:
    """`of`, with its values flattened."""

    of: Callable[..., PyTree]
    structure: Structure = dataclasses.field(metadata=STATIC)

    def __call__(self, t: Scalar, y: PyTree, args: PyTree) -> Float[Array, " size"]:
        return self.structure.flatten(_evaluate(self.of, t, y, args))


def checked_output(of: Callable[..., PyTree] | None, job: Job, members: Members) -> Output | None:
    if of is None:
        return None
    if not callable(of):
        raise TypeError(f"`of` must be a function `of(t, y, args)`, but is {of!r}.")
    inputs = Packed.of((of, job.scheme.structure, job.args, [x[0] for x in members.rows]))
    shapes = _example_value.eval_shape(inputs)
    if not sum(x.size for x in jax.tree.leaves(shapes)):
        raise ValueError(
            "`of(t, y, args)` returned no numbers. Return an array or a PyTree of them."
        )
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return Output(of, dataclasses.replace(Structure.of(zeros), dtype=job.scheme.structure.dtype))


def _evaluate(of: Callable[..., PyTree], t: Scalar, y: PyTree, args: PyTree) -> PyTree:
    return as_arrays(call_user(of, "of", t=t, y=y, args=args))


@jax.jit
def _example_value(inputs: Packed) -> PyTree:
    of, structure, args, rows = inputs.tree
    flat = jnp.zeros(structure.size, structure.dtype)
    return _evaluate(of, flat[0], structure.unflatten(flat), fill_rows(args, rows))
