"""What is said of a parameter beside its numbers: its scale, a bound, or its shrinkage."""

import contextlib
import math
from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from ..effects.structure import Effects
from ..model.priors import factors_of
from ..optimiser.box import Box
from ..samplers.diagnostics import scalar_draws
from ..target.target import Target

# By column, and then by a parameter's name in the summary.
Notes = dict[str, dict[str, str | float]]
# A parameter is at a bound if moving it there costs less log density than the first. A sampler's
# mode lies clear of the bounds, so for it that is the second.
AT_BOUND = 0.01, 2.0


def entry_names(priors: Mapping[str, dist.Distribution]) -> dict[str, list[str]]:
    """The names of each parameter's entries, as the summary has them."""
    return {k: list(scalar_draws({k: np.zeros((1, 1, *x.shape()))})) for k, x in priors.items()}


def scales(priors: Mapping[str, dist.Distribution]) -> dict[str, str | float]:
    """ "log" for each entry whose prior is set on the logarithmic scale."""

    def is_logarithmic(prior: dist.Distribution) -> bool:
        while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
            prior = prior.base_dist
        return isinstance(getattr(prior, "transforms", [None])[-1], dist.transforms.ExpTransform)

    return {
        x: "log" for k, own in entry_names(priors).items() if is_logarithmic(priors[k]) for x in own
    }


def free_names(target: Target) -> list[str]:
    """The name of each of the target's coordinates, or "" if it is no one parameter's."""
    density = target.whole
    found = [
        name if len(own) == math.prod(shape) and not _is_joint(prior) else ""
        for prior, own, shape in zip(
            density.priors.by_name().values(),
            entry_names(density.priors.by_name()).values(),
            density.priors.shapes,
            strict=True,
        )
        for name in (own + [""] * math.prod(shape))[: math.prod(shape)]
    ]
    return target.searched(np.array(found + [""] * density.model.error.latent_size)).tolist()


def _is_joint(prior: dist.Distribution) -> bool:
    """Whether the prior's constraint ties its entries together, as a simplex's does."""
    support = prior.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return support.event_dim > 0


def bounds(target: Target, mode: np.ndarray, volume: float) -> dict[str, str | float]:
    """ "lower" or "upper" for each entry that the data do not keep from that bound of its prior."""
    box, names = Box.of(target.density, target.dtype), free_names(target)
    z, (low, high) = box.z(mode), box.limits(1e-7)
    is_low = z - low < high - z if box.places.size else z
    moved = [
        box.x(np.where(np.arange(len(z)) == i, np.where(is_low, low, high), z)) for i in box.places
    ]
    potentials = target.evaluate(np.array([mode, *moved]), 0.0).potential if moved else np.zeros(1)
    are_near = potentials[1:] < potentials[0] + AT_BOUND[bool(volume)]
    return {names[i]: "lower" if is_low[i] else "upper" for i in box.places[are_near] if names[i]}


def shrinkage(
    target: Target, effects: Effects, mode: Mapping[str, np.ndarray]
) -> dict[str, str | float]:
    """For each effect, 1 less the sd of its kind's best values over the groups, in prior sds."""
    priors, found = target.whole.priors.by_name(), dict[str, str | float]()
    ends = np.cumsum(list(map(math.prod, target.whole.priors.shapes)))
    for (name, entries), end in zip(entry_names(priors).items(), ends, strict=True):
        places, prior = effects.places - (end - len(entries)), factors_of(priors[name])
        rows = [
            row[(row >= 0) & (row < len(entries)) & (own >= 0)]
            for row, own in zip(places, effects.places, strict=True)
        ]
        with contextlib.suppress(NotImplementedError), jax.ensure_compile_time_eval():
            for kind in range(0 if _is_joint(prior) else max(map(len, rows))):
                own = [row[kind] for row in rows if len(row) > kind]
                scores = np.ravel((mode[name] - np.asarray(prior.mean)) / np.sqrt(prior.variance))[
                    own
                ]
                found |= {entries[i]: float(1 - scores.std(ddof=len(own) > 1)) for i in own}
    return found
