"""What is kept of a tile's paths. `solve`, `summarize` and `convergence` differ only in this."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float, PyTree

from ..backend import STATIC, record
from ..model.state import Structure
from .member.health import MemberStats


class Paths(NamedTuple):
    """The saved states of one tile, which are NaN from a member's failure on.

    Attributes:
        real: False for the copies that pad the last tile, and for deferred members.
        read: Applies a function `(t, state, args) -> vector` to every saved state.
    """

    ys: Float[Array, "tile saves size"]
    stats: MemberStats
    real: Bool[Array, " tile"]
    read: Callable[[Callable[..., Array]], Float[Array, "tile saves values"]]


class Collector(abc.ABC):
    """Reduces tiles to a running total, and to values with one row a member. Either may be None."""

    keeps_rows: ClassVar[bool] = True

    @property
    def keeps_states(self) -> bool:
        """Whether it keeps the saved states as they are, which the host can do with no program."""
        return False

    def finished(self, rows: PyTree) -> PyTree:
        """The rows of all members, as the caller gets them."""
        return rows

    def empty(self) -> PyTree:
        return None

    def merge(self, first: PyTree, second: PyTree) -> PyTree:
        return None

    @abc.abstractmethod
    def add(self, total: PyTree, paths: Paths) -> tuple[PyTree, PyTree]:
        """The new total, and the tile's rows."""


@record
class PathCollector(Collector):
    """Keeps every member's saved states, or `of` them, which gives vectors of this `structure`."""

    structure: Structure = dataclasses.field(metadata=STATIC)
    of: Callable[..., Array] | None = None

    @property
    def keeps_states(self) -> bool:
        return self.of is None

    def add(self, total: None, paths: Paths) -> tuple[None, PyTree]:
        return None, paths.ys if self.of is None else paths.read(self.of)

    def finished(self, rows: Array) -> PyTree:
        return self.structure.unflatten(rows)
