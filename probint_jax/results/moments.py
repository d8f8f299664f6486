"""Means and covariances that grow a batch of members at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .statistics import centred

# A whole covariance matrix is kept for each time if they hold no more numbers than this.
MAX_COVARIANCES = 2**22


class Moments(NamedTuple):
    """The moments of values less a fixed centre, which keeps a tiny spread from being rounded.

    Attributes:
        squares: Sums of products of deviations, or only the squares if there would be too many.
    """

    members: Int[Array, " times"]
    mean: Float[Array, "times size"]
    squares: Float[Array, "times size *size"]

    @classmethod
    def empty(cls, times: int, size: int, dtype: np.dtype) -> "Moments":
        whole = times * size**2 <= MAX_COVARIANCES
        squares = jnp.zeros((times, size, size) if whole else (times, size), dtype)
        return cls(jnp.zeros(times, jnp.int32), jnp.zeros((times, size), dtype), squares)

    def add(self, values: Float[Array, "times size members"]) -> "Moments":
        """Take in more members. One that is absent at a time is NaN in all components."""
        count, mean, deviations = centred(values, -1)
        if self.squares.ndim == 2:
            squares = (deviations**2).sum(-1)
        else:
            squares = jnp.einsum("tim,tjm->tij", deviations, deviations, precision="highest")
        return self.merge(Moments(count[:, 0, 0], mean[..., 0], squares))

    def merge(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        count, gap = self.members + other.members, other.mean - self.mean
        share = (other.members.astype(gap.dtype) / jnp.maximum(count, 1).astype(gap.dtype))[:, None]
        weighted = gap * share * self.members.astype(gap.dtype)[:, None]
        between = weighted * gap if self.squares.ndim == 2 else weighted[..., None] * gap[:, None]
        return Moments(count, self.mean + gap * share, self.squares + other.squares + between)
