"""The distribution of some columns of the data: its density under gaps, masks and censoring."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from ...backend import gate_derivatives
from ...checks import is_traced
from .counts import with_resolved_means
from .fisher import BY_MEAN, LOCATION_SCALE, FisherTerms, of_location_scale, of_moments
from .supports import validating

_CENSORED = {dist.LeftCensoredDistribution: 1, dist.RightCensoredDistribution: -1}


class NormalForm(NamedTuple):
    """The data's distribution as independent normal residuals, after any transform.

    Each value's log density is that of N(0, scale²) at `residual`, plus `log_slope`.
    """

    residual: Float[Array, "times columns"]
    scale: Float[Array, "times columns"]
    log_slope: Float[Array, "times columns"]


class Endpoint(eqx.Module):
    """A distribution without NumPyro's wrappers. Its methods take and give tables of its columns.

    Attributes:
        mask: Which values count, or None for all.
        censored, limits: As in `Observations`, or None if there are none.
        is_flat: Whether the distribution has no axis for its one column.
    """

    distribution: dist.Distribution
    mask: Array | None
    censored: Array | None
    limits: Array | None
    is_flat: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        given: dist.Distribution,
        shape: tuple[int, ...],
        censored: Array | None = None,
        limits: Array | None = None,
    ) -> "Endpoint":
        is_flat, mask = len(given.shape()) < len(shape), None
        censored, limits = (
            x[..., 0] if is_flat and x is not None else x for x in (censored, limits)
        )
        while True:
            if isinstance(given, dist.MaskedDistribution):
                own = jnp.expand_dims(jnp.asarray(given._mask), range(-given.event_dim, 0))
                mask = own if mask is None else mask & own
            elif type(given) in _CENSORED and not given.is_discrete:
                signs = given.censored * np.int8(_CENSORED[type(given)])
                censored = signs if censored is None else jnp.where(signs, signs, censored)
            elif not isinstance(given, dist.Independent | dist.ExpandedDistribution):
                break
            given = given.base_dist
        return cls(with_resolved_means(given, len(shape) - 2), mask, censored, limits, is_flat)

    @property
    def has_exact_fisher(self) -> bool:
        if type(self._base()) in LOCATION_SCALE:
            return True
        return self.censored is None and type(self.distribution) in BY_MEAN

    def counted(self, values: Array) -> Array:
        """Which of the `values` are neither missing nor masked."""
        return self._filled(values)[0].reshape(values.shape)

    def log_densities(self, values: Array) -> Array:
        """The log density or log probability of each value, and 0 for those that do not count.

        A joint distribution of each row gives one column.
        """
        present, x = self._filled(values)
        if self.censored is None:
            terms = self._gated(present).distribution.log_prob(x)
        else:
            is_tail = present & (self.censored != 0)
            exact = self._gated(present & ~is_tail).distribution.log_prob(x)
            # A prediction of exactly zero is surely below any limit, and has no derivative.
            is_open = is_tail & (lax.stop_gradient(self._log_tails(x)) != 0)
            terms = jnp.where(
                is_tail, jnp.where(is_open, self._gated(is_open)._log_tails(x), 0), exact
            )
        terms = jnp.where(present.all(-1) if self.distribution.event_dim else present, terms, 0)
        return terms.reshape(*values.shape[:-1], -1)

    def normal_form(self, values: Array) -> NormalForm | None:
        """The `values` as residuals of normals, or None if they are otherwise or are censored."""
        base = self._base()
        if type(base) is not dist.Normal or self.mask is not None or self.censored is not None:
            return None
        x, log_slope = self._untransformed(self._filled(values)[1])
        parts = jnp.broadcast_arrays(x - base.loc, base.scale, log_slope)
        return NormalForm(*(part.reshape(values.shape) for part in parts))

    def statistics(self, values: Array) -> FisherTerms | None:
        """What gives the Fisher matrix, or None if nothing is known of it."""
        (present, x), base = self._filled(values), self._base()
        if type(base) in LOCATION_SCALE:
            residual = self._untransformed(x)[0] - base.loc
            found = of_location_scale(base, residual)
            if self.censored is not None:  # It has the curvature of its own tail.
                zero = jnp.zeros(x.shape)
                gradient = jax.grad(lambda shift: self._log_tails(x, shift).sum())
                curvature = -jax.jvp(gradient, (zero,), (zero + 1,))[1]
                tails = FisherTerms(
                    jnp.stack([residual / base.scale, zero]), jnp.stack([curvature, zero])
                )
                found = jax.tree.map(lambda a, b: jnp.where(self.censored != 0, a, b), tails, found)
        elif (found := of_moments(self.distribution, x.shape)) is None:  # type: ignore[assignment]
            return None
        counts = (present & jnp.isfinite(found.values + found.weights).all(0))[None] & (
            found.weights > 0
        )
        return jax.tree.map(
            lambda part: jnp.where(counts, part, 0).reshape(2, *values.shape), found
        )

    def fitted(self, values: Array) -> tuple[Array, Array]:
        """The prediction of each value, and its weighted residual.

        Under a transformed location and scale they are the median and the standardised value.
        """
        (_, x), own, base = self._filled(values), self.distribution, self._base()
        if type(base) in LOCATION_SCALE:
            centre, residual = base.loc, (self._untransformed(x)[0] - base.loc) / base.scale
            for transform in reversed(self._transforms()):
                centre = transform(centre)
        elif own.is_discrete or type(own).cdf is dist.Distribution.cdf:
            centre, residual = own.mean, (x - own.mean) / jnp.sqrt(own.variance)
        else:
            centre, residual = own.mean, special.ndtri(own.cdf(x))
        residual = residual if self.censored is None else jnp.where(self.censored, np.nan, residual)
        return jnp.broadcast_to(centre, x.shape).reshape(values.shape), residual.reshape(
            values.shape
        )

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        batch = shape[:-1] if self.is_flat or self.distribution.event_dim else shape
        return self.distribution.expand(batch).sample(key).reshape(shape)

    def _filled(self, values: Array) -> tuple[Array, Array]:
        """Which values count, and all of them with harmless ones in place of the others."""
        values = values[..., 0] if self.is_flat else values
        support = self.distribution.support
        harmless = 0 if constraints.is_dependent(support) else support.feasible_like(values)
        present = ~jnp.isnan(values) if self.mask is None else ~jnp.isnan(values) & self.mask
        return present, jnp.where(present, values, harmless)

    def _gated(self, is_used: Array) -> "Endpoint":
        def gated(part: Array) -> Array:
            fits = is_traced(part) and part.shape == is_used.shape
            return gate_derivatives(is_used, part) if fits else part

        return eqx.tree_at(
            lambda x: x.distribution, self, validating(jax.tree.map(gated, self.distribution))
        )

    def _transforms(self) -> list[dist.transforms.Transform]:
        return _unwound(self.distribution)[1]

    def _base(self) -> dist.Distribution:
        return _unwound(self.distribution)[0]

    def _untransformed(self, x: Array) -> tuple[Array, Array]:
        """`x` on the scale of the base distribution, and the log of that map's derivative."""
        log_slope = jnp.zeros_like(x)
        for transform in self._transforms():
            x, after = transform.inv(x), x
            log_slope -= transform.log_abs_det_jacobian(x, after)
        return x, log_slope

    def _log_tails(self, x: Array, shift: Array | None = None) -> Array:
        """The log probability of each censored interval, moved by `shift` of the base's scales."""
        assert self.censored is not None
        base = self._base()
        side = jnp.where(self.censored < 0, -1, 1) * math.prod(x.sign for x in self._transforms())

        def log_tail(end: Array) -> Array:
            end = self._untransformed(end)[0] + (0 if shift is None else shift * base.scale)
            if type(base) is dist.Normal:
                return special.log_ndtr(side * (end - base.loc) / base.scale)
            if base.is_discrete:
                end = jnp.where(side > 0, jnp.ceil(end) - 1, jnp.floor(end))
            below = base.cdf(end)
            return jnp.log(
                jnp.maximum(jnp.where(side > 0, below, 1 - below), np.finfo(x.dtype).tiny)
            )

        whole = log_tail(x)
        if self.limits is None:
            return whole
        # A limit that the distribution cannot pass, as 0 is for a log-normal, cuts nothing off.
        cuts = jnp.isfinite(self._untransformed(jnp.asarray(self.limits))[0])
        beyond = jnp.where(cuts, log_tail(jnp.where(cuts, self.limits, x)) - whole, -1)
        return whole + jnp.where(cuts, jnp.log(-jnp.expm1(beyond)), 0)


def _unwound(given: dist.Distribution) -> tuple[dist.Distribution, list[dist.transforms.Transform]]:
    """The distribution under any one-to-one transforms of single values, and those, last first."""
    found: list[dist.transforms.Transform] = []
    while isinstance(given, dist.TransformedDistribution) and not any(
        x.domain.event_dim or isinstance(x, dist.transforms.AbsTransform) for x in given.transforms
    ):
        found, given = found + given.transforms[::-1], given.base_dist
        while isinstance(given, dist.ExpandedDistribution):
            given = given.base_dist
    return given, found
