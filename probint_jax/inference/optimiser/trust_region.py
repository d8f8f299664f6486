"""Coleman and Li's (1996) trust region within bounds, on a matrix that comes with each gradient.

A run is a generator, which yields a point and is sent the quadratic model there. So many runs can
share the calls of one program, and each can be paused, judged and dropped.
"""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from ..target.evaluation import Evaluation

# A step stops at this share of its way to a bound.
INSIDE = 0.995
# A run has converged after this many steps in a row that promise or gain less than `MIN_GAIN`.
STALLS, MIN_GAIN = 3, 1e-4
MIN_RADIUS = 1e-7
# The radii of the steps that may follow a poor one, as shares of its length.
CORRECTIONS = 1, 1 / 2, 1 / 4, 1 / 8


Descent: TypeAlias = Generator[np.ndarray, Evaluation, None]


def descent(start: np.ndarray, low: np.ndarray, high: np.ndarray, enough: float = 0.0) -> Descent:
    """A trust-region descent within bounds, which yields points and is sent their models.

    It ends at the lowest of its trials, or where a whole step promises less than `enough`. A long
    step along a curved valley climbs the valley's wall, so a poor step is judged only after a few
    more from where it has landed. That is the watchdog technique of Chamberlain, Powell, Lemaréchal
    and Pedersen (1982).
    """
    here, radius, stalls = (yield start), 1.0, 0
    while here.potential < np.inf and stalls < STALLS and radius > MIN_RADIUS:
        step, length, promise = _step(here, low, high, radius)
        if promise < enough and length < 0.9 * radius:
            return
        trial = yield np.clip(here.x + step, low, high)
        for share in CORRECTIONS if promise > MIN_GAIN else ():
            if not here.potential - 0.25 * promise <= trial.potential < np.inf:
                break
            correction = _step(trial, low, high, share * length)[0]
            corrected = yield np.clip(trial.x + correction, low, high)
            if not corrected.potential < trial.potential:
                break
            trial = corrected
        gain = here.potential - trial.potential
        if not gain > 0.25 * promise:
            radius = min(radius, length) / (2 if gain > 0 else 4)
        elif gain > 0.75 * promise:
            radius = max(radius, 2 * length)
        is_held_back = length > 0.45 * radius and gain > 0.75 * promise
        stalls = stalls + 1 if max(gain, promise) < MIN_GAIN and not is_held_back else 0
        here = trial if gain > 0 else here


def _step(
    here: Evaluation, low: np.ndarray, high: np.ndarray, radius: float
) -> tuple[np.ndarray, float, float]:
    """The step, its length in the scaled coordinates, and the fall that the model promises."""
    room = np.where(here.gradient > 0, here.x - low, high - here.x)
    is_bounded = np.isfinite(room)
    scales = np.sqrt(np.where(is_bounded, np.maximum(room, 1e-300), 1))
    gradient = scales * here.gradient
    matrix = scales[:, None] * here.information * scales + np.diag(abs(here.gradient) * is_bounded)
    least, most = INSIDE * (low - here.x) / scales, INSIDE * (high - here.x) / scales
    best = _within_radius(matrix, gradient, radius)
    candidates = [np.clip(best, least, most)]
    if (is_out := candidates[0] != best).any():
        # The others make up for the entries that a bound has stopped.
        rest, free = candidates[0] * is_out, np.flatnonzero(~is_out)
        pull = (gradient + matrix @ rest)[free]
        rest[free] = _within_radius(matrix[np.ix_(free, free)], pull, radius) if len(free) else 0
        candidates.append(np.clip(rest, least, most))
        for direction in best, -gradient * radius / np.linalg.norm(gradient):
            candidates.append(_along(direction, matrix, gradient, least, most))
    falls = [-(gradient + matrix @ x / 2) @ x for x in candidates]
    chosen = candidates[int(np.argmax(falls))]
    step = scales * chosen
    return (
        step,
        float(np.linalg.norm(chosen)),
        -(here.gradient + here.information @ step / 2) @ step,
    )


def _within_radius(matrix: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """The quadratic model's minimiser within `radius`, by Moré and Sorensen's iteration.

    The matrix is positive semidefinite.
    """
    values, vectors = np.linalg.eigh(matrix)
    values, pulls = np.maximum(values, 0), vectors.T @ gradient
    shift = max((abs(pulls) / radius - values).max(), 1e-16 * values[-1], 1e-100)
    for _ in range(30):
        parts = pulls / (values + shift)
        if (length := np.sqrt(parts @ parts)) <= 1.05 * radius:
            break
        shift += (length / radius - 1) * length**2 / (parts @ (parts / (values + shift)))
    return -vectors @ parts


def _along(
    direction: np.ndarray,
    matrix: np.ndarray,
    gradient: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
) -> np.ndarray:
    """The quadratic model's minimiser on the segment from 0 to `direction`, within the bounds."""
    shares = np.where(direction > 0, most, least) / np.where(direction, direction, np.nan)
    lowest = -gradient @ direction / max(direction @ matrix @ direction, 1e-300)
    return direction * np.nanmin([1, lowest, *shares])
