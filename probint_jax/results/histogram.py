"""Quantiles in fixed memory, from bins that widen with the distance from a centre.

A value's bin is read from the bits of its distance as a float32, so each doubling of the
distance holds the same number of bins. Far outliers then cost the bulk no resolution, and two
histograms on the same grid merge exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

# Doublings of the distance on each side. The first is 2**-4 of the grid's spread.
OCTAVES = 24
FINEST = 2.0**-4
MOST_BINS = 2**24
_ONE = int(np.float32(1).view(np.int32))


class Grid(NamedTuple):
    """A rough centre and spread of each value, from a few members."""

    centre: Float[Array, "times size"]
    spread: Float[Array, "times size"]

    @classmethod
    def of(cls, values: Float[Array, "times size members"]) -> "Grid":
        values = lax.stop_gradient(values)
        centre = jnp.nan_to_num(_median(values))
        distances = abs(values - centre[..., None])
        spread = _median(jnp.where(distances > 0, distances, jnp.nan))
        fallback = jnp.where(centre == 0, 1, abs(centre)) * 1e-3
        return cls(
            centre, jnp.where(spread > jnp.finfo(spread.dtype).tiny / FINEST, spread, fallback)
        )


def _median(values: Array) -> Array:
    middle = (~jnp.isnan(values)).sum(-1, keepdims=True) // 2
    return jnp.take_along_axis(jnp.sort(values), middle, -1)[..., 0]


class Histogram(NamedTuple):
    """Counts of values less the grid's centre.

    Attributes:
        counts: Has no bins if they would take too much memory.
        blur: After merging across grids, a value may have moved by `blur[0]` times its distance
            from the centre, plus `blur[1]`.
    """

    counts: Int[Array, "times size bins"]
    least: Float[Array, "times size"]
    greatest: Float[Array, "times size"]
    blur: Float[Array, "2 times size"]

    @classmethod
    def empty(cls, times: int, size: int, dtype: Any) -> "Histogram":
        choices = (2 * OCTAVES * per_octave for per_octave in (64, 32, 16, 8, 4))
        bins = next((bins for bins in choices if times * size * bins <= MOST_BINS), 0)
        never = jnp.full((times, size), jnp.inf, dtype)
        counts = jnp.zeros((times, size, bins), jnp.int32)
        return cls(counts, never, -never, jnp.zeros((2, times, size), dtype))

    @property
    def per_octave(self) -> int:
        return self.counts.shape[-1] // (2 * OCTAVES)

    def add(self, grid: Grid, offsets: Float[Array, "times size members"]) -> "Histogram":
        offsets = lax.stop_gradient(offsets)
        present = ~jnp.isnan(offsets)
        return Histogram(
            self._with_counts(grid, offsets, present.astype(jnp.int32)),
            jnp.minimum(self.least, jnp.where(present, offsets, jnp.inf).min(-1)),
            jnp.maximum(self.greatest, jnp.where(present, offsets, -jnp.inf).max(-1)),
            self.blur,
        )

    def merge(self, other: "Histogram") -> "Histogram":
        return Histogram(
            self.counts + other.counts,
            jnp.minimum(self.least, other.least),
            jnp.maximum(self.greatest, other.greatest),
            jnp.maximum(self.blur, other.blur),
        )

    def moved(self, old: Grid, new: Grid) -> "Histogram":
        """The same values on another grid, each taken to lie at the middle of its bin."""
        shift = old.centre - new.centre
        moved = self._replace(least=self.least + shift, greatest=self.greatest + shift)
        if not self.per_octave:
            return moved
        low, high = self._edges(old, jnp.arange(self.counts.shape[-1])[None, None, :])
        emptied = self._replace(counts=jnp.zeros_like(self.counts))
        counts = emptied._with_counts(new, (low + high) / 2 + shift[..., None], self.counts)
        # The two outermost bins reach to the extreme values, so no share of a distance bounds them.
        outermost = jnp.where(self.counts > 0, high - low, 0)[..., jnp.array([0, -1])].max(-1)
        share = (1 + self.blur[0]) * (1 + 1 / self.per_octave) - 1
        fixed = 2 * self.blur[1] + share * (abs(shift) + FINEST * old.spread) + outermost
        same = (shift == 0) & (old.spread == new.spread)
        return moved._replace(
            counts=counts, blur=jnp.where(same[None], self.blur, jnp.stack([share, fixed]))
        )

    def quantile(self, grid: Grid, q: Float[Array, " levels"]) -> tuple[Array, Array]:
        """Levels × times × size estimates, less the centre, and a bound on the error of each."""
        running = jnp.cumsum(self.counts, -1, dtype=jnp.int32)
        total = running[..., -1:]
        rank = q[None, None, :] * (total - 1)
        search = jnp.vectorize(
            lambda a, v: jnp.searchsorted(a, v, side="right"), signature="(b),(q)->(q)"
        )

        def order_statistic(index: Array) -> Array:
            index = jnp.minimum(index, total - 1).astype(jnp.int32)
            bins = search(running, index)
            inside, upto = (jnp.take_along_axis(x, bins, -1) for x in (self.counts, running))
            low, high = self._edges(grid, bins)
            value = high - (high - low) * (upto - index - 0.5) / inside
            width = jnp.maximum(value - low, high - value)
            value = jnp.where(index == 0, self.least[..., None], value)
            return jnp.stack(
                [jnp.where(index == total - 1, self.greatest[..., None], value), width]
            )

        below, above = order_statistic(jnp.floor(rank)), order_statistic(jnp.ceil(rank))
        value, error = jnp.where(
            (total > 0)[None], below + (above - below) * (rank % 1)[None], jnp.nan
        )
        reach = jnp.maximum(abs(below[0]) + below[1], abs(above[0]) + above[1])
        error += self.blur[0][..., None] * reach + self.blur[1][..., None]
        return tuple(jnp.moveaxis(x, -1, 0).astype(grid.centre.dtype) for x in (value, error))  # type: ignore[return-value]

    def _with_counts(self, grid: Grid, offsets: Array, weights: Array) -> Array:
        if not self.per_octave:
            return self.counts
        times, size, bins = self.counts.shape
        distance = (abs(offsets) * (1 / (FINEST * grid.spread))[..., None]).astype(jnp.float32) + 1
        bits = lax.bitcast_convert_type(distance, jnp.int32) - _ONE
        steps = jnp.clip(bits >> (24 - self.per_octave.bit_length()), 0, bins // 2 - 1)
        middles = (jnp.arange(times * size, dtype=jnp.int32) * bins + bins // 2).reshape(
            times, size, 1
        )
        index = middles + jnp.where(offsets < 0, -1 - steps, steps)
        flat = self.counts.ravel().at[index.ravel()]
        counts = flat.add(weights.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
        return counts.reshape(self.counts.shape)

    def _edges(self, grid: Grid, bins: Array) -> tuple[Array, Array]:
        """The lower and upper edges of `bins`, kept within the extreme values."""
        half = self.counts.shape[-1] // 2

        def edge(index: Array) -> Array:
            octave, step = jnp.divmod(abs(index - half), self.per_octave)
            distance = jnp.where(
                octave < OCTAVES, 2.0**octave * (1 + step / self.per_octave) - 1, jnp.inf
            )
            offset = jnp.sign(index - half) * distance * (FINEST * grid.spread)[..., None]
            return jnp.clip(offset, self.least[..., None], self.greatest[..., None])

        return edge(bins), edge(bins + 1)
