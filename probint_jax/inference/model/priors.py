"""The priors, in coordinates that have no constraints."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    HalfNormal,
    Independent,
    LogNormal,
    LogUniform,
    MaskedDistribution,
    Normal,
    Uniform,
    biject_to,
    constraints,
)

from ...backend.cache.programs import QUICK_TO_COMPILE, Packed
from ...backend.normals import jax_key
from ...checks import array_module
from .supports import validating

Parameters: TypeAlias = dict[str, Array]

DRAWN_AT_ONCE = 256
_STACKED = (HalfNormal, LogNormal, LogUniform, Normal, Uniform)


def free_shape(prior: Distribution) -> tuple[int, ...]:
    """The shape of a parameter once its constraints are removed."""
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def example_parameters(priors: Mapping[str, Distribution]) -> Parameters:
    """Values that the priors allow, for tracing."""
    return {k: biject_to(x.support)(jnp.full(free_shape(x), 0.3)) for k, x in priors.items()}


class _ByName(eqx.Module):
    """A distribution whose leaves are in one order in every process, as NumPyro's own are not.

    A second process can then use the compiled programs of the first.
    """

    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple[tuple[str, object], ...] = eqx.field(static=True)
    parts: dict[str, PyTree]

    @classmethod
    def of(cls, prior: Distribution) -> "_ByName | Distribution":
        if type(prior).tree_flatten is not Distribution.tree_flatten:
            return prior
        parts, settings = prior.tree_flatten()
        parts = _mapped(cls.of, Distribution, parts)
        named = sorted(dict(zip(prior.gather_pytree_aux_fields(), settings, strict=True)).items())
        return cls(
            type(prior),
            tuple(named),
            dict(zip(prior.gather_pytree_data_fields(), parts, strict=True)),
        )

    def restored(self) -> Distribution:
        settings, parts = dict(self.settings), _mapped(_ByName.restored, _ByName, self.parts)
        return self.kind.tree_unflatten(
            tuple(settings[x] for x in self.kind.gather_pytree_aux_fields()),
            tuple(parts[x] for x in self.kind.gather_pytree_data_fields()),
        )


def _mapped(function: Callable[..., PyTree], kind: type, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: function(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


class Priors(eqx.Module):
    """The parameters' priors, with those that differ in their numbers alone stacked.

    Hundreds of separate ones would compile slowly.

    Attributes:
        places: For each of the `stacks`, the positions of its priors among the `names`.
        shapes: Each prior's `free_shape`.
    """

    _stacks: tuple[_ByName | Distribution, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, priors: Mapping[str, Distribution]) -> "Priors":
        every = list(priors.values())
        places = tuple(map(tuple, _alike(every)))
        stacks = tuple(_stacked([every[i] for i in own]) for own in places)
        return cls(
            tuple(map(_ByName.of, stacks)), tuple(priors), places, tuple(map(free_shape, every))
        )

    @property
    def stacks(self) -> list[Distribution]:
        return _mapped(_ByName.restored, _ByName, list(self._stacks))

    def by_name(self) -> dict[str, Distribution]:
        found = {
            place: stack if len(own) == 1 else jax.tree.map(operator.itemgetter(row), stack)
            for stack, own in zip(self.stacks, self.places, strict=True)
            for row, place in enumerate(own)
        }
        return {name: found[place] for place, name in enumerate(self.names)}

    def for_each(
        self,
        function: Callable[[Distribution, Array], PyTree],
        rows_of: Callable[[np.ndarray], Array],
    ) -> Iterator[tuple[tuple[int, ...], PyTree]]:
        """For each stack, its places and `function(prior, row)` for each of `rows_of` them."""
        for stack, own in zip(self.stacks, self.places, strict=True):
            rows = rows_of(np.array(own))
            if len(own) == 1:
                yield own, jax.tree.map(lambda x: x[None], function(stack, rows[0]))
            else:
                yield own, jax.vmap(function)(stack, rows)


def _stacked(priors: Sequence[Distribution]) -> Distribution:
    if len(priors) == 1:
        return priors[0]
    leaves = zip(*map(jax.tree.leaves, priors), strict=True)
    arrays = [array_module(x).stack(x) for x in leaves]
    return jax.tree.unflatten(jax.tree.structure(priors[0]), arrays)


def _all_free_draws(priors: Priors, key: Array) -> Float[Array, "count size"]:
    keys = jax.random.split(key, len(priors.names))
    draw = functools.partial(_free_draws, DRAWN_AT_ONCE)
    ends, columns, blocks = np.cumsum(list(map(math.prod, priors.shapes))), [], []
    for places, draws in priors.for_each(draw, lambda places: keys[places]):
        columns += [x for place in places for x in range(ends[place] - draws.shape[2], ends[place])]
        blocks.append(draws.swapaxes(0, 1).reshape(DRAWN_AT_ONCE, -1))
    return jnp.concatenate(blocks, axis=1)[:, np.argsort(columns)]


def _free_draws(count: int, prior: Distribution, key: Array) -> Array:
    if not can_be_drawn(prior):
        return _rough_draws(prior, key, count).reshape(count, -1)
    return biject_to(prior.support).inv(prior.sample(key, (count,))).reshape(count, -1)


def _alike(priors: Sequence[Distribution]) -> list[list[int]]:
    """The positions of priors that differ in their numbers alone."""
    groups: dict[str, list[int]] = {}
    for place, prior in enumerate(priors):
        leaves = jax.tree.leaves(prior)
        is_plain = type(prior) in _STACKED
        groups.setdefault(
            str((type(prior), prior.shape(), *map(np.shape, leaves)) if is_plain else place), []
        ).append(place)
    return list(groups.values())


def _rough_draws(prior: Distribution, key: Array, count: int) -> Array:
    """Stand-in draws, in the free coordinates, for a prior that cannot be sampled.

    A truncated prior draws from its base, and the other draws spread around 0.
    """
    around_zero = jax.random.uniform(key, (count, *free_shape(prior)), minval=-2, maxval=2)
    base = getattr(prior, "base_dist", None)
    if base is None or not (hasattr(prior, "low") or hasattr(prior, "high")):
        return around_zero
    free = biject_to(prior.support).inv(base.expand(prior.batch_shape).sample(key, (count,)))
    middle = jnp.nan_to_num(jnp.nanmedian(free, axis=0, keepdims=True))
    return jnp.where(jnp.isfinite(free), free, middle + around_zero)


def typical_draws(priors: Priors) -> np.ndarray:
    """A fixed set of draws from the priors, in the free coordinates."""
    return free_draws(priors, np.zeros(2, np.uint32))


def free_draws(priors: Priors, key_words: np.ndarray) -> np.ndarray:
    """`DRAWN_AT_ONCE` draws of all the parameters from their priors, in the free coordinates."""
    with jax.core.eval_context():
        return np.asarray(_compiled_draws(Packed.of(priors), key_words), float)


@functools.partial(jax.jit, compiler_options=QUICK_TO_COMPILE)
def _compiled_draws(priors: Packed, key_words: Array) -> Array:
    return _all_free_draws(priors.tree, jax_key(key_words))


def redrawn(
    priors: Mapping[str, Distribution],
    others: Mapping[str, Distribution],
    free: np.ndarray,
    key: Array,
) -> np.ndarray:
    """The `free` draws, with those of some parameters from `others` wherever the priors allow."""
    sizes = [math.prod(free_shape(x)) for x in priors.values()]
    columns = dict(zip(priors, np.split(free, np.cumsum(sizes)[:-1], axis=1), strict=True))
    for (name, other), own in zip(others.items(), jax.random.split(key, len(others)), strict=True):
        prior = priors[name]
        values = (other if other.shape() else other.expand(prior.shape())).sample(own, (len(free),))
        found = np.asarray(biject_to(prior.support).inv(values)).reshape(len(free), -1)
        columns[name] = np.where(np.isfinite(found), found, columns[name])
    return np.concatenate(list(columns.values()), axis=1)


def centres_and_widths(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the width of each column of `draws`, from its quartiles.

    Every prior has quartiles. Measured in these widths, no result depends on units.
    """
    low, middle, high = np.nan_to_num(np.quantile(np.nan_to_num(draws), [0.25, 0.5, 0.75], axis=0))
    return middle, np.where((high > low) & (high - low < 1e300), (high - low) / 1.349, 1)


class Constrained(NamedTuple):
    """The parameters at a point of the free coordinates, with their log prior density.

    The log prior density of the free coordinates is `log_prior + log_volume`.
    """

    parameters: Parameters
    log_prior: Array
    log_volume: Array


def constrained(priors: Priors, free: Array) -> Constrained:
    """Maps the `free` coordinates to the parameters, with their log prior and log Jacobian."""
    sizes, parameters = np.array(list(map(math.prod, priors.shapes))), dict[str, Array]()
    starts = np.cumsum(sizes) - sizes

    def rows_of(places: np.ndarray) -> Array:
        return jnp.asarray(free)[starts[places][:, None] + np.arange(sizes[places[0]])]

    log_prior = log_volume = jnp.zeros((), free.dtype)
    for places, (values, densities, volumes) in priors.for_each(_constrained, rows_of):
        parameters.update(zip((priors.names[i] for i in places), jnp.unstack(values), strict=True))
        log_prior, log_volume = log_prior + densities.sum(), log_volume + volumes.sum()
    return Constrained(parameters, log_prior, log_volume)


def _constrained(prior: Distribution, free: Array) -> tuple[Array, Array, Array]:
    transform, free = biject_to(prior.support), free.reshape(free_shape(prior))
    value = transform(free)
    # A log-uniform prior is flat on its own scale, so its slope must not move the best point.
    core = prior
    while isinstance(core, ExpandedDistribution | Independent | MaskedDistribution):
        core = core.base_dist
    is_flat = type(core) is LogUniform or hasattr(core, "counts_on_log_scale")
    shift = jnp.log(value).sum() if is_flat else 0
    volume = jnp.sum(transform.log_abs_det_jacobian(free, value))
    return value, _checked(prior).log_prob(value).sum() + shift, volume - shift


def _checked(prior: Distribution) -> Distribution:
    """The prior, with no density where it has none within its stated support.

    Between stated bounds there is no need, and rounding could put a value just outside them.
    """
    support = getattr(prior.support, "base_constraint", prior.support)
    return prior if isinstance(support, constraints.interval) else validating(prior)


def factors_of(prior: Distribution) -> Distribution:
    """The same prior, with one batch entry for each of its independent parts."""
    core = prior
    while isinstance(core, ExpandedDistribution | Independent):
        core = core.base_dist
    return core.expand(prior.shape()[: len(prior.shape()) - core.event_dim])


def log_factors(priors: Priors, free: Array) -> Float[Array, " factors"]:
    """The log density, in the free coordinates, of each independent part of the array priors."""
    ends, found = np.cumsum(list(map(math.prod, priors.shapes))), []
    for prior, own in zip(priors.by_name().values(), jnp.split(free, ends), strict=False):
        if prior.shape():
            factors, own = factors_of(prior), own.reshape(free_shape(prior))
            value = (transform := biject_to(factors.support))(own)
            found.append(
                _checked(factors).log_prob(value) + transform.log_abs_det_jacobian(own, value)
            )
    return jnp.concatenate(list(map(jnp.ravel, found)))


def unconstrained(
    priors: Mapping[str, Distribution], values: Mapping[str, ArrayLike]
) -> np.ndarray:
    """The free coordinates of a user's `start`. They are NaN for the parameters that it omits."""
    if not isinstance(values, Mapping) or not values.keys() <= priors.keys():
        raise ValueError(f"`start` must be a dict of values for {list(priors)}, but is {values!r}.")
    parts = []
    for name, prior in priors.items():
        free = np.full(free_shape(prior), np.nan)
        if name in values:
            value = jnp.broadcast_to(jnp.asarray(values[name], float), prior.shape())
            free = np.asarray(biject_to(prior.support).inv(value), float)
            if not np.all(prior.support.check(value)) or np.isnan(free).any():
                raise ValueError(f"`start` has {name} = {values[name]}, which its prior rules out.")
        # A value on a bound moves just inside it.
        parts.append(np.nan_to_num(free, nan=np.nan, posinf=15, neginf=-40).ravel())
    return np.concatenate(parts)


def can_be_drawn(prior: Distribution) -> bool:
    """Whether NumPyro can sample a prior: not if it is improper, or NumPyro cannot invert it."""
    try:
        jax.eval_shape(lambda: prior.sample(jax.random.key(0)))
    except (NotImplementedError, ImportError):
        return False
    return True
