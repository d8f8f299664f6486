"""The normal distribution that fits the posterior at a mode."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .evaluation import Evaluation
from .target import Frame, Target


@dataclass(frozen=True)
class Optimum:
    """A mode that the search found, and other points on its `plateau`, which are about as high."""

    target: Target
    point: Evaluation
    plateau: Sequence[np.ndarray] = ()

    @functools.cached_property
    def laplace(self) -> Frame:
        return Frame(self.point.x, _hessian_factor(self.target, self.point))

    @functools.cached_property
    def frame(self) -> Frame:
        """A rougher approximation from the search's Fisher matrix, or else Laplace's."""
        found = fisher_factor(self.target, self.point.x)
        return self.laplace if found is None else Frame(self.point.x, found)

    def log_mass(self, frame: Frame) -> float:
        """The log of the mode's probability, but for a constant, if it has this shape."""
        return float(np.linalg.slogdet(frame.factor)[1] - self.point.potential)


def _hessian_factor(target: Target, point: Evaluation) -> np.ndarray:
    """A square root of the inverse Hessian, from central differences of the gradient.

    They are taken twice, the second time with steps to suit the curvature first found.
    """
    eps = np.finfo(target.dtype).eps
    # The gradient is only as smooth as any tolerance.
    is_smooth = eps < 1e-10 and target.density.model.solver.has_fixed_steps
    least = eps**0.5 * np.maximum(abs(point.x), 1e-3)
    widths = (
        eps ** (1 / 3) * np.maximum(abs(point.x), 1e-2) / 1e-2 if is_smooth else 1e-2 + 0 * least
    )
    for _ in range(2):
        hessian = _differences(
            target, point, np.maximum(widths * (1e-3 if is_smooth else 3e-2), least)
        )
        widths = np.maximum(abs(np.diag(hessian)), 1e-4 / np.maximum(point.x**2, 1)) ** -0.5
    values, vectors = np.linalg.eigh(np.outer(widths, widths) * (hessian + hessian.T) / 2)
    floor = 1e-10 if is_smooth else 1e-6
    # Where the curvature is not positive, its size is still the best guide to a width.
    sizes = np.where(values > floor, values, np.maximum(abs(values), 1e-2))
    return widths[:, None] * vectors / np.sqrt(sizes)


def _differences(target: Target, point: Evaluation, steps: np.ndarray) -> np.ndarray:
    """The Hessian at `point`, by central differences of the gradient with these `steps`.

    They are one-sided beside a region where the solve fails.
    """
    total, count = np.zeros((len(steps),) * 2), np.zeros((len(steps), 1))
    for sign in 1, -1:
        found = target.evaluate(point.x + sign * np.diag(steps))
        is_finite = (found.potential < np.inf)[:, None]
        total += np.where(is_finite, sign * (found.gradient - point.gradient), 0)
        count += is_finite
    return total / np.maximum(count, 1) / steps[:, None]


def fisher_factor(target: Target, x: np.ndarray) -> np.ndarray | None:
    """A square root of the covariance at `x`, from the Fisher matrix and the priors' widths.

    It is None if the search has no such matrix, or the solve fails.
    """
    if not target.has_information:
        return None
    found = target.evaluate(x[None])
    if found.potential[0] == np.inf:
        return None
    matrix = found.information[0] + np.eye(len(x))
    widths = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(np.outer(widths, widths) * matrix)
    return widths[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14)) @ vectors.T
