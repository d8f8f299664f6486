"""Finds the posterior's highest mode from many starts, and its curvature there.

The host drives one compiled gradient. A compiled optimiser and an exact Hessian would each
compile the solver several times over, which takes far longer than the search.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ...checks import warn
from ...engine.progress import progress_bar
from .keys import jax_key, split_key
from .target import Slope, Target, compiled

# Each round keeps the best quarter of the starts, and gives them this many more iterations.
ROUNDS = (30, 100, 1000)
CANDIDATES_A_START = 8
_BATCH = 256
_LBFGS = optax.scale_by_lbfgs(memory_size=20)


class Mode(NamedTuple):
    """`x + factor @ z`, for a standard normal z, is the Laplace approximation."""

    x: np.ndarray
    factor: np.ndarray
    is_definite: bool
    is_stationary: bool


class _Point(NamedTuple):
    potential: float
    gradient: np.ndarray
    x: np.ndarray


def find_mode(target: Target, slope: Slope, starts: int, key: Any, progress: bool | None) -> Mode:
    points = _best_candidates(target, slope, starts, key)
    kept = [max(len(points) // 4**index, min(len(points), 3)) for index in range(len(ROUNDS))]
    with progress_bar(sum(kept), "Optimising", progress) as bar:
        for count, iterations in zip(kept, ROUNDS, strict=True):
            points = points[:count]
            for index, point in enumerate(points):
                points[index] = _descend(slope, point, iterations)
                bar.update()
            points.sort(key=lambda point: point.potential)
    mode = _with_curvature(slope, points[0])
    _report_rivals(slope, mode, points)
    return mode


def _best_candidates(target: Target, slope: Slope, starts: int, key: Any) -> list[_Point]:
    keys = split_key(key, -(-starts * CANDIDATES_A_START // _BATCH))
    draw = compiled(_from_priors, target, keys[0], is_light=True)
    draws = np.concatenate([np.asarray(draw(one), float) for one in keys])
    points = [_Point(*slope(x), x) for x in (np.median(draws, axis=0), *draws)]
    viable = sorted((x for x in points if x.potential < np.inf), key=lambda x: x.potential)
    if not viable:
        raise ValueError(
            f"The likelihood or its gradient is not finite at any of {len(points)} draws from the "
            "priors. Check with `solve` that the problem runs at this step for typical values, "
            "and that `observe` is valid for its states, as a logarithm is only above zero."
        )
    return viable[:starts]


def _from_priors(target: Target, key: Any) -> Any:
    return target.from_priors(jax_key(key), _BATCH)


@jax.jit
def _direction(gradient: Any, state: Any, x: Any) -> Any:
    return _LBFGS.update(gradient, state, x)


_begin = jax.jit(_LBFGS.init)


def _descend(slope: Slope, point: _Point, iterations: int) -> _Point:
    """L-BFGS, which starts afresh where its direction leads nowhere."""
    state, stalls = _begin(point.x), 0
    resolution = 100 * np.finfo(slope.dtype).eps
    for _ in range(iterations):
        direction, state = _direction(point.gradient, state, point.x)
        moved = _along(slope, point, -np.asarray(direction, float))
        gain, point = point.potential - moved.potential, moved
        stalls = 0 if gain > 1e-9 + resolution * abs(point.potential) else stalls + 1
        if stalls > 2:
            break
        state = _begin(point.x) if stalls else state
    return point


def _along(slope: Slope, point: _Point, direction: np.ndarray) -> _Point:
    """A step that meets the weak Wolfe conditions, by bisection, which infinities do not upset."""
    rate = point.gradient @ direction
    if not -np.inf < rate < 0:
        return point
    best, low, high, length = point, 0.0, np.inf, min(1, 2 / abs(direction).max())
    for _ in range(30):
        x = point.x + length * direction
        trial = _Point(*slope(x), x)
        if trial.potential > point.potential + 1e-4 * length * rate:
            high = length
        elif trial.gradient @ direction < 0.9 * rate:
            best, low = trial, length
        else:
            return trial
        length = 2 * low if high == np.inf else (low + high) / 2 if low else high / 4
    return best


def _with_curvature(slope: Slope, point: _Point) -> Mode:
    """Central differences of the gradient, again with steps to suit the curvature first found."""
    eps = np.finfo(slope.dtype).eps
    least = eps**0.5 * np.maximum(abs(point.x), 1e-3)
    widths = eps ** (1 / 3) * np.maximum(abs(point.x), 1e-2) / 1e-2
    for _ in range(2):
        steps = np.diag(np.maximum(widths * (1e-3 if eps < 1e-10 else 3e-2), least))
        hessian = np.array([_difference(slope, point, step) for step in steps])
        widths = np.maximum(abs(np.diag(hessian)), 1e-4 / np.maximum(point.x**2, 1)) ** -0.5
    values, vectors = np.linalg.eigh(np.outer(widths, widths) * (hessian + hessian.T) / 2)
    floor = 1e-10 if eps < 1e-10 else 1e-5
    # Where the curvature is not positive, its size is still the best guide to a width.
    sizes = np.where(values > floor, values, np.maximum(abs(values), 1e-2))
    factor = widths[:, None] * vectors / np.sqrt(sizes)
    is_stationary = np.linalg.norm(point.gradient @ factor) < 0.3
    return Mode(point.x, factor, bool(values[0] > floor), bool(is_stationary))


def _difference(slope: Slope, point: _Point, step: np.ndarray) -> np.ndarray:
    """One-sided beside a region where the solve fails."""
    sides = [(sign, *slope(point.x + sign * step)) for sign in (1, -1)]
    changes = [sign * (g - point.gradient) for sign, value, g in sides if value < np.inf]
    return np.mean(changes, axis=0) / step.max() if changes else np.zeros_like(step)


def _report_rivals(slope: Slope, mode: Mode, points: list[_Point]) -> None:
    """Warn of another mode that is about as high, with a valley between the two."""
    for point in points[1:]:
        gap = point.potential - points[0].potential
        if gap < 3 and slope((point.x + mode.x) / 2)[0] > point.potential + 5:
            warn(
                f"The posterior has a second mode, with {np.exp(-gap):.0%} of the best one's "
                "density, and the result describes only the best. Narrow the priors to the mode "
                "that you mean, or remove a symmetry from the model."
            )
            return
