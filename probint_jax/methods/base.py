"""What the engine asks of a one-step method."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..backend.vector import Vector
from ..model.system import System


class Flow(NamedTuple):
    """The end of a step. `rootless` says that an implicit equation had no acceptable root."""

    y: Vector
    rootless: Any = False


class Method(eqx.Module):
    """A one-step method: a pure map from one member's state to its next."""

    is_implicit: ClassVar[bool] = False

    # A type checker would take an abstract variable for an argument of every constructor.
    if TYPE_CHECKING:

        @property
        def order(self) -> int: ...

    else:
        order: eqx.AbstractVar[int]

    @abc.abstractmethod
    def step(self, system: System, t: Array, y: Vector, dt: Array) -> Flow:
        """Advance `y` from `t` by `dt`, which may be negative or zero."""

    def matrix_entries(self, size: int) -> int:
        """How many numbers a step holds in matrices, for a state of `size` components."""
        return 0

    def solver_work(self, size: int) -> int:
        """A rough cost of solving a step's equations, in explicit updates of one component."""
        return 0
