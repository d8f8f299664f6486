"""PEtab's priors and its noise models, as NumPyro distributions on the linear scale."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from .petab_tables import text_in

# What turns a logarithm of each kind into a natural one.
LOG_FACTORS = {"lin": None, "log": 1.0, "log10": math.log(10)}
_FAMILIES = {"normal": dist.Normal, "laplace": dist.Laplace}


class _OnLogScale(dist.TransformedDistribution):
    """Its density counts on the logarithmic scale in the search for the best point."""

    counts_on_log_scale = True


def prior_of(name: str, row: pd.Series) -> dist.Distribution:
    """It is cut off at the bounds. With no prior given, it is uniform on the parameter's scale."""
    scale, kind = (
        text_in(row, "parameterScale"),
        text_in(row, "objectivePriorType", "parameterScaleUniform"),
    )
    low, high = float(row["lowerBound"]), float(row["upperBound"])
    family = kind.lower().removeprefix("parameterscale").removeprefix("log")
    given = [float(x) for x in text_in(row, "objectivePriorParameters").split(";") if x]
    if (
        scale not in LOG_FACTORS
        or family not in ("uniform", *_FAMILIES)
        or len(given) not in (2, 2 * (family != "uniform"))
    ):
        raise ValueError(
            f"the parameter {name!r} has the scale {scale!r}, and the prior {kind} of {given}."
        )
    is_scaled = kind.startswith("parameterScale")
    factor = LOG_FACTORS[scale] if is_scaled else 1.0 if kind.startswith("log") else None
    given = [x * (factor or 1) for x in given]
    if family == "uniform" and given:
        ends = np.exp(given) if factor else given
        low, high = max(low, ends[0]), min(high, ends[1])
    if not (-np.inf < low < high < np.inf) or (
        factor and low <= 0 and (family == "uniform" or low < 0)
    ):
        raise ValueError(
            f"the parameter {name!r} needs finite bounds that suit its scale, not {low} and {high}."
        )
    if family == "uniform":
        return dist.LogUniform(low, high) if factor else dist.Uniform(low, high)
    low, high = (math.log(max(low, 1e-300)), math.log(high)) if factor else (low, high)
    cut = dist.TruncatedDistribution(_FAMILIES[family](*given), low=low, high=high)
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
        self.simulated, self.spread, self.is_log, self.is_laplace = (
            simulated,
            spread,
            is_log,
            is_laplace,
        )
        super().__init__(jnp.shape(simulated), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        # A gap is filled with zero, which must not reach a logarithm.
        logarithm = jnp.log(jnp.where(self.is_log & (value > 0), value, 1))
        gap = (jnp.where(self.is_log, logarithm, value) - self._centre) / self.spread
        standard = jnp.where(
            self.is_laplace, -abs(gap) - math.log(2), -(gap**2 + math.log(2 * math.pi)) / 2
        )
        return standard - jnp.log(self.spread) - logarithm

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        noise = jnp.where(
            self.is_laplace, jax.random.laplace(key, shape), jax.random.normal(key, shape)
        )
        value = self._centre + self.spread * noise
        return jnp.where(self.is_log, jnp.exp(value), value)

    @property
    def _centre(self) -> Array:
        return jnp.where(
            self.is_log, jnp.log(jnp.where(self.is_log, self.simulated, 1)), self.simulated
        )
