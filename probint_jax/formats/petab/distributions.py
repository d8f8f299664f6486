"""PEtab's priors and its noise models, as NumPyro distributions on the linear scale."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from .tables import text_in

# What turns a logarithm of each kind into a natural one.
LOG_FACTORS = {"lin": None, "log": 1.0, "log10": math.log(10)}
_FAMILIES = {"normal": dist.Normal, "laplace": dist.Laplace}


class _OnLogScale(dist.TransformedDistribution):
    """A prior whose density counts on the logarithmic scale in the search for the best point."""

    counts_on_log_scale = True


def prior_of(name: str, row: pd.Series) -> dist.Distribution:
    """The prior that a `row` of the parameter table gives, cut off at the bounds.

    With no prior given, it is uniform on the parameter's scale.
    """
    return _prior(name, row, "objective", float(row["lowerBound"]), float(row["upperBound"]))


def start_prior_of(name: str, row: pd.Series) -> dist.Distribution | None:
    """The distribution of a search's starts, or None if the `row` gives none.

    It lies within the support of `prior_of`.
    """
    if not any(text_in(row, f"initializationPrior{x}") for x in ("Type", "Parameters")):
        return None
    support = prior_of(name, row).support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return _prior(name, row, "initialization", float(low), float(high))


def _prior(name: str, row: pd.Series, purpose: str, low: float, high: float) -> dist.Distribution:
    scale = text_in(row, "parameterScale")
    kind = text_in(row, f"{purpose}PriorType", "parameterScaleUniform")
    family = kind.lower().removeprefix("parameterscale").removeprefix("log")
    given = [float(x) for x in text_in(row, f"{purpose}PriorParameters").split(";") if x]
    is_known = scale in LOG_FACTORS and family in ("uniform", *_FAMILIES)
    if not is_known or len(given) not in (2, 2 * (family != "uniform")):
        raise ValueError(
            f"the parameter {name!r} has the scale {scale!r}, and the prior {kind} of {given}."
        )
    is_scaled = kind.startswith("parameterScale")
    factor = LOG_FACTORS[scale] if is_scaled else 1.0 if kind.startswith("log") else None
    given = [x * (factor or 1) for x in given]
    if family == "uniform":
        ends = (np.exp(given) if factor else given) if given else (low, high)
        low, high = max(low, ends[0]), min(high, ends[1])
        if not (0 if factor else -np.inf) < low < high < np.inf:
            raise ValueError(
                f"the parameter {name!r} needs finite bounds that suit its scale, not {low} and "
                f"{high}. Or give it a normal or a Laplace prior."
            )
        return dist.LogUniform(low, high) if factor else dist.Uniform(low, high)
    if not (low < high and (high > 0 or not factor)):
        raise ValueError(f"the parameter {name!r} has no room between its bounds {low} and {high}.")
    if factor:
        is_open = low <= 0 and high == np.inf
        low, high = -np.inf if is_open else math.log(max(low, 1e-300)), math.log(high)
    bounds = {name: x for name, x in (("low", low), ("high", high)) if np.isfinite(x)}
    cut = dist.TruncatedDistribution(_FAMILIES[family](*given), **bounds)
    if not factor:
        return cut
    return (_OnLogScale if is_scaled else dist.TransformedDistribution)(
        cut, dist.transforms.ExpTransform(cut.support)
    )


class Measured(dist.Distribution):
    """Normal or Laplace noise around `simulated`, each on the linear or the logarithmic scale."""

    support = dist.constraints.real
    pytree_data_fields = ("simulated", "spread", "is_log", "is_laplace")

    def __init__(
        self, simulated: Array, spread: Array, is_log: np.ndarray, is_laplace: np.ndarray
    ) -> None:
        self.simulated = simulated
        self.spread = spread
        self.is_log = is_log
        self.is_laplace = is_laplace
        super().__init__(jnp.shape(simulated), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        # A gap is filled with zero, which must not reach a logarithm.
        logarithm = jnp.log(jnp.where(self.is_log & (value > 0), value, 1))
        gap = (jnp.where(self.is_log, logarithm, value) - self.loc) / self.spread
        standard = jnp.where(
            self.is_laplace, -abs(gap) - math.log(2), -(gap**2 + math.log(2 * math.pi)) / 2
        )
        return standard - jnp.log(self.spread) - logarithm

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        noise = jnp.where(
            self.is_laplace, jax.random.laplace(key, shape), jax.random.normal(key, shape)
        )
        value = self.loc + self.spread * noise
        return jnp.where(self.is_log, jnp.exp(value), value)

    def cdf(self, value: Array) -> Array:
        gap = (jnp.where(self.is_log, jnp.log(value), value) - self.loc) / self.spread
        return jnp.where(self.is_laplace, dist.Laplace().cdf(gap), dist.Normal().cdf(gap))

    @property
    def mean(self) -> Array:
        """The simulated value, which on the logarithmic scale is the median."""
        return self.simulated

    @property
    def scale(self) -> Array:
        return self.spread

    @property
    def loc(self) -> Array:
        return jnp.where(
            self.is_log, jnp.log(jnp.where(self.is_log, self.simulated, 1)), self.simulated
        )
