"""What a member meets on its way: the points of its mesh, with their jumps and doses."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..backend import Count, Flag, Scalar, Vector, row_of
from ..model.state import Structure
from .mesh import Mesh, Step, first_users
from .scheme import Scheme


class Course(NamedTuple):
    """A mesh with its doses. Its times are multiplied by `sign`, so that they rise.

    Attributes:
        amounts: What is added to the state at a point. The last row is zero.
        rows: Each point's row of `amounts`.
    """

    mesh: Mesh
    sign: Scalar
    amounts: Float[Array, "doses size"] | None
    rows: Int[Array, " points"] | None

    @classmethod
    def of(cls, mesh: Mesh, doses: Sequence[PyTree], structure: Structure) -> "Course":
        if not doses:
            return cls(mesh, mesh.sign, None, None)
        rows = jnp.asarray(first_users(mesh.dose_points, len(mesh.times)))
        table = jnp.zeros((len(doses) + 1, structure.size), structure.dtype)
        amounts = table.at[rows[mesh.dose_points]].add(jnp.stack([*map(structure.flatten, doses)]))
        return cls(mesh, mesh.sign, amounts, rows)

    @property
    def last(self) -> int:
        return len(self.mesh.times) - 1

    def time(self, point: Count | int) -> Scalar:
        return self.sign * self._at(self.mesh.times, point)

    def has_length(self, point: Count) -> Flag:
        """Whether the next point is a later one, and not the same but for rounding."""
        return self._at(self.mesh.counters, point + 1) > self._at(self.mesh.counters, point)

    def step(self, point: Count, t: Scalar, length: Scalar) -> Step:
        """A step between `point` and the next, in which the field sees that side of any jump."""
        return self.mesh.step_from(point)._replace(start=self.sign * t, size=self.sign * length)

    def arrived(self, scheme: Scheme, point: Count, y: Vector) -> Vector:
        """The state of a member that has reached `point` with `y`."""
        if self.amounts is None or self.rows is None:
            return y
        # A dose cannot take away more than there is.
        return scheme.clamped(y + row_of(self.amounts, self._at(self.rows, point)))

    def _at(self, table: Array, point: Count | int) -> Array:
        return row_of(table, jnp.minimum(jnp.int32(point), self.last))
