"""Butcher tableaus, and their order of accuracy."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import whole_number

_HIGHEST_CHECKED = 10


@dataclass(frozen=True, init=False)
class Tableau:
    """The coefficients of a Runge–Kutta method.

    Args:
        a: The stage weights: a square matrix, or the rows of its lower triangle.
        b: The weights of the stages in the result.
        c: The stage times as shares of the step. The default is the row sums of `a`.
        order: The order of accuracy. The default is what the order conditions give.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    c: tuple[float, ...]
    order: int

    def __init__(self, a: Any, b: Any, c: Any = None, order: int | None = None) -> None:
        weights = np.atleast_1d(np.asarray(b, float))
        matrix = _square(a, len(weights))
        times = matrix.sum(axis=1) if c is None else np.asarray(c, float)
        if times.shape != weights.shape or not np.allclose(times, matrix.sum(axis=1), atol=1e-7):
            raise ValueError(
                f"`c` must be the row sums of `a`, {matrix.sum(axis=1)}, but is {c}. "
                "Check the coefficients, or leave `c` out."
            )
        attained = _order_of(matrix, weights)
        claimed = max(attained, 1) if order is None else whole_number(order, "order", 1)
        if min(claimed, _HIGHEST_CHECKED) > attained:
            raise ValueError(
                f"The coefficients meet the order conditions up to order {attained}, not "
                f"{claimed}. Check them: `b` must sum to 1, and each needs about ten digits."
            )
        object.__setattr__(self, "a", tuple(map(tuple, matrix.tolist())))
        object.__setattr__(self, "b", tuple(weights.tolist()))
        object.__setattr__(self, "c", tuple(times.tolist()))
        object.__setattr__(self, "order", claimed)


def _square(a: Any, stages: int) -> np.ndarray:
    rows = [np.atleast_1d(np.asarray(row, float)) for row in a]
    if len(rows) == stages - 1:  # the first row of an explicit method is often left out
        rows.insert(0, np.zeros(0))
    if len(rows) != stages or any(row.ndim != 1 or len(row) > stages for row in rows):
        raise ValueError(
            f"`b` has {stages} stages, so `a` must be a {stages} × {stages} matrix or the rows "
            f"of its lower triangle, but is {a!r}."
        )
    return np.array([np.pad(row, (0, stages - len(row))) for row in rows])


def _order_of(a: np.ndarray, b: np.ndarray) -> int:
    """The highest order whose conditions all hold: one for each rooted tree."""

    @functools.cache
    def weigh(tree: tuple) -> tuple[np.ndarray, int]:
        stages, size = np.ones(len(b)), 1
        for subtree in tree:
            inner, inner_size = weigh(subtree)
            stages, size = stages * (a @ inner), size + inner_size
        return stages * size, size

    trees: set[tuple] = {()}
    for order in range(_HIGHEST_CHECKED):
        if not all(abs(b @ weigh(tree)[0] - 1) < 1e-6 for tree in trees):
            return order
        trees = {larger for tree in trees for larger in _grown(tree)}
    return _HIGHEST_CHECKED


def _grown(tree: tuple) -> Iterator[tuple]:
    """The trees with one more leaf. A tree is the sorted tuple of its subtrees."""
    yield tuple(sorted((*tree, ())))
    for index, subtree in enumerate(tree):
        for larger in _grown(subtree):
            yield tuple(sorted((*tree[:index], larger, *tree[index + 1 :])))
