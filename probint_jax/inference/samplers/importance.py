"""Checks an approximation against the true density, and corrects its draws.

That is Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). Where
the weights show a poor fit, the approximation is fitted to the weighted draws and tried again.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import genpareto

from ..target.mixture import Mixture
from ..target.target import Frame, Target

# The shape of the weights' tail below which their variance is finite, and above which no number of
# draws would do.
GOOD_SHAPE, MAX_SHAPE = 0.5, 0.7
# The effective share of the draws that is enough at once, after a few rounds, and after the last.
NEAR_PERFECT, GOOD, USABLE = 0.9, 0.3, 0.1
MIN_DRAWS, MIN_ROUNDS, MAX_ROUNDS, DEGREES_OF_FREEDOM = 2000, 2, 8, 6.0
# A component has this many draws for each of its numbers, which limits how many are fitted.
DRAWS_A_NUMBER, MAX_SPLIT = 10, 4
# Beyond this many unknowns, slight errors in each add up to weights that are of no use. Draws then
# stand as they are if the variance of their log weights is below this for each unknown.
MANY, SLIGHT = 30, 0.05
# Draws that take less work than this do not repay a program that finds no derivatives.
WORTH_COMPILING = 5e7


def corrected(
    target: Target, mixture: Mixture, count: int, work: float, random: np.random.Generator
) -> np.ndarray | None:
    """`count` draws of the target by way of `mixture`, or None. One evaluation takes `work`."""
    total, size = max(count, MIN_DRAWS), mixture.centres.shape[1]
    for attempt in range(MAX_ROUNDS):
        xs = mixture.draws(total, random)
        found = (
            target.evaluate if (attempt + 1) * total * work < WORTH_COMPILING else target.values
        )(xs)
        if found.is_stiff.any():
            found = target.values(xs)
        logs = -found.potential - mixture.log_density(xs)
        if not np.isfinite(logs).any():
            return None
        if (
            not attempt
            and size > MANY
            and np.isfinite(logs).all()
            and logs.var() < SLIGHT * size
            and np.ptp(logs) < 10 * logs.std()
        ):
            return xs[:count]
        weights, shape = _smoothed(logs)
        share = _effective_share(weights)
        is_last = attempt == MAX_ROUNDS - 1 or size**2 * DRAWS_A_NUMBER > 4 * total
        # A normal's draws never reach a heavier tail, so their weights may look better than they
        # are.
        is_good = attempt >= MIN_ROUNDS and share > GOOD and shape < GOOD_SHAPE
        if share > NEAR_PERFECT or is_good or (is_last and share > USABLE and shape < MAX_SHAPE):
            marks = (random.uniform() + np.arange(count)) / count
            return random.permutation(xs[np.searchsorted(np.cumsum(weights)[:-1], marks, "right")])
        if is_last:
            break
        weights = _tempered(logs)
        if not attempt:
            mixture = _split(
                mixture, min(total // (DRAWS_A_NUMBER * size**2) + 1, MAX_SPLIT), random
            )
        for _ in range(5):
            mixture = mixture.refitted(xs, weights)
    return None


def _effective_share(weights: np.ndarray) -> float:
    return float(1 / (weights**2).sum() / len(weights))


def _smoothed(logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights with a generalised Pareto distribution in place of their tail, and its shape."""
    weights, count = np.exp(logs - logs.max()), int(3 * len(logs) ** 0.5)
    cutoff, *tail = np.argsort(weights)[-count - 1 :]
    if not (excess := weights[tail] - weights[cutoff])[count // 4] > 1e-12:
        return weights / weights.sum(), 0.0 if weights[cutoff] > 0.5 else np.inf
    shape, _, scale = genpareto.fit(excess / excess.mean(), floc=0)
    quantiles = genpareto.ppf((np.arange(count) + 0.5) / count, shape, 0, scale) * excess.mean()
    weights[tail] = np.minimum(weights[cutoff] + quantiles, 1)
    return weights / weights.sum(), shape


def _tempered(logs: np.ndarray) -> np.ndarray:
    """Weights that are flattened until a tenth of the finite ones count, to learn from."""
    goal = USABLE * np.isfinite(logs).mean()

    def surplus(power: float) -> float:
        return _effective_share(softmax(np.exp(power) * logs)) - goal

    return softmax(logs * np.exp(0 if surplus(0) >= 0 else brentq(surplus, -700, 0)))


def _split(mixture: Mixture, parts: int, random: np.random.Generator) -> Mixture:
    """Each component as several with heavy tails, a little apart, which can follow a bend."""
    centres, factors, shares = (np.repeat(x, parts, axis=0) for x in mixture[:3])
    shifts = (factors @ random.normal(size=(*centres.shape, 1)))[..., 0] / 2
    return Mixture(centres + shifts * (parts > 1), factors, shares / parts, DEGREES_OF_FREEDOM)


def split_normal(
    target: Target, frame: Frame, count: int, random: np.random.Generator
) -> np.ndarray | None:
    """Draws with each half of each axis scaled to the true density, after Geweke (1989), or None.

    It is for a target that is too costly to evaluate at every draw.
    """
    centre, factor = frame
    moves = 2 * np.concatenate([factor.T, -factor.T])
    potentials = target.evaluate(np.array([centre, *(centre + moves)])).potential
    rises = (potentials[1:] - potentials[0]).reshape(2, -1)
    if not ((rises > 2 / 3**2) & (rises < 2 * 3**2)).all():
        return None
    above, below = np.sqrt(2 / rises)
    zs = abs(random.normal(size=(count, len(centre))))
    return (
        centre
        + np.where(random.uniform(size=zs.shape) * (above + below) < above, above, -below)
        * zs
        @ factor.T
    )
