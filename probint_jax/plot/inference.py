"""Posteriors, and their predictions over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from ..data.observations import Observations
from .panels import Choice, Panels, band_levels, chosen, legend_above, next_color, panels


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
    """`predicted` is draws × times × columns."""
    low, median, high = np.quantile(predicted, band_levels(level), axis=0)
    ax, axes = panels(ax, len(data.names), size=(7, 3 if len(data.names) == 1 else 1.9))
    is_shared = len(set(axes)) < len(data.names)
    for i, (one, name) in enumerate(zip(axes, data.names, strict=True)):
        color, band = next_color(one), f"{level * 100:g}% predictive band"
        one.fill_between(data.ts, low[:, i], high[:, i], color=color, alpha=0.25, lw=0, label=band)
        one.plot(data.ts, median[:, i], color=color, label=name if is_shared else "median")
        one.plot(data.ts, data.values[:, i], "o", ms=3.5, color="k", label="data")
        one.set_ylabel("value" if is_shared else name)
    axes[-1].set_xlabel("t")
    legend_above(axes[0])
    return ax
