"""Where a member gets its standard normals."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ...backend import Count, record, row_of
from ...backend.normals import Key, hashed, key_words, normal_pair, threefry
from ...stepping.scheme import Scheme

_STEPS, _RUN, _BRIDGE = range(3)


class NormalCounts(NamedTuple):
    """How many normals a member needs: once, at each step, and for the path inside a step."""

    run: int
    step: int
    bridge: int


def draw_counts(scheme: Scheme) -> NormalCounts:
    noise, size = scheme.noise, scheme.structure.size
    if noise is None:
        return NormalCounts(0, 0, 0)
    width = 1 if noise.shared else size
    return NormalCounts(noise.run_normals * width, noise.normals * width, noise.bridge_terms * size)


class Stream(NamedTuple):
    """The normals of steps that come in order, as the parts of a scan.

    Attributes:
        draw: From the state, a step's counter and its row of the `inputs`, to the next state and
            that step's normals.
    """

    state: PyTree
    inputs: PyTree
    draw: Callable[[PyTree, Count, PyTree], tuple[PyTree, Array]]


class Draws(abc.ABC):
    """A source of normals. Each method gives `count` of them to the member with this `number`."""

    @abc.abstractmethod
    def run(self, number: Array, count: int) -> Float[Array, " count"]:
        """Those that it keeps for its whole run."""

    @abc.abstractmethod
    def step(self, number: Array, count: int, counter: Count) -> Float[Array, " count"]:
        """Those of the step with this `counter`."""

    @abc.abstractmethod
    def stream(self, number: Array, count: int, counters: Int[Array, "*steps"]) -> Stream:
        """Those of the steps with these `counters`."""

    @abc.abstractmethod
    def bridge(self, number: Array, count: int, counter: Count, slot: Count | None) -> Array:
        """Those for the path inside one step, whose start may be saved in a `slot`."""

    def of_member(
        self, number: Array, scheme: Scheme
    ) -> tuple[Callable[[Count], Array], Callable[[Count], Array] | None]:
        """For a member that counts its own steps, look-ups of `step` and of any `bridge`."""
        counts, structure = draw_counts(scheme), scheme.structure

        def step(counter: Count) -> Array:
            return self.step(number, counts.step, counter) if counts.step else jnp.zeros(0)

        def bridge(counter: Count) -> Array:
            normals = self.bridge(number, counts.bridge, counter, None)
            return jnp.asarray(normals, structure.dtype).reshape(-1, structure.size)

        return step, bridge if counts.bridge and isinstance(self, CounterDraws) else None


@record
class CounterDraws(Draws):
    """Normals that are a function of the key, the member, the step and their index alone.

    Member and step each fill a 32-bit word of the cipher's counter, and the purpose and the
    index offset its key. The package's limits keep all four from wrapping. Two steps share a pair
    of normals, so that none is wasted whatever their count is.
    """

    key: UInt32[Array, " 2"]
    words: UInt32[Array, " 2"]

    @classmethod
    def of(cls, key: Key) -> "CounterDraws":
        words = key_words(key)
        return cls(words, hashed(words))

    def run(self, number: Array, count: int) -> Array:
        return self._pairs(_RUN, number, count, np.uint32(0))[0]

    def step(self, number: Array, count: int, counter: Count) -> Array:
        return lax.select(counter & 1 == 0, *self._pairs(_STEPS, number, count, counter >> 1))

    def stream(self, number: Array, count: int, counters: Array) -> Stream:
        def draw(state: PyTree, counter: Count, _: None) -> tuple[PyTree, Array]:
            kept, pairs = state
            anew = lambda: self._pairs(_STEPS, number, count, counter >> 1)  # noqa: E731
            pairs = lax.cond(counter >> 1 == kept, lambda: pairs, anew)
            return (counter >> 1, pairs), lax.select(counter & 1 == 0, *pairs)

        return Stream(
            (jnp.array(-1, counters.dtype), (jnp.zeros(count, np.float32),) * 2), None, draw
        )

    def bridge(self, number: Array, count: int, counter: Count, slot: Count | None) -> Array:
        return self._pairs(_BRIDGE, number, count, counter)[0]

    def _pairs(
        self, purpose: int, number: Array, count: int, counter: Array | np.uint32
    ) -> tuple[Array, Array]:
        words = jnp.asarray(self.words)
        key = words[0] + purpose, words[1] + jnp.arange(count, dtype=jnp.uint32)
        return normal_pair(*threefry(key, (number, counter.astype(jnp.uint32))))


@record
class GivenDraws(Draws):
    """One member's normals, given as arrays, so that a sampler can treat them as unknowns."""

    for_run: Float[Array, " count"]
    for_steps: Float[Array, "steps count"]
    for_bridges: Float[Array, "saves count"]

    def run(self, number: Array, count: int) -> Array:
        return self.for_run

    def step(self, number: Array, count: int, counter: Count) -> Array:
        return row_of(self.for_steps, counter)

    def stream(self, number: Array, count: int, counters: Array) -> Stream:
        rows = jnp.take(self.for_steps, counters, 0, mode="clip")
        return Stream(None, rows, lambda state, counter, row: (state, row))

    def bridge(self, number: Array, count: int, counter: Count, slot: Count | None) -> Array:
        assert slot is not None
        return row_of(self.for_bridges, slot)
