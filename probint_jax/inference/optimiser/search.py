"""Finds the posterior's highest mode from many starts, and says how far that can be trusted."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...backend.normals import Key
from ...checks import warn
from ..likelihoods.information import EXACT, Accuracy
from ..target.curvature import Optimum, fisher_factor
from ..target.evaluation import Evaluation, ProvedStiffError
from ..target.randomness import generator
from ..target.target import Target
from .multistart import CLOSE, Multistart, reached
from .objectives import BoundedPotential, Objective, Potential
from .runs import OUT_OF_TIME, LocalSearch, Pacer

# The starts are chosen among this many draws from the priors, for each start.
CANDIDATES_A_START = 128
# With many groups or parameters a draw is costly, so all of them together get this many solves.
MAX_SOLVES = 2**15
# A solve may take the first of these numbers of steps. This many of the draws that fail are tried
# with the next, which takes its place if one of them does well.
RETRIED = 16
STEP_LIMITS = 1000, 10_000, 2**30
MAX_POLISHING = 2000
# A marginal is costly, and no smoother than this.
MARGINAL_DIGITS = 2e-4
# The share of the draws on which the explicit method may give up. The descents then show whether
# the good fits lie among them.
MAX_STIFF_DRAWS = 0.3
TIGHT = Accuracy(tightening=np.int32(10_000))
# No more optima than this are tested for a valley between them and the best.
MAX_COMPARED = 32
# Up to this many modes count, if their potential is within this of the best one's, and their
# probability is above this share of its. A valley between two is at least this deep.
MAX_MODES, HIGHEST_MODE, MIN_SHARE, VALLEY = 8, 10.0, 1e-3, 2.0


class Optima(NamedTuple):
    """What a search has found.

    Attributes:
        points: Where each start has ended, with the best first.
        modes: The best, and any others that a sampler must cover.
        rival: The density of a second mode that is not among those, as a share of the best's, or 0.
        cut: Why the search has stopped early, if it has.
        unearned: How much log-likelihood a point near the best has gained from the solver's error.
    """

    points: list[Evaluation]
    modes: list[Optimum]
    rival: float
    cut: str
    unearned: float


class SearchPlan(NamedTuple):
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


def find_optima(target: Target, plan: SearchPlan) -> Optima:
    """Runs the multi-start search, and polishes the best optimum that it finds."""
    with Pacer(plan.deadline, plan.progress) as pacer:
        random = generator(plan.key)
        plan = plan._replace(own=list(map(target.searched, plan.own)))
        draws = target.searched(plan.draw(plan.starts * CANDIDATES_A_START))
        draws[0] = np.median(draws, axis=0)
        objective, runs = _first_runs(target, plan, draws, pacer)

        def draw() -> np.ndarray:
            return objective.z(random.choice(draws))

        runs = Multistart(objective, pacer, draw, random).search(runs)
        ends = [x.best for x in runs if x.best is not None]
        _check_finite(ends)
        while (best := _polished(target, objective, ends[0].x, plan.volume, pacer)) is None:
            # Only the loose solve had a value there.
            ends = [*ends[1:], ends[0]._replace(potential=np.array(np.inf))]
            _check_finite(ends)
        # The best fit of pooled data can lie in another valley than that of the groups.
        for x in [draws[0], *plan.own] if target.is_marginal and not pacer.cut else ():
            other = _polished(target, objective, objective.z(x), plan.volume, pacer)
            best = other if other and other.potential < best.potential else best
        if unearned := _owed_to_error(target, best, plan.volume):
            best = _polished(target, objective, ends[0].x, plan.volume, pacer, TIGHT) or best
        (_, *plateau), *others = _basins(objective, ends)
        modes = [Optimum(target, best, [objective.x(x.x) for x in plateau])]
        for first, *_ in others[: MAX_MODES - 1] if plan.volume and not pacer.cut else ():
            if point := _polished(target, objective, first.x, plan.volume, pacer):
                modes += _if_new(Optimum(target, point), modes)
        pacer.show(1)
    modes.sort(key=lambda x: float(x.point.potential))
    left = others[MAX_MODES - 1 if plan.volume else 0 :]
    rival = np.exp(ends[0].potential - left[0][0].potential) if left else 0.0
    # The others keep their distance from the best, as the search has measured it.
    shift = best.potential - ends[0].potential
    rest = (Evaluation(objective.x(x.x), x.potential + shift, x.log_likelihood) for x in ends[1:])
    return Optima([modes[0].point, *rest], modes, rival * (rival > 0.02), pacer.cut, unearned)


def _first_runs(
    target: Target, plan: SearchPlan, draws: np.ndarray, pacer: Pacer
) -> tuple[Objective, list[LocalSearch]]:
    """Picks the objective and the best starts among `draws`, and begins a run from each."""
    candidates = [*plan.own, *draws[: max(MAX_SOLVES // target.evaluate.lanes, 2 * plan.starts)]]

    def evaluated(objective: Objective, xs: Sequence[np.ndarray]) -> list[LocalSearch]:
        runs = [LocalSearch(objective.z(x)) for x in xs]
        pacer.advance(objective, runs, 1)
        return runs

    objective, *others = _objectives(target, plan.volume)
    tried = evaluated(objective, candidates)
    if sum(x.stiff_trials for x in tried) > MAX_STIFF_DRAWS * len(tried):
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
    return objective, [x.descending(objective) for x in own + _spread(drawn, plan.starts) if x.best]


def _spread(drawn: list[LocalSearch], count: int) -> list[LocalSearch]:
    """The best of the sorted draws, but for a few that are nearly as good and far from any better.

    With few parameters all the best draws may lie in one mode. The others lead other clusters, as
    in the nearest-better clustering of Preuss (2010).
    """
    near = np.array([x.z for x in drawn[: 32 * count] if x.value < drawn[0].value + HIGHEST_MODE])
    if len(near) <= count:
        return drawn[:count]
    gaps = np.array([np.linalg.norm(near[:i] - near[i], axis=1).min() for i in range(1, len(near))])
    leaders = 1 + np.argsort(-gaps)[: count // 4]
    late = [drawn[i] for i in leaders if i >= count - count // 4 and gaps[i - 1] > 4 * gaps.mean()]
    return list(dict.fromkeys([*drawn[: count - len(late)], *late, *drawn]))[:count]


def _objectives(target: Target, volume: float) -> list[Objective]:
    """The objectives for a search, in the order in which to try them: by rising step limit."""
    if not target.has_information:
        # The volume keeps a run away from the bounds of its priors, where all slopes vanish.
        return [Potential(target, max(volume, 0.1), EXACT)]
    limits = STEP_LIMITS[-1:] if target.density.model.solver.has_fixed_steps else STEP_LIMITS
    return [BoundedPotential(target, volume, Accuracy(np.True_, np.int32(x))) for x in limits]


def _polished(
    target: Target,
    rough: Objective,
    z: np.ndarray,
    volume: float,
    pacer: Pacer,
    accuracy: Accuracy = EXACT,
) -> Evaluation | None:
    """The nearest peak of the density itself, to its last digits. If time is up, `z` as it is."""
    x, factor, enough = rough.x(z), None, MARGINAL_DIGITS * target.is_marginal
    if isinstance(rough, BoundedPotential):
        exact = BoundedPotential(target, volume, accuracy)
        run = LocalSearch(z).descending(exact, enough)
        pacer.advance(exact, [run], MAX_POLISHING // 10)
        # A peak that counts the volume lies clear of the bounds.
        x = exact.x(np.clip(run.z, *exact.box.limits(1e-3 * volume)))
        factor = fisher_factor(target, x)
    potential = Potential(target, volume, accuracy, factor)
    run = LocalSearch(x).descending(potential, enough)
    pacer.advance(potential, [run], MAX_POLISHING)
    if run.stiff_trials:
        raise ProvedStiffError
    found = run.best or potential.at([x])[0]
    return found if found.potential < np.inf else None


def _owed_to_error(target: Target, point: Evaluation, volume: float) -> float:
    """The log-likelihood that `point` loses in a far tighter solve, or 0 if that is little.

    A search can shrink a state below `atol` and scale it up again, and so fit the solver's error.
    """
    if not target.has_information or target.density.model.solver.has_fixed_steps:
        return 0.0
    tight = target.evaluate(point.x[None], volume, TIGHT)
    loss = point.log_likelihood - tight.log_likelihood[0]
    return float(loss) if CLOSE < loss < np.inf else 0.0


def _basins(objective: Objective, ends: Sequence[Evaluation]) -> list[list[Evaluation]]:
    """The high `ends`, in groups that valleys part. Each has its best, then those about as high."""
    basins = list[list[Evaluation]]()
    high = [x for x in ends if x.potential < ends[0].potential + HIGHEST_MODE]
    distinct = np.unique(np.round([x.x for x in high], 3), return_index=True, axis=0)[1]
    left = [high[i] for i in np.sort(distinct)[:MAX_COMPARED]]
    while left and len(basins) <= MAX_MODES:
        best, *left = left
        middles = objective.at([(x.x + best.x) / 2 for x in left]) if left else []
        are_apart = [
            middle.potential > x.potential + VALLEY for x, middle in zip(left, middles, strict=True)
        ]
        pairs = list(zip(left, are_apart, strict=True))
        basins.append(
            [
                best,
                *(x for x, is_apart in pairs if not is_apart and x.potential < best.potential + 3),
            ]
        )
        left = [x for x, is_apart in pairs if is_apart]
    return basins


def _if_new(found: Optimum, modes: list[Optimum]) -> list[Optimum]:
    """The mode, unless it is one of the `modes` or has too little probability beside them."""
    distances = (
        np.linalg.norm(np.linalg.solve(x.frame.factor, found.point.x - x.point.x)) for x in modes
    )
    share = found.log_mass(found.frame) - max(x.log_mass(x.frame) for x in modes)
    return [found] if min(distances) > 2 and share > np.log(MIN_SHARE) else []


def _check_finite(ends: Sequence[Evaluation]) -> None:
    if ends[0].potential == np.inf:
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
            "which the result leaves out. Use `SMC()`, narrow the priors to the "
            "mode that you mean, or remove a symmetry from the model."
        )
    elif count > 3 and reached([float(x.potential) for x in optima.points]) == 1:
        warn(
            f"Only 1 of {count} starts reached the best optimum, so a better one may have been "
            "missed. Look at `plot_optima()`, and raise `starts`, give `start`, or narrow the "
            "priors."
        )
