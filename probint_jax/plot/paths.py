"""Ensembles against time, and in a plane."""

import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.typing import ColorType

from ..model.state import as_arrays
from ..results import Ensemble, Statistics
from .panels import Choice, Panels, band_levels, chosen, legend_above, next_color, panels


def bands(
    result: Statistics,
    ax: Panels | None,
    components: Choice,
    level: float,
    paths: int = 8,
    truth: PyTree = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Panels:
    indices, order = chosen(components, result.names, 6), np.argsort(result.ts)
    ts, quantiles = np.asarray(result.ts)[order], result._quantiles(band_levels(level))
    low, median, high = np.asarray(quantiles)[:, order]
    samples = (
        np.asarray(result._paths()[:paths])[:, order] if isinstance(result, Ensemble) else None
    )
    exact = None if truth is None else _flat_truth(result, truth)[order]
    ax, axes = panels(ax, len(indices), size=(7, 3 if len(indices) == 1 else 1.7))
    is_shared = len(set(axes)) < len(indices)
    for one, i in zip(axes, indices, strict=True):
        shade, name = color or next_color(one), result.names[i]
        title = " ".join(filter(None, [label, name * is_shared]))
        band = None if title else f"{level * 100:g}% band"
        one.fill_between(ts, low[:, i], high[:, i], color=shade, alpha=0.25, lw=0, label=band)
        if samples is not None and len(samples):
            lines = one.plot(ts, samples[..., i].T, color=shade, lw=0.5, alpha=0.5)
            lines[0].set_label("_" if title else "sample paths")
        marker = "o" if len(ts) == 1 else ""
        one.plot(ts, median[:, i], color=shade, lw=1.5, marker=marker, label=title or "median")
        if exact is not None:
            one.plot(ts, exact[:, i], "k--", lw=1.2, label="true solution")
        one.set_ylabel("state" if is_shared else name)
        one.margins(x=0)
    axes[-1].set_xlabel("t")
    legend_above(axes[0])
    return ax


def _flat_truth(result: Statistics, truth: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(as_arrays(truth))
    expected = [(len(result.ts), *shape) for shape in result.structure.shapes]
    if (given := list(map(np.shape, leaves))) != expected:
        raise ValueError(
            f"`truth` must be shaped like the mean, {expected}, but is shaped {given}. "
            "Give the true state at each of `ts`."
        )
    return np.asarray(result.structure.flatten(leaves, leading=1))


def phase(ensemble: Ensemble, x: str | int, y: str | int, ax: Panels | None, paths: int) -> Panels:
    indices = chosen([x, y], ensemble.names, 2)
    order = np.argsort(abs(ensemble.ts - ensemble.mesh[0]))
    across, up = np.moveaxis(np.asarray(ensemble._paths())[..., indices][:, order], -1, 0)
    ax, (one,) = panels(ax, 1, size=(5, 4))
    one.plot(across[:paths].T, up[:paths].T, color=next_color(one), lw=0.5, alpha=0.4)
    one.plot(across[:, 0], up[:, 0], "ko", ms=4, label=f"t = {ensemble.ts[order[0]]:g}")
    last = f"t = {ensemble.ts[order[-1]]:g}"
    one.plot(across[:, -1], up[:, -1], ".", color="#D55E00", ms=3, label=last)
    one.set(xlabel=ensemble.names[indices[0]], ylabel=ensemble.names[indices[1]])
    legend_above(one)
    return ax
