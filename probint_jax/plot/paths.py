"""Ensembles against time, and in a plane."""

from statistics import NormalDist

import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from ..model.state import as_arrays
from ..results import Ensemble, Statistics
from .grids import grids_of, maps
from .panels import COLORS, Choice, Panels, band_levels, chosen, legend_above, next_color, panels

# A band that is nowhere wider than this share of its panel's height cannot be seen.
UNSEEN = 0.015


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
    if all(x is None for x in (ax, components, truth)) and (grids := grids_of(result)):
        return maps(result, grids, level)
    indices, order = chosen(components, result.names, 6), np.argsort(result.ts)
    ts, (low, median, high) = np.asarray(result.ts)[order], _band(result, level)[:, order]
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
    for one in set(axes):
        own = [i for other, i in zip(axes, indices, strict=True) if other is one]
        _say_if_unseen(one, np.fmax.reduce((high - low)[:, own], axis=None, initial=0), level)
    _label_time(axes[-1], result)
    legend_above(axes[0])
    return ax


def _label_time(ax: Axes, result: Statistics) -> None:
    """Labels the axis of time, and says if the picture is of survivors."""
    fewest, members = int(np.min(result._survivors())), int(result._counts()[0])
    note = f" (survivors only: as few as {fewest:,} of {members:,} members)"
    ax.set_xlabel("t" + note * (fewest < members))


def _band(result: Statistics, level: float) -> np.ndarray:
    """Its lower edge, the median and its upper edge."""
    return np.asarray(result._quantiles(band_levels(level)))


def _say_if_unseen(ax: Axes, width: float, level: float) -> None:
    """Write the size of a band that the median's line hides."""
    if 0 < width < UNSEEN * np.ptp(ax.get_ylim()):
        earlier = sum(x.get_gid() == "band" for x in ax.texts)
        ax.margins(y=0.17)  # The words go below the curves.
        ax.annotate(
            f"{level * 100:g}% band within ±{width / 2:.2g}, too narrow to see",
            (1, 0), (-2, 3 + 12 * earlier), "axes fraction", "offset points",
            ha="right", size="small", color="0.3", gid="band",
            bbox={"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 1},
        )  # fmt: skip


def half_widths(
    result: Statistics,
    ax: Panels | None,
    components: Choice,
    level: float,
    truth: PyTree = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Panels:
    """The half-widths of the bands against time. A new figure has all in one panel."""
    indices, order = chosen(components, result.names, 6), np.argsort(result.ts)
    ts, (low, median, high) = np.asarray(result.ts)[order], _band(result, level)[:, order]
    widths, whose = (high - low) / 2, "the"
    if result._solver_error is not None:
        spreads = np.sqrt(np.asarray(result._solver_variances()))[order]
        widths, whose = NormalDist().inv_cdf((1 + level) / 2) * spreads, "the solver's"
    if not (widths > 0)[:, indices].any():
        raise ValueError(
            "No noise sets the members apart, so there is no error to draw. Solve with noise, "
            "which is the default, and with more than one member."
        )
    errors = None if truth is None else abs(_flat_truth(result, truth)[order] - median)
    ax, axes = panels(
        panels(None, 1, size=(7, 3))[0] if ax is None else ax, len(indices), size=(7, 3)
    )
    for one, i in zip(axes, indices, strict=True):
        drawn = sum(x.get_linestyle() == "-" for x in one.lines)
        shade, title = color or COLORS[drawn % len(COLORS)], f"{label or ''} {result.names[i]}"
        marker = "o" if len(ts) == 1 else ""
        one.plot(ts, widths[:, i], color=shade, lw=1.5, marker=marker, label=title.strip())
        if errors is not None:
            one.plot(ts, errors[:, i], ":", color=shade, lw=1, label=f"{title.strip()}, true error")
        one.set_yscale("log", nonpositive="mask")
        one.set_ylabel(f"half-width of {whose} {level * 100:g}% band")
        one.margins(x=0)
        legend_above(one)
    _label_time(axes[-1], result)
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
