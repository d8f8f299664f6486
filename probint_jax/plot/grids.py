"""A state that is a grid, as a map of its median beside one of its band."""

import math
from typing import Any

import numpy as np

from ..results import Statistics
from .panels import Panels, band_levels, panels

# An array with this many entries, and no names for them, is a grid.
MIN_CELLS = 16
MAX_GRIDS = 4


def grids_of(result: Statistics) -> dict[str, np.ndarray]:
    """The components of each grid in the state, in the grid's shape."""
    structure, found = result.structure, dict[str, np.ndarray]()
    if result.names != structure.component_names(None):
        return {}
    ends = np.cumsum(structure.sizes)
    for shape, end, size in zip(structure.shapes, ends, structure.sizes, strict=True):
        if size == math.prod(shape) and len(shape) <= 2 and max(shape, default=0) >= MIN_CELLS:
            name = result.names[end - 1].rpartition("[")[0]
            cells = np.arange(end - size, end).reshape(shape)

            # A short axis counts fields or coordinates, and not cells.
            if cells.ndim == 2 and min(shape) <= MAX_GRIDS:
                rows, form = (
                    (cells, "{}[{}]") if len(cells) <= MAX_GRIDS else (cells.T, "{}[:, {}]")
                )
                found |= {form.format(name, i): row for i, row in enumerate(rows)}
            else:
                found[name] = cells
    return dict(list(found.items())[:MAX_GRIDS])


def maps(result: Statistics, grids: dict[str, np.ndarray], level: float) -> Panels:
    """A line of cells is drawn against time, and a plane at the last time that was saved."""
    order = np.argsort(result.ts)
    ts = np.asarray(result.ts)[order]
    low, median, high = np.asarray(result._quantiles(band_levels(level)))[:, order]
    shown = {"median": median, f"half-width of the {level * 100:g}% band": (high - low) / 2}
    if not (high > low).any():
        shown.popitem()
    ax, axes = panels(None, len(shown) * len(grids), columns=len(shown), size=(5, 3.2))
    unused = iter(axes)
    for name, cells in grids.items():
        for (title, values), colors in zip(shown.items(), ("viridis", "magma"), strict=False):
            one: Any = next(unused)
            if cells.ndim == 1:
                image = one.pcolormesh(ts, range(len(cells)), values[:, cells].T, cmap=colors)
                one.set(xlabel="t", ylabel="cell", title=f"{name}: {title}")
            else:
                image = one.imshow(values[-1, cells], colors, origin="lower", aspect="auto")
                one.set(xlabel="column", ylabel="row", title=f"{name} at t = {ts[-1]:g}: {title}")
            image.set_rasterized(True)
            one.figure.colorbar(image, ax=one)
    if failed := int(result._counts()[1]):
        axes[0].figure.suptitle(f"Survivors only: {failed:,} members failed", size="small")
    return ax
