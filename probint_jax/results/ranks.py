"""Quantiles in fixed memory, from counts of the values below each of some knots.

The knots are order statistics of a sample of the members, closer together in the tails. So each
bin holds few members, whatever the distribution. The counts are exact, and give a bound on each
quantile's error that does not rest on the sample.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend import HostOrDevice, compiled, select
from ..checks import array_module

MAX_KNOTS, FEWEST_KNOTS = 2048, 64
# For all times and components together.
MAX_IN_ALL = 2**23


def knot_count(values: int) -> int:
    """For that many times × components. It is 0 if even the fewest would take too much memory."""
    count = min(2 ** (MAX_IN_ALL // values).bit_length() // 2, MAX_KNOTS)
    return count if count >= FEWEST_KNOTS else 0


def knots_of(sample: HostOrDevice) -> Float[Array, "times size knots"]:
    """One fewer than `knot_count`. The sample is members × times × size, and may hold NaN."""
    xp, count = array_module(sample), knot_count(sample[0].size)
    if not count:
        return xp.zeros((*sample.shape[1:], 0), sample.dtype)
    ordered = xp.sort(xp.moveaxis(xp.asarray(sample), 0, -1))
    last = xp.maximum((~xp.isnan(ordered)).sum(-1, keepdims=True) - 1, 0)
    shares = (1 - np.cos(np.linspace(0, np.pi, count - 1 - count // 8))) / 2
    places = xp.round(last * shares[None, None]).astype(int)
    inner = xp.nan_to_num(xp.take_along_axis(ordered, places, -1))
    # Beyond the sample the knots spread out fast, for the far tails of a large ensemble.
    reach = np.geomspace(1e-2, 1e4, count // 16).astype(inner.dtype)[None, None]
    tail = count // 16
    below = inner[..., :1] - (inner[..., tail : tail + 1] - inner[..., :1]) * reach[..., ::-1]
    above = inner[..., -1:] + (inner[..., -1:] - inner[..., -tail - 1 : -tail]) * reach
    return _with_narrow_bins(xp.concatenate([below, inner, above], -1))


def _with_narrow_bins(knots: HostOrDevice) -> Array:
    """A value that many members share gets a bin of its own, of a rounding's width."""
    xp, precision = array_module(knots), np.finfo(knots.dtype)
    nudged = knots[..., 1:] + xp.maximum(abs(knots[..., 1:]) * precision.eps, precision.tiny)
    rest = xp.where(knots[..., 1:] == knots[..., :-1], nudged, knots[..., 1:])
    return xp.sort(xp.concatenate([knots[..., :1], rest], -1))


class BinCounts(NamedTuple):
    """The values in each bin between the knots, and the extremes."""

    bins: Int[Array, "times size bins"]
    least: Float[Array, "times size"]
    greatest: Float[Array, "times size"]

    @classmethod
    def empty(cls, knots: Array) -> "BinCounts":
        never = jnp.full(knots.shape[:2], jnp.inf, knots.dtype)
        bins = knots.shape[2] + 1 if knots.size else 0
        return cls(jnp.zeros((*never.shape, bins), jnp.int32), never, -never)

    def add(self, knots: Array, values: Float[Array, "times size members"]) -> "BinCounts":
        if not knots.size:
            return self
        values = lax.stop_gradient(values)
        is_there = ~jnp.isnan(values)
        tallied = functools.partial(compiled, _tallied, width=self.bins.shape[-1] + 1)
        bins = jax.vmap(jax.vmap(tallied))(self.bins, knots, values)
        least = jnp.minimum(self.least, jnp.where(is_there, values, jnp.inf).min(-1))
        greatest = jnp.maximum(self.greatest, jnp.where(is_there, values, -jnp.inf).max(-1))
        return BinCounts(bins, least, greatest)

    def merge(self, other: "BinCounts") -> "BinCounts":
        extremes = jnp.minimum(self.least, other.least), jnp.maximum(self.greatest, other.greatest)
        return BinCounts(self.bins + other.bins, *extremes)


def _bin_of(knots: Array, values: Array) -> Array:
    """The number of knots at or below each value. One more than their number is a power of two."""
    place = jnp.zeros(values.shape, jnp.int32)
    for level in reversed(range(len(knots).bit_length())):
        knot = knots.at[place + (2**level - 1)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        place = jnp.where(knot <= values, place + 2**level, place)
    return place


def _tallied(bins: Array, knots: Array, values: Array) -> Array:
    places, ones = _bin_of(knots, values), (~jnp.isnan(values)).astype(bins.dtype)
    return bins.at[places].add(ones, mode="promise_in_bounds", wrap_negative_indices=False)


class Ranks(NamedTuple):
    """For knots from the least value to the greatest, how many values lie below each.

    That number is `fewest` at least and `most` at most. They differ only after a merge.
    """

    knots: Float[Array, "times size knots"]
    below: Float[Array, "times size knots"]
    fewest: Int[Array, "times size knots"]
    most: Int[Array, "times size knots"]

    @classmethod
    def of(cls, knots: Array, counts: BinCounts) -> "Ranks":
        if not knots.size:
            return cls(knots, knots, counts.bins, counts.bins)
        least, greatest = (
            jnp.where(counts.least <= counts.greatest, x, 0)[..., None] for x in counts[1:]
        )
        knots = jnp.concatenate([least, jnp.clip(knots, least, greatest), greatest], -1)
        below = jnp.pad(jnp.cumsum(counts.bins, -1, jnp.int32), ((0, 0), (0, 0), (1, 0)))
        # The greatest value itself stands at the last knot.
        below = jnp.minimum(below, jnp.maximum(below[..., -1:] - 1, 0))
        return cls(knots, below.astype(knots.dtype), below, below)

    def quantile(
        self, q: Float[Array, " levels"], members: Int[Array, " times"]
    ) -> tuple[Array, Array]:
        """Levels × times × size: the quantiles, and bounds on their errors."""
        at_one_time = jax.vmap(functools.partial(_quantile, q), (0, None), 1)
        return jax.vmap(at_one_time, out_axes=1)(self, members)

    def merge(
        self, members: Int[Array, " times"], other: "Ranks", others: Int[Array, " times"]
    ) -> "Ranks":
        if not self.knots.size:
            return self
        return jax.vmap(jax.vmap(_merged, (0, None, 0, None)))(self, members, other, others)


def _quantile(q: Array, ranks: Ranks, members: Array) -> tuple[Array, Array]:
    knots, last = ranks.knots, len(ranks.knots) - 1
    rank = q.astype(knots.dtype) * (members - 1).astype(knots.dtype)
    value = _interpolated(rank, ranks.below, knots)
    low = jnp.searchsorted(ranks.most, jnp.floor(rank).astype(jnp.int32), "right") - 1
    high = jnp.searchsorted(ranks.fewest, jnp.ceil(rank).astype(jnp.int32), "right")
    error = jnp.maximum(value - knots[jnp.maximum(low, 0)], knots[jnp.minimum(high, last)] - value)
    value = jnp.where(q == 0, knots[0], jnp.where(q == 1, knots[-1], value))
    error = jnp.where((q == 0) | (q == 1), 0, error) + 2 * jnp.finfo(value.dtype).eps * abs(value)
    return jnp.where(members > 0, value, jnp.nan), jnp.where(members > 0, error, jnp.nan)


def _interpolated(x: Array, xs: Array, ys: Array) -> Array:
    """Unlike `jnp.interp`, it takes no gap for too small, and of equal `xs` it takes the last."""
    left = jnp.clip(jnp.searchsorted(xs, x, "right") - 1, 0, len(xs) - 2)
    gap = xs[left + 1] - xs[left]
    share = jnp.where(gap > 0, (x - xs[left]) / jnp.where(gap > 0, gap, 1), x >= xs[left])
    return ys[left] + jnp.clip(share, 0, 1) * (ys[left + 1] - ys[left])


def _merged(first: Ranks, members: Array, second: Ranks, others: Array) -> Ranks:
    """Each side's counts at the other's knots, and then the knots nearest to the wanted ranks."""
    halves = (
        jax.tree.map(jnp.add, own._replace(knots=0 * own.knots), _at(own.knots, other, count, side))
        for own, other, count, side in [
            (first, second, others, "left"),
            (second, first, members, "right"),
        ]
    )
    both = jax.tree.map(lambda *x: jnp.concatenate(x), *halves)
    order = jnp.argsort(both.knots, stable=True)
    both = jax.tree.map(lambda x: x[order], both)
    shares = (1 - np.cos(np.linspace(0, np.pi, len(first.knots)))) / 2
    wanted = shares.astype(both.below.dtype) * (members + others - 1).astype(both.below.dtype)
    below = lax.cummax(both.below)
    kept = jnp.clip(jnp.searchsorted(below, wanted, "right") - 1, 0, len(order) - 1)
    # A knot that is wanted twice starts a full bin, whose other end matters too.
    kept = jnp.minimum(kept + (kept == jnp.roll(kept, 1)), len(order) - 1)
    kept = kept.at[0].set(0).at[-1].set(len(order) - 1)
    bounds = lax.cummax(both.fewest)[kept], lax.cummin(both.most, reverse=True)[kept]
    merged = Ranks(both.knots[kept], below[kept], *bounds)
    return select(members == 0, second, select(others == 0, first, merged))


def _at(knots: Array, ranks: Ranks, members: Array, side: str) -> Ranks:
    """The counts of `ranks` below other knots. `side` settles whose equal values come first."""
    after = jnp.searchsorted(ranks.knots, knots, side)
    is_inside, before = (after > 0) & (after < len(ranks.knots)), jnp.maximum(after - 1, 0)
    after = jnp.minimum(after, len(ranks.knots) - 1)
    gap = ranks.knots[after] - ranks.knots[before]
    share = (knots - ranks.knots[before]) / jnp.where(gap > 0, gap, 1)
    below = ranks.below[before] + share * (ranks.below[after] - ranks.below[before])
    outside = jnp.where(before == len(ranks.knots) - 1, members, 0)
    counts = below, ranks.fewest[before], ranks.most[after]
    return Ranks(knots, *(jnp.where(is_inside, x, outside.astype(x.dtype)) for x in counts))
