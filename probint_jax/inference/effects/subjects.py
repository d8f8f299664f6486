"""Each group's potential as a function of its own effects, and the search for its lowest point.

No group depends on another's effects, so one column of sensitivities serves the first effect of all
groups, one the second, and so on. The columns of the shared parameters come before those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..likelihoods.choices import SPARE_COLUMNS
from ..likelihoods.information import Accuracy, Cost, gauss_newton, has_gauss_newton, informed
from ..model.priors import Parameters, log_factors
from ..target.batching import for_each_point
from ..target.density import Density
from .structure import Effects

# In prior widths: the least precision that an effect is given, and its longest step.
MIN_PRECISION, LONGEST_STEP = 0.1, 2.0
# A group has settled once its step is this many of its standard deviations.
SETTLED, MAX_STEPS = 2e-3, 60
# Each group descends from no more than this many of its starts.
MAX_DESCENTS = 6


class Groups(NamedTuple):
    """Each group's potential, gradient and matrix at some points, with one row a point.

    A group's `values` are infinite wherever any of its numbers is not finite.

    Attributes:
        values: Minus the log of each group's likelihood times its effects' prior.
        matrices: Fisher's where the data have one, and else the Hessians.
        prior, prior_gradient: Minus the log prior of the shared parameters.
    """

    values: Float[np.ndarray, "points groups"]
    gradients: Float[np.ndarray, "points groups columns"]
    matrices: Float[np.ndarray, "points groups columns columns"]
    log_likelihood: np.ndarray
    prior: np.ndarray
    prior_gradient: Float[np.ndarray, "points columns"]
    work: np.ndarray
    is_stiff: np.ndarray


class Modes(NamedTuple):
    """Each group's best effects, and whether it `is_settled` there. `is_stiff` is for any trial."""

    effects: Float[np.ndarray, "groups effects"]
    is_settled: np.ndarray
    is_stiff: bool


class Subjects:
    """Evaluates each group's potential, and finds its best effects.

    It compiles in the background.
    """

    def __init__(self, density: Density, effects: Effects) -> None:
        self.effects, self.size, dtype = effects, density.size, jnp.result_type(float)
        count, own = len(effects.shared), effects.places.shape[1]
        columns = np.zeros(self.size + 1, np.int32)
        columns[effects.shared], columns[effects.places] = np.arange(count), count + np.arange(own)
        self._layout = (
            columns[:-1],
            columns[:-1] < count,
            effects.owners.astype(np.int32),
            np.zeros(count + own, dtype),
        )
        density = density.with_solver(most_columns=count + own + SPARE_COLUMNS)
        example = (
            np.zeros(self.size, dtype),
            *self._layout,
            np.zeros((), dtype),
            *map(np.asarray, Accuracy()),
        )
        self._program = for_each_point(_expansion, density, *example, width=1)

    def joined(self, shared: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The density's vectors for `shared` parameters and `effects`, one for each leading row."""
        xs = np.zeros((*effects.shape[:-2], self.size + 1))
        xs[..., self.effects.shared], xs[..., self.effects.places] = shared, effects
        return xs[..., :-1]

    def at(self, xs: np.ndarray, accuracy: Accuracy, volume: float = 1.0) -> Groups:
        rest = (
            np.broadcast_to(x, (len(xs), *np.shape(x))) for x in (*self._layout, volume, *accuracy)
        )
        *found, cost = self._program(xs, *rest)
        values, gradients, matrices, likelihood, prior, pull = (x.astype(float) for x in found)
        is_finite = np.isfinite(values + gradients.sum(-1) + matrices.sum((-2, -1)))
        gradients[~is_finite], matrices[~is_finite] = 0, 0
        values = np.where(is_finite, values, np.inf)
        return Groups(values, gradients, matrices, likelihood, prior, pull, *cost)

    def precisions(self, matrices: np.ndarray) -> Float[np.ndarray, "... effects effects"]:
        """The effects' own block of each of the `matrices`, made positive definite."""
        own = slice(len(self.effects.shared), None)
        values, vectors = np.linalg.eigh(matrices[..., own, own])
        return vectors * np.maximum(values, MIN_PRECISION)[..., None, :] @ vectors.mT

    def modes(self, shared: np.ndarray, starts: np.ndarray, accuracy: Accuracy) -> Modes:
        """Finds every group's best effects at once, by Fisher scoring from several `starts`.

        Each group keeps the best of its descents.
        """
        is_stiff = False

        def expanded(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            nonlocal is_stiff
            found = self.at(self.joined(shared, effects), accuracy)
            is_stiff |= bool(found.is_stiff.any())
            gradients = found.gradients[..., len(shared) :]
            return found.values, gradients, self.precisions(found.matrices)

        tried, every = expanded(starts), np.arange(starts.shape[1])
        kept = tried[0].argsort(0)[:MAX_DESCENTS], every
        here = values, gradients, precisions = [x[kept] for x in tried]
        effects, lengths = starts[kept], np.ones(values.shape)
        for count in range(MAX_STEPS + 1):
            steps = -np.linalg.solve(precisions, gradients[..., None])[..., 0]
            distances = np.sqrt(abs((steps * gradients).sum(-1)))
            lengths = np.minimum(lengths, LONGEST_STEP / np.maximum(abs(steps).max(-1), 1e-9))
            # A start that cannot catch up with the group's best is dropped.
            is_moving = (lengths * distances > SETTLED) & (
                values - 10 * distances**2 <= values.min(0)
            )
            if count == MAX_STEPS or not (rows := np.flatnonzero(is_moving.any(1))).size:
                break
            moves = (steps * (lengths * is_moving)[..., None])[rows]
            trial = expanded(effects[rows] + moves)
            # The next length is the one that would have suited this step, by the secant.
            bends = (moves * (trial[1] - gradients[rows])).sum(-1)
            suited = (lengths * distances)[rows] ** 2 / np.maximum(bends, 1e-300)
            is_lower = trial[0] < values[rows]
            lengths[rows] = np.where(
                is_moving[rows],
                np.where(is_lower, np.clip(suited, 0.1, 1.5), lengths[rows] / 4),
                lengths[rows],
            )
            taken, groups = np.nonzero(is_lower)
            effects[rows[taken], groups] += moves[taken, groups]
            for old, new in zip(here, trial, strict=True):
                old[rows[taken], groups] = new[taken, groups]
        best = (values + np.linalg.slogdet(precisions)[1] / 2).argmin(0), every
        return Modes(effects[best], (distances[best] < 0.3) & (values[best] < np.inf), is_stiff)


def group_potentials(density: Density, x: Array, owners: Array) -> Array:
    """Minus the log of each group's likelihood times its effects' prior, without derivatives."""
    model = density.model
    factors = log_factors(density.priors, x * density.widths + density.centres)
    own = jax.ops.segment_sum(factors, owners, (model.groups or 1) + 1)[:-1]
    return -own - model.error.by_group(model, density.unpacked(x).parameters, None)


def _expansion(
    density: Density,
    x: Array,
    columns: Array,
    is_shared: Array,
    owners: Array,
    zeros: Array,
    volume: Array,
    *accuracy: Array,
) -> tuple:
    model, groups = density.model, density.model.groups or 1

    def parameters_at(moves: Array) -> Parameters:
        return density.unpacked(x + moves[columns]).parameters

    def priors_at(moves: Array) -> Array:
        """Minus the log prior of each group's effects, then of the shared parameters."""
        moved = x + moves[columns]
        factors = log_factors(density.priors, moved * density.widths + density.centres)
        own = jax.ops.segment_sum(factors, owners, groups + 1)[:-1]
        shared = sum(density.unpacked(moved)[2:]) - own.sum()
        # Whatever the volume, the effects are integrated in their free coordinates.
        unwanted = density.unpacked(jnp.where(is_shared, moved, 0)).log_volume
        return -jnp.append(own, shared - (1 - volume) * unwanted)

    def potentials(moves: Array) -> tuple:
        likelihoods, measurement, cost = informed(
            model, parameters_at(moves), Accuracy(*accuracy), only_steers=False
        )
        return -likelihoods, measurement, (-likelihoods, cost)

    if has_gauss_newton(model):
        gradients, matrices, (values, cost) = gauss_newton(model, potentials, zeros, is_exact=True)
        data = values, gradients, matrices, cost
    else:
        found = _with_hessian(lambda x: -model.error.by_group(model, parameters_at(x), None), zeros)
        data = *found, Cost(jnp.array(300.0), jnp.array(False))
    priors = _with_hessian(priors_at, zeros)
    totals = (own + prior[:-1] for own, prior in zip(data[:3], priors, strict=True))
    return *totals, -data[0].sum(), priors[0][-1], priors[1][-1], data[3]


def _with_hessian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    def with_gradients(moves: Array) -> tuple[Array, tuple[Array, Array]]:
        gradients, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(moves)
        return gradients, (values, gradients)

    hessians, found = jax.jacfwd(with_gradients, has_aux=True)(at)
    return *found, hessians
