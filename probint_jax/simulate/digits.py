"""Tightens the tolerances until an answer has the digits that were asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, PyTree

from ..backend.jaxprs.staging import is_tracing
from ..checks import whole_number
from ..model.problem import Problem, structure_of
from ..noise import Randomisation
from ..results import Ensemble
from .steps import Steps, checked_tolerance

# The bounds on the ratio of one run's tolerances to those of the run before.
MIN_RATIO, MAX_RATIO = 1e-3, 0.1
# A given `atol` is lowered to `rtol` times this share of a component's largest size.
ABSOLUTE_SHARE = 1e-2
# The tightest `rtol`, in roundings.
FEWEST_ROUNDINGS = 8

Sizes: TypeAlias = Float[np.ndarray, "members components"]
Output: TypeAlias = Callable[..., PyTree] | None


class Attempt(NamedTuple):
    """A run, and the call that gives its warnings."""

    ensemble: Ensemble
    report: Callable[[], None]


def checked_digits(digits: int, noise: Randomisation | None, steps: Steps) -> int:
    digits = whole_number(digits, "digits", 1)
    if steps.dt is not None or steps.mesh is not None:
        raise ValueError(
            "`digits` works by tightening the tolerances, so the steps cannot be fixed. Leave out "
            f"`{'mesh' if steps.dt is None else 'dt'}`, or leave out `digits`."
        )
    if noise is None:
        raise ValueError(
            "`digits` reads the error from the ensemble's band, which `noise=None` does not have. "
            "Leave `noise` out, or give `rtol` and `atol` in place of `digits`."
        )
    if is_tracing():
        raise ValueError(
            "`digits` repeats the run until its result will do, so it cannot run under `jit`, "
            "`vmap` or `grad`. Run it once outside, and pass `ensemble.provenance.tolerances` on "
            "as `rtol` and `atol`."
        )
    return digits


def refined(
    problem: Problem,
    attempt: Callable[[Steps], Attempt],
    sizes: Callable[[Ensemble], tuple[Sizes, Sizes]],
    steps: Steps,
    digits: int,
) -> tuple[Attempt, str | None]:
    """Tightens the tolerances, run after run, until the answer has these `digits`.

    It returns the first run that will do, or else the best and why it falls short.

    A run will do if its band, and its distance from the looser run before it, are both within the
    target. `sizes` gives the largest sizes of a run's states, and of the values that it keeps.
    """
    state, target = structure_of(problem.y0), 10.0**-digits
    given = checked_tolerance(steps.rtol, steps.atol, state)
    floor = FEWEST_ROUNDINGS * float(np.finfo(state.dtype).eps)
    rtol = min(target / 10, 1 if steps.rtol is None else float(given.rtol))
    rtol = max(rtol, floor / MAX_RATIO)
    atol = None if given.atol is None else np.broadcast_to(given.atol, state.size)
    last, ratio, error = attempt(steps._replace(rtol=rtol, atol=atol)), MAX_RATIO, math.inf
    while rtol > 1.5 * floor:
        ratio = max(ratio, floor / rtol)
        rtol *= ratio
        if atol is not None:
            of_states = sizes(last.ensemble)[0]
            least = np.where(of_states > 0, of_states, np.inf).min(axis=0)
            atol = np.minimum(atol * ratio, rtol * ABSOLUTE_SHARE * least)
        new = attempt(steps._replace(rtol=rtol, atol=atol))
        if new.ensemble.ok.sum() < last.ensemble.ok.sum():
            return last, _shortfall(digits, error, _FAILED.format(rtol))
        last, error = new, _error(new.ensemble, last.ensemble, sizes(new.ensemble)[1])
        if error <= target:
            return last, None
        ratio = float(np.clip(0.3 * target / (error * ratio), MIN_RATIO, MAX_RATIO))
    return last, _shortfall(digits, error, _AT_ROUNDING.format(state.dtype))


def sizer(
    sketch: Callable[[Output], Attempt], has_own_saves: bool, of: Output
) -> Callable[[Ensemble], tuple[Sizes, Sizes]]:
    """The `sizes` function for `refined`, which gives each component's largest size in a run.

    What the runs do not keep of the path, a `sketch` without noise must show.
    """
    states = _largest(sketch(None).ensemble) if has_own_saves or of is not None else 0
    values = states if of is None else _largest(sketch(of).ensemble) if has_own_saves else 0

    def sizes(run: Ensemble) -> tuple[Sizes, Sizes]:
        kept = np.maximum(_largest(run), values)
        return kept if of is None else np.asarray(states), kept

    return sizes


def _largest(run: Ensemble) -> Sizes:
    return np.fmax.reduce(abs(_values(run)), axis=1, initial=0)


_FAILED = "members fail at `rtol={:.1g}`. Raise `max_steps`, use a method of higher order"
_AT_ROUNDING = (
    "the tolerances are at the limit of rounding in {}. If the problem is chaotic, its errors grow "
    "with time: shorten the span"
)


def _shortfall(digits: int, error: float, cause: str) -> str:
    held = "none are" if error > 0.1 else f"only {math.floor(-math.log10(error))} are"
    return f"Of the {digits} digits asked for, {held} confirmed, since {cause}, or ask for fewer."


def _error(run: Ensemble, looser: Ensemble, sizes: Sizes) -> float:
    """A run's largest error as a share of `sizes`, by its band and its distance from `looser`.

    Members with inputs of their own have no common band, so the solver's error stands for it.
    """
    values, is_ok = _values(run), np.asarray(run.ok)
    errors = abs(values - _values(looser))
    if run.provenance.shares_inputs and is_ok.any():
        errors = np.fmax(errors, np.ptp(np.quantile(values[is_ok], [0.025, 0.975], axis=0), axis=0))
    share = (np.fmax.reduce(errors, axis=1, initial=0) / np.where(sizes > 0, sizes, 1)).max(
        initial=0
    )
    if not run.provenance.shares_inputs:
        widths = 2 * 1.96 * np.sqrt(np.fmax.reduce(np.asarray(run._solver_variances()), initial=0))
        typical = np.sqrt((sizes**2).mean(axis=0))
        share = max(share, (widths / np.where(typical > 0, typical, 1)).max())
    return float(share)


def _values(ensemble: Ensemble) -> Float[np.ndarray, "members times components"]:
    return np.asarray(ensemble._paths())
