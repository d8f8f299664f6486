"""Finds the posterior's highest mode from many starts, and says how far that can be trusted."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...backend.normals import Key
from ...checks import warn
from ..likelihoods.information import EXACT, Effort
from .curvature import fisher_factor
from .landscape import Landscape, Point
from .multistart import CLOSE, Multistart, ProvedStiffError, reached
from .objectives import BoundedPotential, Objective, Potential
from .randomness import generator
from .runs import OUT_OF_TIME, Pacer, Run
from .trust_region import Quadratic

# The starts are chosen among this many draws from the priors, for each start.
CANDIDATES_A_START = 128
# With many groups or parameters a draw is costly, so all of them together get this many solves.
MOST_SOLVES = 2**15
# A solve may take the first of these numbers of steps. This many of the draws that fail are tried
# with the next, which takes its place if one of them does well.
RETRIED = 16
STEP_LIMITS = 1000, 10_000, 2**30
MOST_POLISHING = 2000
TIGHT = Effort(tightening=np.int32(10_000))
# No more optima than this are tested for a valley between them and the best.
MOST_COMPARED = 32


class Optima(NamedTuple):
    """What a search has found.

    Attributes:
        points: Where each start has ended, with the best first.
        plateau: Points that are about as high as the best, with no deep valley between.
        rival: The density of a second mode as a share of the best one's, or 0.
        cut: Why the search has stopped early, if it has.
        unearned: How much log-likelihood a point near the best has gained from the solver's error.
    """

    points: list[Point]
    plateau: list[np.ndarray]
    rival: float
    cut: str
    unearned: float


class Plan(NamedTuple):
    """The settings of a search for the posterior's mode.

    `own` are the user's starts, and `draw(count)` gives the points from which the others come. With
    a `volume` of 1 the peak is that of the unconstrained coordinates, and with 0 that of the
    parameters. `deadline` is a time of `time.monotonic`.
    """

    starts: int
    own: Sequence[np.ndarray]
    volume: float
    draw: Callable[[int], np.ndarray]
    key: Key
    deadline: float
    progress: bool | None


def find_optima(landscape: Landscape, plan: Plan) -> Optima:
    """Runs the multi-start search, and polishes the best optimum that it finds."""
    with Pacer(plan.deadline, plan.progress) as pacer:
        random = generator(plan.key)
        plan = plan._replace(own=list(map(landscape.searched, plan.own)))
        draws = landscape.searched(plan.draw(plan.starts * CANDIDATES_A_START))
        draws[0] = np.median(draws, axis=0)
        objective, runs = _first_runs(landscape, plan, draws, pacer)

        def draw() -> np.ndarray:
            return objective.z(random.choice(draws))

        runs = Multistart(objective, pacer, draw, random).search(runs)
        ends = [x.best for x in runs if x.best is not None]
        _check_finite(ends)
        while (best := _polished(landscape, objective, ends[0].z, plan.volume, pacer)) is None:
            # Only the loose solve had a value there.
            ends = [*ends[1:], ends[0]._replace(value=np.inf)]
            _check_finite(ends)
        # The best fit of pooled data can lie in another valley than that of the groups.
        for x in [draws[0], *plan.own] if landscape.is_pooled and not pacer.cut else ():
            other = _polished(landscape, objective, objective.z(x), plan.volume, pacer)
            best = other if other and other.potential < best.potential else best
        if unearned := _owed_to_error(landscape, best, plan.volume):
            best = _polished(landscape, objective, ends[0].z, plan.volume, pacer, TIGHT) or best
        pacer.show(1)
    # The others keep their distance from the best, as the search has measured it.
    shift = best.potential - ends[0].value
    others = (
        Point(objective.x(x.z), x.value + shift, x.log_likelihood, x.gradient * np.nan)
        for x in ends[1:]
    )
    return Optima([best, *others], *_neighbours(objective, ends), pacer.cut, unearned)


def _first_runs(
    landscape: Landscape, plan: Plan, draws: np.ndarray, pacer: Pacer
) -> tuple[Objective, list[Run]]:
    """Picks the objective and the best starts among `draws`, and begins a run from each."""
    candidates = [*plan.own, *draws[: max(MOST_SOLVES // landscape.lanes, 2 * plan.starts)]]

    def evaluated(objective: Objective, xs: Sequence[np.ndarray]) -> list[Run]:
        runs = [Run(objective.z(x)) for x in xs]
        pacer.advance(objective, runs, 1)
        return runs

    objective, *others = _objectives(landscape, plan.volume)
    tried = evaluated(objective, candidates)
    if sum(x.stiff_trials for x in tried) > 0.1 * len(tried):
        raise ProvedStiffError
    for longer in others:
        # The limit on steps must not hide points that are as good as those within it.
        failed = [i for i, x in enumerate(tried) if x.value == np.inf]
        sample = evaluated(longer, [candidates[i] for i in failed[:RETRIED]])
        usual = np.median([x.value for x in tried if x.value < np.inf] or [np.inf])
        bars = (np.inf if i < len(plan.own) else usual for i in failed)
        is_hidden = any(x.value < bar for x, bar in zip(sample, bars, strict=False))
        if pacer.cut or not (is_hidden or len(failed) == len(tried)):
            break
        objective = longer
        for i, run in zip(failed, evaluated(longer, [candidates[i] for i in failed]), strict=True):
            tried[i] = run
    own, drawn = tried[: len(plan.own)], [x for x in tried[len(plan.own) :] if x.value < np.inf]
    if not (own or drawn):
        raise _nothing_finite(f"any of {len(candidates):,} draws from the priors")
    drawn.sort(key=lambda x: x.value)
    return objective, [x.descending(objective) for x in own + drawn[: plan.starts] if x.best]


def _objectives(landscape: Landscape, volume: float) -> list[Objective]:
    """The objectives for a search, in the order in which to try them: by rising step limit."""
    if landscape.expander is None:
        # The volume keeps a run away from the bounds of its priors, where all slopes vanish.
        return [Potential(landscape, max(volume, 0.1))]
    limits = STEP_LIMITS[-1:] if landscape.density.model.solver.has_fixed_steps else STEP_LIMITS
    return [BoundedPotential(landscape, volume, Effort(np.True_, np.int32(x))) for x in limits]


def _polished(
    landscape: Landscape,
    rough: Objective,
    z: np.ndarray,
    volume: float,
    pacer: Pacer,
    effort: Effort = EXACT,
) -> Point | None:
    """The nearest peak of the density itself, to its last digits. If time is up, `z` as it is."""
    x, factor = rough.x(z), None
    if isinstance(rough, BoundedPotential):
        exact = BoundedPotential(landscape, volume, effort)
        run = Run(z).descending(exact)
        pacer.advance(exact, [run], MOST_POLISHING // 10)
        # A peak that counts the volume lies clear of the bounds.
        x = exact.x(np.clip(run.z, *exact.box.limits(1e-3 * volume)))
        factor = fisher_factor(landscape, x)
    potential = Potential(landscape, volume, factor, effort)
    run = Run(x).descending(potential)
    pacer.advance(potential, [run], MOST_POLISHING)
    if run.stiff_trials:
        raise ProvedStiffError
    found = run.best or potential.at([x])[0]
    return Point(*found[:4]) if found.value < np.inf else None


def _owed_to_error(landscape: Landscape, point: Point, volume: float) -> float:
    """The log-likelihood that `point` loses in a far tighter solve, or 0 if that is little.

    A search can shrink a state below `atol` and scale it up again, and so fit the solver's error.
    """
    if landscape.expander is None or landscape.density.model.solver.has_fixed_steps:
        return 0.0
    tight = landscape.expander(point.x[None], volume, TIGHT)
    loss = point.log_likelihood - tight.log_likelihoods[0]
    return float(loss) if CLOSE < loss < np.inf else 0.0


def _neighbours(objective: Objective, ends: Sequence[Quadratic]) -> tuple[list[np.ndarray], float]:
    """Splits the optima about as high as the best by whether a valley parts them from it.

    It returns the `plateau` and the `rival` of `Optima`.
    """
    best, close = ends[0], [x for x in ends[:MOST_COMPARED] if x.value < ends[0].value + 3]
    middles = objective.at([(x.z + best.z) / 2 for x in close])
    are_apart = [middle.value > x.value + 5 for x, middle in zip(close, middles, strict=True)]
    rivals = [np.exp(best.value - x.value) for x in itertools.compress(close, are_apart)]
    plateau = [
        objective.x(x.z) for x, is_apart in zip(close, are_apart, strict=True) if not is_apart
    ]
    return plateau, max(rivals, default=0.0)


def _check_finite(ends: Sequence[Quadratic]) -> None:
    if ends[0].value == np.inf:
        raise _nothing_finite(f"any of the {len(ends)} starts")


def _nothing_finite(where: str) -> ValueError:
    return ValueError(
        f"The likelihood or its gradient is not finite at {where}. Check with `solve` that the "
        "problem runs for typical values, and that `observe` is valid for its states, as a "
        "logarithm is only above zero. If you know values that work, give them as `start`."
    )


def report_doubts(optima: Optima) -> None:
    """Warn that the search was cut short, of another mode about as high, or of a lone best."""
    count = len(optima.points)
    if optima.cut:
        remedy = "Raise `time_limit`" if optima.cut == OUT_OF_TIME else "Let it finish"
        warn(
            f"The search {optima.cut}, so this is only the best fit so far. {remedy}, or give this "
            "`mode` as `start`."
        )
    elif optima.unearned:
        warn(
            f"Near the best fit, the solver's error adds {optima.unearned:.3g} to the "
            "log-likelihood, as it can where a state is as small as `atol`. The mode is from a "
            "tighter solve, but any draws are not. Lower `atol` and `rtol`."
        )
    elif optima.rival:
        warn(
            f"The posterior has a second mode, with {optima.rival:.0%} of the best one's density, "
            "and the result describes only the best. Use `SMC()`, narrow the priors to the "
            "mode that you mean, or remove a symmetry from the model."
        )
    elif count > 3 and reached([x.potential for x in optima.points]) == 1:
        warn(
            f"Only 1 of {count} starts reached the best optimum, so a better one may have been "
            "missed. Look at `plot_optima()`, and raise `starts`, give `start`, or narrow the "
            "priors."
        )
