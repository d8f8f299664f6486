"""A user's function `of(t, y, args)`, whose values are kept in place of the state."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...backend import STATIC, Scalar, record
from ...backend.cache.fingerprint import Fingerprint
from ...backend.cache.programs import Packed
from ...backend.jaxprs.staging import aval_of, stage
from ...engine import Job, Members
from ...model.members import fill_rows
from ...model.state import Structure, as_arrays, key_order
from ...model.system import call_user


@record
class Output:
    """A user's `of(t, y, args)`, wrapped to return one flat vector."""

    of: Callable[..., PyTree]
    structure: Structure = dataclasses.field(metadata=STATIC)
    fingerprint: Fingerprint = dataclasses.field(metadata=STATIC)
    key_order: tuple | None = dataclasses.field(metadata=STATIC)

    def __call__(self, t: Scalar, y: PyTree, args: PyTree) -> Float[Array, " size"]:
        return self.structure.flatten(as_arrays(call_user(self.of, "of", t=t, y=y, args=args)))


def checked_output(of: Callable[..., PyTree] | None, job: Job, members: Members) -> Output | None:
    if of is None:
        return None
    if not callable(of):
        raise TypeError(f"`of` must be a function `of(t, y, args)`, but is {of!r}.")
    inputs = Packed.of((of, job.scheme.structure, job.args, [x[0] for x in members.rows]))
    orders = []

    def example(inputs: Packed) -> PyTree:
        of, structure, args, rows = inputs.tree
        flat = jnp.zeros(structure.size, structure.dtype)
        value = call_user(
            of, "of", t=flat[0], y=structure.unflatten(flat), args=fill_rows(args, rows)
        )
        orders.append(key_order(value))
        return as_arrays(value)

    jaxpr, constants, tree = stage(example, inputs)
    zeros = tree.unflatten(np.zeros(x.shape, x.dtype) for x in map(aval_of, jaxpr.outvars))
    if not sum(x.size for x in jax.tree.leaves(zeros)):
        raise ValueError(
            "`of(t, y, args)` returned no numbers. Return an array or a PyTree of them."
        )
    structure = dataclasses.replace(Structure.of(zeros), dtype=job.scheme.structure.dtype)
    return Output(of, structure, Fingerprint.of(jaxpr, tuple(constants)), orders[0])
