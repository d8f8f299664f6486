"""Turns the health of a run into at most one warning."""

import jax
import numpy as np

from ..backend import HostOrDevice
from ..backend.jaxprs.staging import is_tracing
from ..checks import warn
from ..engine import Health
from ..engine.member.health import COARSE
from ..noise import LocalError, Randomisation
from ..stepping.scheme import Scheme
from ..stepping.status import Status

_CHATTER = (
    "fired events again and again without headway, as a ball does when it comes to rest. End the "
    "span before that, add an event with `stop=True`, or let the reset move clear of the condition"
)
_SLIDING = (
    "went to and fro across a switch of the field, in a slide that cannot be followed. Smooth that "
    "switch, as with `jax.nn.sigmoid`, or give it hysteresis through events"
)
_CAUSES = {
    Status.NOT_FINITE: (
        "became infinite or NaN, or was on its way there. If the true solution stays finite, use a "
        "smaller step or leave the step out, use an implicit method if the problem is stiff, or "
        "`positive=True` if the field needs a state that is not negative"
    ),
    Status.NO_ROOT: (
        "reached an implicit step for which Newton found no root that continues the solution. "
        "Use a smaller step, or leave the step out"
    ),
    Status.INVALID_INPUT: "had an invalid mesh or dose time. Check their values",
    Status.OUT_OF_STEPS: "fired more than ten million events. Solve the span in parts",
    Status.CHATTER: "{chatter}",
}
_CAUSES_TO_A_TOLERANCE = {
    Status.NOT_FINITE: (
        "became infinite or NaN, however short the step. Check `y0`, `args` and the field there, "
        "or use `positive=True` if the field needs a state that is not negative"
    ),
    Status.NO_ROOT: (
        "reached an implicit step that had no solution, however short. The solution may blow up "
        "there, or the field may jump: shorten the span, or list that time in `jumps`"
    ),
    Status.INVALID_INPUT: "had an invalid span, tolerance or dose time. Check their values",
    Status.OUT_OF_STEPS: "ran out of steps. Raise `max_steps`, {stiff}or loosen `rtol` and `atol`",
    Status.STEP_TOO_SMALL: (
        "needed a step too small for the precision of the time. The solution may blow up there, or "
        "the field may jump: shorten the span, list that time in `jumps`, or loosen `rtol` and "
        "`atol`{wider}"
    ),
    Status.CHATTER: "{chatter}",
}


_CAUSES_WITH_DELAYS = {
    Status.HISTORY_FULL: (
        "took more steps within one delay than there is room for. Loosen `rtol`, or on a mesh "
        "use a longer step"
    ),
    Status.NEGATIVE_DELAY: "had a delay that was negative or NaN. Keep each at zero or above",
    Status.QUEUE_FULL: (
        "set off a delayed event while eight of its firings were still waiting. Shorten that "
        "event's delay, or write the lag with SBML's `delay` function"
    ),
}


def report_health(health: Health, scheme: Scheme, mesh: HostOrDevice) -> None:
    """Warn of failures, or else of a band that cannot be trusted. Under a trace, do nothing."""
    if not is_tracing():
        health, noise = jax.tree.map(np.asarray, health), scheme.noise
        failures = _failures(health, scheme, mesh)
        if health.statuses[Status.NOT_FINITE] and (
            jax.config.jax_debug_nans or jax.config.jax_debug_infs
        ):
            raise FloatingPointError(failures)
        if (
            message := failures
            or _passed(health)
            or _coarse(health, noise)
            or _faint(health, noise)
        ):
            warn(message)


def _passed(health: Health) -> str | None:
    if np.isnan(np.asarray(health.passed)):
        return None
    return (
        f"The field switches inside the step from t = {health.passed:.6g}. There the method loses "
        "its order, and the band may not hold. Leave `dt` and `mesh` out, so that steps end at "
        "each switch. Or list its time in `jumps`, or give its condition as an `Event`. "
        "`Problem(find_switches=False)` silences this."
    )


def _failures(health: Health, scheme: Scheme, mesh: HostOrDevice) -> str | None:
    members, failed = health.statuses.sum(), health.statuses[1:].sum()
    if not failed:
        return None
    first = health.failure_times[int(mesh[-1] < mesh[0])]
    texts = _causes(scheme)
    causes = [f"{n:,} {text}." for code, text in texts.items() if (n := health.statuses[code])]
    return (
        f"{failed:,} of {members:,} members failed, the first at t = {first:.6g}: "
        f"{' '.join(causes)} Failed members are NaN from then on. So are the statistics of a "
        "solve, unless `skip_failed=True` asks for those of the survivors."
    )


def _causes(scheme: Scheme) -> dict[Status, str]:
    is_explicit = not (scheme.method.is_implicit or scheme.detects_stiffness)
    chatter = [_CHATTER] * bool(scheme.events) + [_SLIDING] * scheme.has_switches
    extras = {
        "chatter": ". Or they ".join(chatter),
        "stiff": "use `Rosenbrock()` if the problem is stiff, " * is_explicit,
        "wider": ". Or give `y0` in float64" * scheme.structure.is_single,
    }
    texts = _CAUSES if scheme.tolerance is None else _CAUSES_TO_A_TOLERANCE
    return {code: text.format(**extras) for code, text in (texts | _CAUSES_WITH_DELAYS).items()}


def _coarse(health: Health, noise: Randomisation | None) -> str | None:
    if not (health.coarse and isinstance(noise, LocalError)):
        return None
    return (
        f"The step is too coarse for the error estimate to be trusted: in {health.coarse:,} of "
        f"{health.statuses.sum():,} members, one step's error, or a fast change that it passed "
        f"over, was over {COARSE:.0%} of a component's size. Use a smaller step, or leave `dt` "
        "and `mesh` out, so that the members pick their own."
    )


def _faint(health: Health, noise: Randomisation | None) -> str | None:
    if health.failure_times[0].dtype != np.float32 or 2 * health.faint <= health.statuses.sum():
        return None
    if noise is None or noise.follows_error:
        return None
    if not any(callable(x) or np.any(x) for x in jax.tree.leaves(noise.scale)):
        return None
    return (
        "The noise is below the rounding error of the float32 state, so the spread does not show "
        "the true error. Give `y0` in float64, take larger steps, or use the default noise."
    )
