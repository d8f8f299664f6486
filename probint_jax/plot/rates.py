"""Error against step."""

import numpy as np
from matplotlib.ticker import NullLocator

from ..analysis import Convergence
from .panels import COLORS, Panels, panels


def convergence(result: Convergence, ax: Panels | None, label: str | None) -> Panels:
    ax, (one,) = panels(ax, 1, size=(5, 3.5))
    order = [i for i in np.argsort(result.dts) if 0 < result.errors[i] < np.inf]
    dts, errors = result.dts[order], result.errors[order]
    color = COLORS[sum(line.get_marker() == "o" for line in one.lines) % len(COLORS)]
    text = f"{label + ': ' if label else ''}rate {result.rate:.2f}"
    one.plot(dts, errors, "o-", color=color, ms=4, lw=1.2, label=text)
    if result.guaranteed_rate is not None and order:
        guide = 0.7 * errors[0] * (dts / dts[0]) ** result.guaranteed_rate
        one.plot(dts, guide, ":", color=color, lw=1.2)
        one.lines[-2].set_label(f"{text} (dotted: {result.guaranteed_rate:g})")
    n = f"{result.moment:g}"
    error = rf"$(\mathrm{{E}}\,\max\,\Vert\mathrm{{error}}\Vert^{{{n}}})^{{1/{n}}}$"
    one.set(xscale="log", yscale="log", xlabel="step", ylabel=error)
    one.set_xticks(dts, [f"{dt:.2g}" for dt in dts])
    one.xaxis.set_minor_locator(NullLocator())
    one.legend(frameon=False, fontsize="small")
    return ax
