"""Turns the health of a run into at most one warning."""

from typing import Any

import jax
import numpy as np

from ..backend.staging import is_tracing
from ..checks import warn
from ..engine import Health
from ..engine.collectors import COARSE
from ..noise import LocalError
from ..stepping.status import Status

_CAUSES = {
    Status.NOT_FINITE: (
        "became infinite or NaN. If the true solution stays finite, use a smaller step or a mesh "
        "from `adapt_mesh`, an implicit method if the problem is stiff, or `positive=True` if the "
        "field needs a state that is not negative"
    ),
    Status.NO_ROOT: (
        "reached an implicit step for which Newton found no root that continues the solution. "
        "Use a smaller step, or a mesh from `adapt_mesh`"
    ),
    Status.INVALID_INPUT: "had an invalid mesh or dose time. Check that they lie in the span",
}


def report_health(health: Health, noise: Any, mesh: Any) -> None:
    """Warn of failures, or else of noise that cannot be trusted. Under a trace, do nothing."""
    if not is_tracing():
        health = jax.tree.map(np.asarray, health)
        if message := _failures(health, mesh) or _coarse(health, noise) or _faint(health, noise):
            warn(message)


def _failures(health: Health, mesh: Any) -> str | None:
    members, failed = health.statuses.sum(), health.statuses[1:].sum()
    if not failed:
        return None
    first = health.failure_times[int(mesh[-1] < mesh[0])]
    causes = [f"{n:,} {text}." for code, text in _CAUSES.items() if (n := health.statuses[code])]
    return (
        f"{failed:,} of {members:,} members failed, the first at t = {first:.6g}: "
        f"{' '.join(causes)} Failed members are NaN from then on, and left out of the statistics."
    )


def _coarse(health: Health, noise: Any) -> str | None:
    if not (health.coarse and isinstance(noise, LocalError)):
        return None
    return (
        f"The step is too coarse for the error estimate to be trusted: in {health.coarse:,} of "
        f"{health.statuses.sum():,} members, one step's error was over {COARSE:.0%} of a "
        "component's size. Use a smaller step, a higher order, or a mesh from `adapt_mesh`."
    )


def _faint(health: Health, noise: Any) -> str | None:
    if health.failure_times[0].dtype != np.float32 or 2 * health.faint <= health.statuses.sum():
        return None
    if not any(callable(x) or np.any(x) for x in jax.tree.leaves(noise.scale)):
        return None
    return (
        "The noise is below the rounding error of the float32 state, so the spread does not show "
        'the true error. Call `jax.config.update("jax_enable_x64", True)` and give a float64 '
        "`y0`, or take larger steps."
    )
