"""Posteriors, and their predictions over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from ..data.observations import Observations
from .panels import COLORS, Choice, Panels, band_levels, chosen, legend_above, next_color, panels

MOST_GROUPS = 36


def marginals(
    draws: Mapping[str, np.ndarray],
    ax: Panels | None,
    parameters: Choice,
    truth: Mapping[str, ArrayLike] | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Panels:
    names = [list(draws)[i] for i in chosen(parameters, list(draws), 12)]
    marks = {
        f"{name}{list(index) or ''}": value
        for name, values in (truth or {}).items()
        for index, value in np.ndenumerate(values)
    }
    ax, axes = panels(ax, len(names), columns=min(len(names), 4), size=(2.4, 1.9))
    is_shared = len(set(axes)) < len(names)
    for one, name in zip(axes, names, strict=True):
        title = " ".join(filter(None, [label, name * is_shared])) or None
        style: dict[str, Any] = {"color": color or next_color(one), "alpha": 0.6, "label": title}
        one.hist(draws[name].ravel(), 40, density=True, histtype="stepfilled", **style)
        if name in marks:
            one.axvline(marks[name], color="k", ls="--", lw=1.2, label="truth")
        one.set(xlabel="value" if is_shared else name, yticks=[])
        one.xaxis.set_major_locator(MaxNLocator(3))
    axes[0].set_ylabel("posterior density")
    legend_above(axes[0])
    if legend := axes[0].get_legend():  # It runs over the neighbouring panels, and needs no room.
        legend.set_in_layout(len(names) == 1)
        axes[0].set_title(" ")
    return ax


def fit(data: Observations, predicted: np.ndarray, ax: Panels | None, level: float) -> Panels:
    """`predicted` has one array in the shape of the data for each draw."""
    solved = predicted[~np.isnan(predicted).reshape(len(predicted), -1).all(1)]
    bands = np.quantile(solved, band_levels(level), axis=0)
    label = f"{level * 100:g}% predictive band"
    if data.groups is not None:
        return _fits_of_groups(data, bands, ax, label)
    ax, axes = panels(ax, len(data.names), size=(7, 3 if len(data.names) == 1 else 1.9))
    is_shared, ts = len(set(axes)) < len(data.names), _times(data, data.ts)
    for i, (one, name) in enumerate(zip(axes, data.names, strict=True)):
        color, (low, median, high) = next_color(one), bands[..., i]
        one.fill_between(ts, low, high, color=color, alpha=0.25, lw=0, label=label)
        one.plot(ts, median, color=color, label=name if is_shared else "median")
        one.plot(ts, data.values[:, i], "o", ms=3.5, color="k", label="data")
        one.set_ylabel("value" if is_shared else name)
    _label_time(axes[-1], data)
    legend_above(axes[0])
    return ax


def _fits_of_groups(data: Observations, bands: np.ndarray, ax: Panels | None, label: str) -> Panels:
    groups = (data.groups or ())[:MOST_GROUPS]
    columns = int(np.ceil(np.sqrt(len(groups))))
    ax, axes = panels(ax, len(groups), columns=columns, size=(max(2.4, 7 / columns), 1.9))
    names = {}
    for g, (one, group) in enumerate(zip(axes, groups, strict=True)):
        for i, name in enumerate(data.names):
            rows, color = ~np.isnan(data.values[g, :, i]), COLORS[i % len(COLORS)]
            if rows.any():
                ts, (low, median, high) = _times(data, data.ts[g, rows]), bands[:, g, rows, i]
                one.fill_between(ts, low, high, color=color, alpha=0.25, lw=0)
                one.plot(ts, median, color=color)
                (names[name],) = one.plot(ts, data.values[g, rows, i], "o", ms=3, color=color)
        one.set_title(str(group), fontsize="small")
    for one in axes[-columns:]:
        _label_time(one, data)
    place = "outside upper left" if axes[0].figure.get_constrained_layout() else "upper left"  # type: ignore[union-attr]
    title = f"Data, with the median and the {label}"
    axes[0].figure.legend(names.values(), names, loc=place, ncols=4, frameon=False, title=title)  # type: ignore[call-overload]
    return ax


def _times(data: Observations, ts: np.ndarray) -> np.ndarray:
    if data.origin is None:
        return ts
    return np.datetime64(data.origin.replace(tzinfo=None), "ms") + (ts * 86_400_000).astype(
        "m8[ms]"
    )


def _label_time(ax: Axes, data: Observations) -> None:
    ax.set_xlabel("t" if data.origin is None else "date")
    if data.origin is not None:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def optima(log_densities: np.ndarray, ax: Panels | None) -> Panels:
    ax, (one,) = panels(ax, 1, size=(5, 3))
    gaps = log_densities[0] - log_densities[np.isfinite(log_densities)]
    one.plot(np.arange(1, len(gaps) + 1), gaps, "o-", color=COLORS[0], ms=4, lw=1)
    one.set_yscale("symlog", linthresh=1)
    one.set(xlabel="start, in order of its optimum", ylabel="log density below the best")
    one.set_ylim(-0.2, max(2 * gaps[-1], 1))
    return ax
