"""L-BFGS, for a likelihood that has no Fisher matrix, and for the last digits of any other.

A compiled optimiser would compile the solver several times over, which takes far longer than the
search. So a run is a generator on the host, as that of the trust region is.
"""

import contextlib
from collections import deque
from collections.abc import Generator, Sequence

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from ..target.evaluation import Evaluation
from .trust_region import Descent

MEMORY = 30


def descent(
    start: np.ndarray, resolution: float, factor: np.ndarray | None = None, enough: float = 0.0
) -> Descent:
    """An L-BFGS descent from `start`, which yields points and is sent their evaluations.

    It starts afresh where its direction leads nowhere.

    Args:
        resolution: The relative rounding error of a value.
        factor: Times its own transpose, a guess at the inverse of the Hessian.
        enough: With a `factor`, it ends where a step promises less than this.
    """
    point, stalls = (yield start), 0
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)

    def whitened(gradient: np.ndarray) -> np.ndarray:
        return gradient if factor is None else gradient @ factor

    while point.potential < np.inf and stalls < 3:
        direction = _direction(whitened(point.gradient), pairs, factor is not None)
        if factor is not None and -whitened(point.gradient) @ direction < 2 * enough:
            return
        moved, length = yield from _along(
            point, direction if factor is None else factor @ direction
        )
        step, change = length * direction, whitened(moved.gradient - point.gradient)
        gain, point = point.potential - moved.potential, moved
        stalls = 0 if gain > 1e-6 + resolution * abs(point.potential) else stalls + 1
        if not gain:
            pairs.clear()
        elif step @ change > 0:
            pairs.append((step, change))


def _direction(
    gradient: np.ndarray, pairs: Sequence[tuple[np.ndarray, np.ndarray]], is_whitened: bool
) -> np.ndarray:
    with np.errstate(all="ignore"), contextlib.suppress(IndexError):
        steps, changes = np.array(pairs)[:, 0], np.array(pairs)[:, 1]
        # SciPy starts from the identity, so the last pair's curvature is scaled out first.
        scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        return -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(gradient)
    return -gradient if is_whitened else -gradient / max(10 * abs(gradient).max(), 1)


def _along(
    point: Evaluation, direction: np.ndarray
) -> Generator[np.ndarray, Evaluation, tuple[Evaluation, float]]:
    """A line search that meets the weak Wolfe conditions, and returns the point and step length.

    It bisects, which infinities do not upset.
    """
    rate = point.gradient @ direction
    if not -np.inf < rate < -1e-12:
        return point, 0.0
    best, low, high, length = point, 0.0, np.inf, min(1, 1 / abs(direction).max())
    for _ in range(20):
        trial = yield point.x + length * direction
        if trial.potential > point.potential + 1e-4 * length * rate:
            high = length
        elif trial.gradient @ direction < 0.9 * rate:
            best, low = trial, length
        else:
            return trial, length
        length = 4 * low if high == np.inf else (low + high) / 2 if low else high / 4
        if -rate * (high - low) < 1e-8:
            break
    return best, low
