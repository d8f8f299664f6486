"""Axes, colours and choices that all pictures share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..checks import real_number

# One axes, or one for each item.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
# Items by name or by position.
Choice: TypeAlias = str | int | Sequence[str | int] | None
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def panels(
    ax: Any, count: int, *, columns: int = 1, size: tuple[float, float]
) -> tuple[Panels, list[Axes]]:
    """What the caller returns, and the axes of each of `count` items. `size` is one panel's."""
    if ax is None:
        rows = -(-count // columns)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
        grid = figure.subplots(rows, columns, sharex=columns == 1, squeeze=False).ravel()
        for spare in grid[count:]:
            spare.remove()
        for one in grid[:count]:
            one.spines[["top", "right"]].set_visible(False)
        ax = grid[0] if count == 1 else grid[:count]
    given = list(np.ravel(ax))
    if len(given) not in (1, count) or not all(isinstance(one, Axes) for one in given):
        raise ValueError(f"`ax` must be one Matplotlib axes or {count} of them, but is {ax!r}.")
    return ax, given * (count // len(given))


def chosen(wanted: Any, names: Sequence[str], default: int) -> list[int]:
    """Positions in `names`, from names or positions. None means the first `default`."""
    if wanted is None:
        return list(range(min(len(names), default)))
    positions = []
    for one in [wanted] if np.ndim(wanted) == 0 else wanted:
        if one not in (names if isinstance(one, str) else range(-len(names), len(names))):
            raise ValueError(f"There is no {one!r} to plot. Choose from {', '.join(names[:20])}.")
        positions.append(names.index(one) if isinstance(one, str) else int(one))
    return positions


def next_color(ax: Axes) -> str:
    """A colour that differs from those of the bands and histograms already drawn."""
    return COLORS[(len(ax.collections) + len(ax.patches)) % len(COLORS)]


def band_levels(level: float) -> np.ndarray:
    real_number(level, "level", "between 0 and 1, such as 0.95", 0, 1, strict=True)
    return np.array([(1 - level) / 2, 0.5, (1 + level) / 2])


def legend_above(ax: Axes, columns: int = 4) -> None:
    """A legend that covers no data, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    if unique:
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.2,
        }
        ax.legend(unique.values(), unique, ncols=columns, frameon=False, fontsize="small", **place)
