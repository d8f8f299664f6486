"""Mixtures of normal or Student's distributions, which approximate a posterior."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, softmax

from ...backend import HostOrDevice
from ...checks import array_module
from .target import Frame


class Mixture(NamedTuple):
    """Each component is `centre + factor @ z`. Its z is standard normal, or Student's with `df`."""

    centres: Float[np.ndarray, "components size"]
    factors: Float[np.ndarray, "components size size"]
    shares: Float[np.ndarray, " components"]
    df: float = math.inf

    @classmethod
    def of(cls, frames: Sequence[Frame], log_masses: Sequence[float]) -> "Mixture":
        return cls(
            np.array([x.centre for x in frames]),
            np.array([x.factor for x in frames]),
            softmax(log_masses),
        )

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        zs = random.normal(size=(count, self.centres.shape[1]))
        if self.df < math.inf:
            zs /= np.sqrt(random.chisquare(self.df, (count, 1)) / self.df)
        owners = random.choice(len(self.shares), count, p=self.shares)
        for index, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            zs[owners == index] = centre + zs[owners == index] @ factor.T
        return zs

    def log_density(self, xs: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_parts(xs), axis=-1)

    def log_parts(self, xs: HostOrDevice) -> HostOrDevice:
        """The log of each component's share times its density, along a last axis."""
        xp, size, df = array_module(xs, self[:3]), self.centres.shape[1], self.df
        squares = self._squares(xs)
        scale = xp.log(self.shares) - xp.linalg.slogdet(self.factors)[1]
        if df == math.inf:
            return scale - (squares + size * math.log(math.tau)) / 2
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size * math.log(df * math.pi) / 2
        return scale + float(constant) - (df + size) / 2 * xp.log1p(squares / df)

    def refitted(self, xs: np.ndarray, weights: np.ndarray) -> "Mixture":
        """One step of expectation–maximisation on weighted draws, for Student's components.

        It is that of Cappé, Douc, Guillin, Marin and Robert (2008). Each component keeps its
        old shape with the weight of a few draws, so that none collapses.
        """
        size, effective = xs.shape[1], 1 / (weights**2).sum()
        owned = weights[:, None] * softmax(self.log_parts(xs), axis=-1) * effective
        pulls = owned * (self.df + size) / (self.df + self._squares(xs))
        centres = (pulls.T @ xs + self.centres) / (pulls.sum(0) + 1)[:, None]
        gaps = xs - centres[:, None]
        scatter = (gaps * pulls.T[..., None]).mT @ gaps + size * self.factors @ self.factors.mT
        values, vectors = np.linalg.eigh(scatter / (owned.sum(0) + size)[:, None, None])
        factors = vectors * np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[:, None]
        shares = owned.sum(0) / effective + 0.01
        return Mixture(centres, factors, shares / shares.sum(), self.df)

    def _squares(self, xs: HostOrDevice) -> HostOrDevice:
        xp = array_module(xs, self[:3])
        pairs = zip(self.centres, xp.linalg.inv(self.factors), strict=True)
        return xp.stack(
            [(((xs - centre) @ inverse.T) ** 2).sum(-1) for centre, inverse in pairs], -1
        )
