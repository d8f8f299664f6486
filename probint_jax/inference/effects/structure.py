"""Finds the random effects: the entries of array parameters that reach one group's data alone.

They are read from the jaxprs of the user's functions. Whatever those do not prove to be one group's
own counts as shared, which is always valid.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpyro.distributions import Distribution

from ...algebra.sparsity import dependence_of
from ...checks import is_traced, warn
from ...model.members import fill_rows, split_rows
from ..likelihoods.model import Model
from ..model.inverse import problem_at
from ..model.priors import Parameters, factors_of, free_shape
from ..target.density import Density

# An array looks like effects if it has an axis for this many groups or more, or if it has twice as
# many entries, which each reach a small share of the groups.
FEWEST_GROUPS, SMALL_SHARE = 4, 0.25


class Effects(NamedTuple):
    """The positions of the random effects among the free coordinates.

    Attributes:
        places: Each group's own. A row that is shorter than the others ends in -1.
        shared: All the others.
        owners: For each factor of the array priors, its group, or else the number of groups.
    """

    places: Int[np.ndarray, "groups effects"]
    shared: Int[np.ndarray, " shared"]
    owners: Int[np.ndarray, " factors"]

    @property
    def entries(self) -> np.ndarray:
        return self.places[self.places >= 0]


def typical(density: Density) -> np.ndarray:
    """The priors' centres. They come from draws, so one that is about zero is taken as zero."""
    zero = -np.asarray(density.centres) / np.asarray(density.widths)
    return np.where(abs(zero) < 0.4, zero, 0)


def find_effects(model: Model, priors: Mapping[str, Distribution], warns: bool) -> Effects | None:
    """Finds each group's random effects, or gives None if there are none or nothing is shared.

    With `warns`, it warns of parameters that look like effects but are not one group's own.
    """
    groups = model.groups or 1
    shapes = {k: factors_of(x).batch_shape for k, x in priors.items() if x.shape()}
    if groups == 1 or not shapes:
        return None
    reach = _groups_reached(model, priors)
    owners = np.array(
        [x[0] if len(x) == 1 and not model.error.latent_size else groups for x in reach]
    )
    ends = np.cumsum([math.prod(x) for x in shapes.values()])
    factors = dict(zip(shapes, np.split(np.arange(len(owners)), ends[:-1]), strict=True))
    for name, own in factors.items() if warns else ():
        left = [reach[i] for i in own if owners[i] == groups]
        _report_if_effects(model, name, priors[name].shape(), left)
    of_entries = np.concatenate(
        [
            np.repeat(x := owners[factors[k]] if k in factors else [groups], _size(prior) // len(x))
            for k, prior in priors.items()
        ]
    )
    counts = np.bincount(of_entries, minlength=groups + 1)
    order = np.argsort(of_entries, stable=True)
    if counts[groups] in (0, len(order)):
        return None
    places = np.full((groups, counts[:groups].max()), -1)
    places[np.arange(places.shape[1]) < counts[:groups, None]] = order[: -counts[groups]]
    return Effects(places, order[-counts[groups] :], owners)


def _size(prior: Distribution) -> int:
    return math.prod(free_shape(prior))


def _groups_reached(model: Model, priors: Mapping[str, Distribution]) -> list[Sequence[int]]:
    """For each factor of the array priors, the groups whose likelihood may depend on it."""
    groups, arrays = model.groups or 1, {k: factors_of(x) for k, x in priors.items() if x.shape()}
    ends = np.cumsum([math.prod(x.batch_shape) for x in arrays.values()])
    count, every = int(ends[-1]), range(groups)

    def trace(inputs: Array) -> Array:
        parameters = dict.fromkeys(priors, inputs[-1])
        for (name, prior), own in zip(arrays.items(), jnp.split(inputs, ends), strict=False):
            own = own.reshape(prior.batch_shape + (1,) * prior.event_dim)
            parameters[name] = jnp.broadcast_to(own, prior.shape())
        return _sums(model, parameters, inputs[count:-1], inputs[-1])

    pattern = dependence_of(trace, jnp.ones(count + groups + 1))
    if pattern is None:
        return [every] * count
    reached = defaultdict[int, list[int]](list)
    for group, sources in enumerate(pattern[:-1]):
        for source in sources:
            reached[source].append(group)
    if any(reached[count + group] not in ([], [group]) for group in every):
        return [every] * count
    return [every if i in pattern[-1] else reached[i] for i in range(count)]


def _sums(model: Model, parameters: Parameters, states: Array, unknown: Array) -> Array:
    """Sums whose dependence on the parameters shows which groups each of them reaches.

    There is one for each group, of all that is its own, and then one of all that the solves share.
    `states` has one number to stand for each group's path, and `unknown` stands for any other.
    """
    problem, rows = split_rows(problem_at(model.problem, parameters, model.groups))
    stand_ins = [jnp.full(x.shape[1:], unknown).astype(x.dtype) for x in map(jnp.asarray, rows)]
    structure, calls = model.calls(fill_rows(problem, stand_ins), unknown)
    paths = jnp.broadcast_to(states[:, None, None], (*model.values.shape[:-1], structure.size))
    measurement = model.measurement(structure.unflatten(paths.astype(structure.dtype)), parameters)
    terms = measurement.log_densities(jnp.ones(model.values.shape))
    own = sum(x.reshape(len(states), -1).sum(1) for x in (terms, *rows) if is_traced(x))
    shared = sum(x.sum() for x in jax.tree.leaves((problem, calls)) if is_traced(x))
    return jnp.append(own, shared)


def _report_if_effects(
    model: Model, name: str, shape: tuple[int, ...], left: Sequence[Sequence[int]]
) -> None:
    """Warns if a parameter looks like random effects but cannot be integrated out.

    `left` are the groups that each of the parameter's shared factors reaches.
    """
    groups = model.groups or 1
    is_by_group = groups >= FEWEST_GROUPS and groups in shape and any(left)
    is_by_cluster = sum(0 < len(x) <= SMALL_SHARE * groups for x in left) >= 2 * FEWEST_GROUPS
    if not (is_by_group or is_by_cluster):
        return
    cause = (
        'the solver\'s noise is "latent". Use the default noise, or `NUTS`'
        if model.error.latent_size
        else "an entry may reach more than one group, through the model or through its prior. Give "
        "each group its own entries, pass them to the solve in `PerMember`, or use `NUTS`"
    )
    warn(
        f"`Laplace` cannot integrate {name!r} out, so its estimates of spreads and of the residual "
        f"error may be far off. The cause is that {cause}."
    )
