"""Applies a user's function of an array to a vector, in the way that compiles to the best code."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .lanes import across_lanes
from .layout import along_members
from .vector import Vector

# Past this many components, no field is likely to be written one component at a time.
MOST_READ_SINGLY = 256


def apply_to_vector(function: Callable[[Array], Array], y: Vector) -> Vector:
    """`function(y.array)`, which has the size of `y`, in the form of `y`."""
    if y.lanes:
        return Vector(tuple(across_lanes(lambda x: y.like(function(x)).parts, y.array, y.parts)))
    if y.size > MOST_READ_SINGLY:
        return y.like(along_members(function, y.array))

    def with_single_reads(array: Array) -> Array:
        return across_lanes(lambda x: [function(x)], array, jnp.unstack(array))[0]

    return y.like(along_members(with_single_reads, y.array))
