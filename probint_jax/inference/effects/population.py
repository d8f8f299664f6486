"""The posterior of the shared parameters, with each group's effects integrated out.

This is first-order conditional estimation (FOCE) with interaction. Each group's integral is found
by Laplace's method around its own best effects, with Fisher's matrix for the curvature.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import Normal

from ...checks import warn
from ..likelihoods.information import EXACT, Accuracy
from ..model.priors import Priors, free_shape
from ..target.batching import for_each_point
from ..target.density import Density
from ..target.evaluation import CALL_WORK, Evaluation
from ..target.randomness import generator
from ..target.target import Frame, Target
from .structure import Effects, typical
from .subjects import MIN_PRECISION, Groups, Subjects, group_potentials

# A group may have several modes. So at every so many evaluations, and after a jump of a prior's
# width, it tries other starts too: as many as these solves allow, within these limits.
SCATTER_EVERY, SCATTER_SOLVES, SCATTERED = 16, 2**14, (6, 256)
# A draw of a group's effects is ruled out if its log weight is this far below the usual one. It is
# then drawn again, this many times at most, and each time nearer to the centre.
RULED_OUT, REDRAWS = 6.0, 5
# The search for the effects, and the differences, spare the second solve that measures the solver's
# error, until that is seen to move an effect by this many of its standard deviations.
FELT = 0.1


class Conditional(NamedTuple):
    """The effects' normal distribution at the point `shared`, and how it moves with that.

    Attributes:
        potential: The shared parameters' own.
        means: They are measured from the effects' origin.
        slopes, widenings: The derivatives of the means, and of the logs of the standard deviations.
    """

    shared: np.ndarray
    potential: float
    means: Float[np.ndarray, "groups effects"]
    covariances: Float[np.ndarray, "groups effects effects"]
    slopes: Float[np.ndarray, "groups effects shared"]
    widenings: Float[np.ndarray, "groups effects shared"]
    is_settled: np.ndarray

    def at(self, shared: np.ndarray, deviations: np.ndarray | float = 0.0) -> np.ndarray:
        """The effects at other points, at these `deviations` from their means.

        An effect that the data pin down shrinks as the spread that multiplies it grows. So it is
        the mean in standard deviations that is taken as linear.
        """
        moves = shared - self.shared
        shifts, logs = (np.tensordot(moves, x, (-1, -1)) for x in (self.slopes, self.widenings))
        variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        logs = np.minimum(logs, np.maximum(-np.log(variances) / 2, 0))
        return np.exp(logs) * (self.means * (1 - logs) + shifts + deviations)


class Marginal:
    """An `Evaluator` of the shared parameters. A rough call leaves all effects at their origin.

    The other calls start from the effects at the latest and the lowest point, so they must come in
    turn. The user's `starts`, which are vectors of the density, are tried now and then.
    """

    width = depth = 1

    def __init__(self, density: Density, effects: Effects, starts: Sequence[np.ndarray]) -> None:
        self.subjects = Subjects(density, effects)
        self.lanes = len(effects.places) * (len(effects.shared) + effects.places.shape[1])
        self.origin = np.append(typical(density), 0)[effects.places]
        # The log of the integrals' constant factors. An unused place has the least precision.
        sizes = np.append(np.asarray(density.widths) * math.tau**0.5, MIN_PRECISION**0.5)
        self._log_size = np.log(sizes[effects.places]).sum()
        self._given = [np.append(x, 0)[effects.places] - self.origin for x in starts]
        self._known: list[Conditional] = []
        self._evaluations, self._feels_error = 0, density.model.solver.noise is None
        self._step = 3e-3 if jnp.result_type(float) == np.float64 else 5e-2

    def __call__(
        self, xs: np.ndarray, volume: float = 1.0, accuracy: Accuracy = EXACT
    ) -> Evaluation:
        rows = (
            self._pooled(x, accuracy, volume)
            if accuracy.is_rough
            else self.at(x, accuracy, volume)[0]
            for x in xs
        )
        found = Evaluation(*map(np.array, zip(*rows, strict=True)))
        return found._replace(work=CALL_WORK + self.lanes * found.work)

    def at(
        self, shared: np.ndarray, accuracy: Accuracy = EXACT, volume: float = 1.0
    ) -> tuple[Evaluation, Conditional]:
        """The marginal potential's expansion at `shared`, and the effects' distribution there."""
        subjects, count = self.subjects, len(shared)
        inner = accuracy._replace(is_plain=np.bool_(not self._feels_error))
        modes = subjects.modes(shared, self.origin + self._starts(shared), inner)
        here, changes = self._with_differences(shared, modes.effects, inner, volume)
        if not self._feels_error:
            exact = subjects.at(subjects.joined(shared, modes.effects[None]), accuracy, volume)
            pulls = (exact.gradients - here.gradients)[0, :, count:, None]
            if (pulls * np.linalg.solve(subjects.precisions(here.matrices[0]), pulls)).sum(
                1
            ).max() > FELT**2:
                self._feels_error = True
                return self.at(shared, accuracy, volume)
            here = exact._replace(values=np.where(here.values < np.inf, exact.values, np.inf))
        precisions = subjects.precisions(here.matrices[0])
        hessians, log_slopes = changes[..., : changes.shape[-2]], changes[..., changes.shape[-2] :]
        hessians = (hessians + hessians.mT) / 2
        own, mixed = hessians[:, count:, count:], hessians[:, count:, :count]
        is_definite = np.linalg.eigvalsh(own)[:, 0] > MIN_PRECISION / 2
        inverses = np.linalg.inv(np.where(is_definite[:, None, None], own, precisions))
        slopes = -inverses @ mixed
        # What the search has left undone is made up for to first order.
        pulls = here.gradients[0, :, count:] * modes.is_settled[:, None]
        rest = -(inverses @ pulls[..., None])[..., 0]
        gains = (rest * (pulls / 2 + log_slopes[:, count:, 0])).sum() - self._log_size
        potential = here.prior[0] + (here.values[0] + _logs(precisions)[:, 0]).sum() + gains
        along = log_slopes[:, :count] + slopes.mT @ log_slopes[:, count:]
        gradients = here.gradients[0, :, :count] + (rest[:, None] @ mixed)[:, 0] + along[..., 0]
        row = Evaluation(
            shared,
            potential,
            here.log_likelihood[0],
            here.prior_gradient[0, :count] + gradients.sum(0),
            _not_negative((hessians[:, :count, :count] + mixed.mT @ slopes).sum(0)),
            here.work[0],
            modes.is_stiff and not modes.is_settled.all(),  # type: ignore[arg-type]
        )
        means, widenings = modes.effects + rest - self.origin, along[..., 1:].mT
        found = Conditional(
            shared, potential, means, np.linalg.inv(precisions), slopes, widenings, modes.is_settled
        )
        if potential < np.inf:
            self._known = [x for x in self._known[:1] if x.potential < potential] + [found]
        return row, found

    def _starts(self, shared: np.ndarray) -> Float[np.ndarray, "starts groups effects"]:
        starts, self._evaluations = [x.at(shared) for x in self._known], self._evaluations + 1
        has_jumped = not starts or abs(shared - self._known[-1].shared).max() > 1
        if has_jumped or self._evaluations % SCATTER_EVERY == 0:
            shape = np.clip(SCATTER_SOLVES // self.lanes, *SCATTERED), *self.origin.shape
            starts += [
                0 * self.origin,
                *self._given,
                *generator(self._evaluations).normal(size=shape),
            ]
        return np.array(starts)

    def _with_differences(
        self, shared: np.ndarray, effects: np.ndarray, accuracy: Accuracy, volume: float
    ) -> tuple[Groups, Float[np.ndarray, "groups columns gradient_and_logs"]]:
        """The groups' expansions at one point, and forward differences of them in each column.

        The differences are of their gradients and of their `_logs`.
        """
        subjects, count = self.subjects, len(shared)
        here = subjects.at(subjects.joined(shared, effects[None]), accuracy, volume)
        curvatures = abs(np.diagonal(here.matrices[0], axis1=1, axis2=2))
        curvatures[:, :count] = curvatures[:, :count].mean(0)
        steps = self._step / np.sqrt(1 + curvatures)
        moves = steps * np.eye(steps.shape[1])[:, None]
        xs = subjects.joined(shared + moves[:, 0, :count], effects + moves[..., count:])
        near = subjects.at(xs, accuracy, volume)
        first, moved = (
            np.concatenate([x.gradients, _logs(subjects.precisions(x.matrices))], axis=-1)
            for x in (here, near)
        )
        values = np.where((near.values < np.inf).all(0), here.values, np.inf)
        return here._replace(values=values), (moved - first).swapaxes(0, 1) / steps[..., None]

    def _pooled(self, shared: np.ndarray, accuracy: Accuracy, volume: float) -> Evaluation:
        found = self.subjects.at(self.subjects.joined(shared, self.origin[None]), accuracy, volume)
        values, gradients, matrices, likelihood, prior, pull, *cost = (x[0] for x in found)
        own = slice(len(shared))
        gradient, matrix = pull[own] + gradients[:, own].sum(0), matrices[:, own, own].sum(0)
        return Evaluation(
            shared, prior + values.sum(), likelihood, gradient, _not_negative(matrix), *cost
        )


def _logs(precisions: np.ndarray) -> np.ndarray:
    """Half the log determinant of each precision matrix, then its log standard deviations."""
    variances = np.diagonal(np.linalg.inv(precisions), axis1=-2, axis2=-1)
    return np.concatenate([np.linalg.slogdet(precisions)[1][..., None], np.log(variances)], -1) / 2


def _not_negative(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix with its eigenvalues replaced by their absolute values.

    Where the curvature is negative, its size is still the best guide to a step.
    """
    values, vectors = np.linalg.eigh(matrix)
    return vectors * abs(values) @ vectors.T


class Population(Target):
    """A target of the shared parameters alone. Its search solves as `searched` does."""

    is_marginal = True

    def __init__(
        self, density: Density, searched: Density, effects: Effects, starts: Sequence[np.ndarray]
    ) -> None:
        self._marginal, self._shared = Marginal(searched, effects, starts), effects.shared
        priors, is_shared = {}, np.isin(np.arange(density.size), effects.shared)
        for name, prior in density.priors.by_name().items():
            own, is_shared = np.split(is_shared, [math.prod(free_shape(prior))])
            if own.any():
                # Of an array that is shared in part, the search need not know the bounds.
                priors[name] = prior if own.all() else Normal().expand([int(own.sum())])
        scales = (np.asarray(x)[effects.shared] for x in (density.centres, density.widths))
        super().__init__(
            Density(density.model, Priors.of(priors), *scales),
            self._marginal,
            not searched.model.solver.switches_method,
            density,
        )

    def searched(self, xs: np.ndarray) -> np.ndarray:
        return xs[..., self._shared]

    def completed(self, xs: np.ndarray) -> np.ndarray:
        marginal = self._marginal
        effects = np.repeat(marginal.origin[None], len(xs), axis=0)
        effects[0] += marginal.at(xs[0], EXACT)[1].means
        return marginal.subjects.joined(xs, effects)

    @functools.cached_property
    def by_group(self) -> Callable[[np.ndarray], np.ndarray]:
        """Each group's potential at vectors of the `whole`. It compiles in the background."""
        owners = self._marginal.subjects.effects.owners.astype(np.int32)
        program = for_each_point(group_potentials, self.whole, self.origin, owners)
        return lambda xs: program(xs, np.broadcast_to(owners, (len(xs), len(owners))))

    def whole_draws(
        self, mode: np.ndarray, xs: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        marginal, found = self._marginal, self._marginal.at(mode)[1]
        if unsettled := int((~found.is_settled).sum()):
            warn(
                f"The search for the best effects has not settled for {unsettled} of the groups, "
                "perhaps beside values at which the solve fails, so the widths may be wrong. Use "
                "`NUTS`, tighter tolerances, or float64."
            )
        factors = np.linalg.cholesky(found.covariances)
        normals = random.normal(size=(len(xs), *found.means.shape))

        def joined(rows: np.ndarray) -> np.ndarray:
            deviations = (factors @ normals[rows, ..., None])[..., 0]
            return marginal.subjects.joined(
                xs[rows], marginal.origin + found.at(xs[rows], deviations)
            )

        rows, usual = np.arange(len(xs)), None
        for attempt in range(REDRAWS):
            logs = np.nan_to_num(
                (normals[rows] ** 2).sum(-1) / 2 - self.by_group(joined(rows)), nan=-np.inf
            )
            usual = np.median(logs, axis=0) if usual is None else usual
            places, groups = np.nonzero(logs < usual - RULED_OUT)
            normals[rows[places], groups] = random.normal(size=(len(places), normals.shape[-1])) * (
                1 - attempt / (REDRAWS - 1)
            )
            if not (rows := np.unique(rows[places])).size:
                break
        return joined(np.arange(len(xs)))

    def whole_frame(self, frame: Frame) -> Frame:
        (x, factor), places = frame, self._marginal.subjects.effects.places
        found = self._marginal.at(x)[1]
        # The last row and column take what falls on unused places.
        whole = np.zeros((self.whole.size + 1,) * 2)
        whole[self._shared[:, None], self._shared] = factor
        whole[places[..., None], self._shared] = found.slopes @ factor
        whole[places[..., None], places[:, None]] = np.linalg.cholesky(found.covariances)
        centre = self._marginal.subjects.joined(x, self._marginal.origin + found.means)
        return Frame(centre, whole[:-1, :-1])

    def evaluate_whole(self, xs: np.ndarray) -> Evaluation:
        subjects, count = self._marginal.subjects, len(self._shared)
        found = subjects.at(xs, EXACT)
        shared = (found.prior_gradient + found.gradients.sum(1))[:, :count]
        gradients = subjects.joined(shared, found.gradients[..., count:])
        potentials = found.prior + found.values.sum(1)
        return Evaluation(xs, potentials, found.log_likelihood, gradients, is_stiff=found.is_stiff)
