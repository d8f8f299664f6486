"""Coordinates in which a bounded prior keeps its true bounds, for a search that respects them.

The density's own coordinates put a bound at infinity, where every slope vanishes. A search that
has gone near one there seldom comes back.
"""

import math
from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
from scipy.special import expit

from ..model.priors import free_shape
from ..target.density import Density

# The length of a range on the linear scale. One on the logarithmic scale has a unit a decade.
LINEAR_LENGTH = 4.0
# A normal's quartiles are this many standard deviations from its mean.
_QUARTILE = 0.6745


@dataclass(frozen=True)
class Box:
    """The change between the density's coordinates x and the search's bounded coordinates z.

    A bounded entry of z runs from 0 to its length. The others are those of x.

    Attributes:
        places: Those of the bounded entries. The other arrays have one number for each of them.
        ratios: For an entry on the logarithmic scale, its high bound over its low one. Else 1.
        margin: The share of its length that an entry keeps from its bounds.
    """

    size: int
    places: np.ndarray
    ratios: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    is_flat: np.ndarray
    margin: float

    @classmethod
    def of(cls, density: Density, dtype: np.dtype) -> "Box":
        low, high, is_flat = np.concatenate(
            [_bounds(x) for x in density.priors.by_name().values()], axis=1
        )
        places = np.flatnonzero(np.isfinite(high - low))
        centres, widths = (np.asarray(x)[places] for x in (density.centres, density.widths))
        is_log = (low[places] > 0) & (expit(centres) < 0.25)
        ratios = np.divide(high[places], low[places], np.ones(len(places)), where=is_log)
        margin = float(np.finfo(dtype).eps) ** 0.6
        return cls(density.size, places, ratios, centres, widths, is_flat[places] == 1, margin)

    @property
    def lengths(self) -> np.ndarray:
        return np.where(self.ratios > 1, np.log10(self.ratios), LINEAR_LENGTH)

    def limits(self, margin: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        margins = self.lengths * (margin or self.margin)
        low[self.places], high[self.places] = margins, self.lengths - margins
        return low, high

    def prior_precisions(self) -> np.ndarray:
        """About the curvature that the priors give each entry."""
        low, high = (self.z(np.full(self.size, x)) for x in (-_QUARTILE, _QUARTILE))
        precisions = (2 * _QUARTILE / (high - low)) ** 2
        precisions[self.places[self.is_flat]] = 0
        return precisions

    def z(self, x: np.ndarray) -> np.ndarray:
        z, shares = np.array(x, float), expit(x[self.places] * self.widths + self.centres)
        logarithms = np.log1p(shares * (self.ratios - 1)) / math.log(10)
        z[self.places] = np.where(self.ratios > 1, logarithms, shares * LINEAR_LENGTH)
        return np.clip(z, *self.limits())

    def x(self, z: np.ndarray) -> np.ndarray:
        x, (below, above) = z.copy(), self._shares(z)
        x[self.places] = (np.log(below / above) - self.centres) / self.widths
        return x

    def stretch(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dz/dx for each entry, and the derivative of its logarithm in x."""
        (below, above), growth = self._shares(z), self.ratios - 1
        of_share = np.where(growth > 0, growth / (1 + below * growth) / math.log(10), LINEAR_LENGTH)
        slopes, bends = np.ones(self.size), np.zeros(self.size)
        slopes[self.places] = of_share * below * above * self.widths
        bends[self.places] = (
            above - below - below * above * growth / (1 + below * growth)
        ) * self.widths
        return slopes, bends

    def _shares(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each bounded entry's linear range that lie below and above its value.

        Each keeps its digits when small.
        """
        own, growth = z[self.places], np.where(self.ratios > 1, self.ratios - 1, 1)
        below = np.expm1(own * math.log(10)) / growth
        above = -np.expm1((own - self.lengths) * math.log(10)) * self.ratios / growth
        linear = own / LINEAR_LENGTH
        return np.where(self.ratios > 1, below, linear), np.where(
            self.ratios > 1, above, 1 - linear
        )


def _bounds(prior: dist.Distribution) -> np.ndarray:
    """Rows of a prior's low bounds, its high bounds and whether it is flat, by free entry.

    The bounds are infinite except for a prior whose density is sure to be finite there.
    """
    support, core = prior.support, prior
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    while not isinstance(core, dist.TwoSidedTruncatedDistribution) and hasattr(core, "base_dist"):
        core = core.base_dist
    is_bounded = isinstance(support, dist.constraints.interval) and isinstance(
        core, dist.Uniform | dist.TwoSidedTruncatedDistribution
    )
    bounds = (support.lower_bound, support.upper_bound) if is_bounded else (-np.inf, np.inf)
    rows = *bounds, isinstance(core, dist.Uniform)
    return np.array([np.broadcast_to(x, free_shape(prior)).ravel() for x in rows], float)
