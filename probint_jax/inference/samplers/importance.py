"""Checks an approximation against the true density, and corrects its draws.

That is Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). Where
the weights show a poor fit, the approximation is fitted to the weighted draws and tried again.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtr, softmax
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
# Axes whose correlations have a smaller eigenvalue than this cannot be taken one at a time.
MIN_EIGENVALUE = 0.05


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


def along_axes(
    target: Target, frame: Frame, count: int, random: np.random.Generator
) -> np.ndarray | None:
    """Draws that follow the true density along each axis of a frame, or None if that is too odd.

    It is for a target that is too costly to evaluate at every draw. Each half of an axis is probed
    twice, and the gradients there give the correlations between the axes.
    """
    centre, factor = frame
    floor, signs = target.evaluate(centre[None]).potential, np.array([[-1], [1]])

    def probed(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many sds out a normal would be as low, and the gradients, as sides × axes."""
        found = target.evaluate(
            (centre + (signs * lengths)[..., None] * factor.T).reshape(-1, len(centre))
        )
        rises = np.clip(found.potential - floor, 1e-9, 1e3).reshape(2, -1)
        return np.sqrt(2 * rises), (found.gradient @ factor).reshape(2, len(centre), -1)

    first = np.full((2, len(centre)), 2.0)
    depths, gradients = probed(first)
    # Behind a steep wall, the depth is taken to grow as a power of the length, which its slope
    # gives.
    powers = np.maximum(signs * first * np.diagonal(gradients, 0, 1, 2) / depths**2, 1)
    second = first * np.where(depths > 2.5, (1.2 / depths) ** (1 / powers), 3.5 / depths).clip(0, 6)
    other_depths, other_gradients = probed(second)
    is_outer = second > first
    lengths, depths = (
        np.where(is_outer, [a, b], [b, a]) for a, b in ((first, second), (depths, other_depths))
    )
    low, high = np.where(is_outer[..., None], gradients, other_gradients)
    secants = (high - low) / lengths[0].sum(0)[:, None]
    if not (
        (depths[1] > np.maximum(depths[0], 2)) & (depths[0] < 4) & (np.diag(secants) > 0)
    ).all():
        return None
    sizes = np.sqrt(np.diag(secants))
    values, vectors = np.linalg.eigh((secants + secants.T) / 2 / np.outer(sizes, sizes))
    if values[0] < MIN_EIGENVALUE:
        return None
    widths = np.linalg.norm(root := vectors / np.sqrt(values), axis=1)
    shares = ndtr(random.normal(size=(count, len(centre))) @ root.T / widths)
    zs = list(map(_quantiles, shares.T, (signs * lengths).T, (signs * depths).T))
    return centre + np.transpose(zs) * widths @ factor.T


def _quantiles(shares: np.ndarray, places: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Those of the density exp(−depth² / 2), with the signed depth interpolated between places."""
    places, depths = (np.sort(np.append(x, 0)) for x in (places, depths))
    # One more knot on each side goes straight on, to where nothing is left.
    slopes, ends = (np.diff(places) / np.diff(depths))[[0, -1]], np.array([-4, 4])
    places = np.sort([*places, *(places[[0, -1]] + slopes * ends)])
    depths = np.sort([*depths, *(depths[[0, -1]] + ends)])
    grid = np.interp(np.linspace(0, len(places) - 1, 1201), np.arange(len(places)), places)
    middles = PchipInterpolator(places, depths)((grid[1:] + grid[:-1]) / 2)
    masses = np.append(0, np.cumsum(np.exp(-(middles**2) / 2) * np.diff(grid)))
    return np.interp(shares, masses / masses[-1], grid)
