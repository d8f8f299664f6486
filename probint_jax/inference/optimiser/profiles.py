"""Profiles: the lowest potential at each value of one coordinate, followed out to a threshold.

Each end is a generator, as a descent is, so all of them share the search's calls and threads. It
walks outwards by an augmented Lagrangian: a spring pulls the coordinate on, and a descent of all
coordinates comes to rest on the profile. Unlike a jump of one coordinate, that never leaves a
narrow valley. A walk may follow a branch that is not the lowest, so each end is challenged from
elsewhere.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..target.evaluation import Evaluation, ProvedStiffError
from .objectives import Objective
from .runs import LocalSearch, Pacer

Search: TypeAlias = Generator[np.ndarray, Evaluation, Evaluation]

# A step's spring holds this share of the threshold. Steps start no longer than this.
ENERGY, FIRST_STEP, MAX_POINTS = 0.25, 0.5, 60
# In the potential: how near an end is to the threshold, what counts as a better point, and how well
# the points on the way are found.
ON_THRESHOLD, BETTER, ROUGHLY = 1e-3, 0.02, 3e-3
# Without a bound, a profile that is still low this many of the prior's widths away is open.
FAR = 40.0
# A descent and a walk may take this many of the objective's stages. A descent that is cut short
# overstates the profile, and so narrows the interval.
MAX_STAGES, MAX_WALK = 24, 160
MAX_ROUNDS, CHALLENGERS = 8, 3


class End(NamedTuple):
    """One side of a profile, outwards. If it `is_settled` and not open, the last ends it."""

    points: list[Evaluation]
    is_open: bool
    is_settled: bool = True

    def is_passed_by(self, others: Sequence[Evaluation], place: int, side: int) -> bool:
        last = self.points[-1].x[place]
        return not self.is_open and any(side * (x.x[place] - last) > 0 for x in others)


class _Spring(NamedTuple):
    place: int
    side: int
    goal: float
    stiffness: float

    def added(self, point: Evaluation) -> Evaluation:
        unit, gap = np.eye(len(point.x))[self.place], point.x[self.place] - self.goal
        return point._replace(
            potential=point.potential + self.stiffness * gap**2 / 2,
            gradient=point.gradient + self.stiffness * gap * unit,
            information=point.information
            + (np.diag(self.stiffness * unit) if point.information.size else 0),
        )


class Profiler:
    """Profiles an objective. One that starts from its last point must take the walks `in_turn`."""

    def __init__(self, objective: Objective, pacer: Pacer, rise: float, in_turn: bool) -> None:
        self.objective, self.pacer, self.rise, self.in_turn = objective, pacer, rise, in_turn
        self._evaluations = Counter[tuple | None]()

    def lowest(self, starts: Sequence[np.ndarray]) -> list[Evaluation]:
        """The optimum from each of the `starts`, with the best first."""
        found = self._side_by_side([self._descend(z) for z in starts])
        return sorted(found, key=_potential)

    def ends(
        self, optima: list[Evaluation], places: Sequence[int]
    ) -> tuple[Evaluation, dict[tuple[int, int], End]]:
        """The best point, and the end of each of the `places` on each side, -1 and 1."""
        best, known = optima[0], list(optima)
        sides = [(place, side) for place in places for side in (-1, 1)]
        found: dict[tuple[int, int], End] = {}
        for _ in range(MAX_ROUNDS):
            level = float(best.potential) + self.rise
            inside = [x for x in known if x.potential < level - BETTER]
            # Any low point beyond an end shows that the end is wrong.
            due = [x for x in sides if x not in found or found[x].is_passed_by(inside, *x)]
            if not due:
                break
            walks = [self._walk(best, inside, found.get(x), *x) for x in due]
            found |= dict(zip(due, self._side_by_side(walks), strict=True))
            known += [x for key in due for x in found[key].points]
            if (lowest := min(known, key=_potential)).potential < best.potential - BETTER:
                best, found = self.lowest([lowest.x])[0], {}
                known.append(best)
        return best, found

    def _walk(
        self, best: Evaluation, inside: list[Evaluation], earlier: End | None, place: int, side: int
    ) -> Generator[np.ndarray, Evaluation, End]:
        level, energy = best.potential + self.rise, ENERGY * self.rise
        outermost = max(inside, key=lambda x: side * x.x[place])
        points = [x for x in (earlier.points[:-1] if earlier else [best]) if x.potential < level]
        here = max(points[-1], outermost, key=lambda x: side * x.x[place])
        length, slope = _first_step(here, place, energy), 0.0
        budget = self._evaluations[place, side] + MAX_WALK * self.objective.stage * (
            not earlier or earlier.is_settled
        )
        for _ in range(MAX_POINTS):
            if self._is_open(here, best, place, side):
                return End(points if here is points[-1] else [*points, here], True)
            if self._evaluations[place, side] >= budget:
                break
            # The square root of a quadratic profile is linear.
            root = math.sqrt(max(here.potential - best.potential, 1e-2))
            wanted = min(2 * root * (self.rise**0.5 - root), energy)
            step = wanted / max(slope, abs(wanted) / length, 1e-300)
            stiffness = 2 * energy / max(abs(step), length / 30) ** 2
            goal = here.x[place] + side * (step + slope / stiffness)
            is_last = here.potential + 2 * slope * step > level - BETTER
            trial = yield from self._descend(
                here.x, _Spring(place, side, goal, stiffness), ROUGHLY * (not is_last)
            )
            moved = side * (trial.x - here.x)[place]
            slope = max(side * (goal - trial.x[place]) * stiffness, 0)
            if trial.potential < best.potential - BETTER:
                return End([*points, trial], False)
            if abs(trial.potential - level) < ON_THRESHOLD:
                rival = yield from self._challenge(
                    trial, inside, _Spring(place, side, goal, stiffness)
                )
                if rival is trial:
                    return End([*points, trial], False)
                trial, slope = rival, 0.0
            if trial.potential < level - BETTER and side * (trial.x - points[-1].x)[place] > 0:
                points.append(trial)
            if step > 0:
                length = (
                    min(2.5 * step, 2 * FIRST_STEP + abs(trial.x - best.x)[place] / 2)
                    if moved > 0.7 * length
                    else length * (0.5 if moved < step / 4 else 1)
                )
            here = trial
        points += [outermost] * End(points, False).is_passed_by([outermost], place, side)
        return End(points, False, is_settled=False)

    def _is_open(self, here: Evaluation, best: Evaluation, place: int, side: int) -> bool:
        """Whether the profile is sure to be below its threshold at the bound."""
        room = side * (self.objective.limits[side > 0][place] - here.x[place])
        if room > 1e-3:
            return room == np.inf and side * (here.x - best.x)[place] > FAR
        rise = room * (abs(here.gradient[place]) + here.information[place, place] * room)
        return bool(here.potential + rise < best.potential + self.rise)

    def _challenge(self, end: Evaluation, others: list[Evaluation], spring: _Spring) -> Search:
        """A lower point than an `end`, if its spring finds one from far-apart `others`."""
        taken, starts = [end.x], np.array([x.x for x in others])
        for _ in range(0 if self.in_turn else CHALLENGERS):
            gaps = np.delete(starts - np.array(taken)[:, None], spring.place, -1)
            if (distances := np.linalg.norm(gaps, axis=-1).min(0)).max() < FIRST_STEP:
                break
            taken.append(starts[distances.argmax()])
            found = yield from self._descend(taken[-1], spring, ROUGHLY)
            if spring.added(found).potential < spring.added(end).potential - BETTER:
                return found
        return end

    def _descend(
        self, start: np.ndarray, spring: _Spring | None = None, enough: float = 0.0
    ) -> Search:
        """The lowest trial of a descent from `start`, with the energy of any `spring` added."""
        descent, trials = self.objective.descent(start, enough), []
        with contextlib.suppress(StopIteration):
            z = next(descent)
            for _ in range(MAX_STAGES * self.objective.stage):
                found = yield z
                self._evaluations[spring and spring[:2]] += 1
                trials.append((spring.added(found) if spring else found, found))
                z = descent.send(trials[-1][0])
        return min(trials, key=lambda x: _potential(x[0]))[1]

    def _side_by_side(self, searches: Sequence[Generator[np.ndarray, Evaluation, object]]) -> list:
        runs = list(map(LocalSearch.of, searches))
        for batch in [[x] for x in runs] if self.in_turn else [runs]:
            while any(x.trial is not None for x in batch):
                self.pacer.advance(self.objective, batch, self.objective.stage)
                self.pacer.show(np.mean([x.trial is None for x in runs]))
                if self.pacer.cut:
                    raise KeyboardInterrupt
                if any(x.stiff_trials for x in batch):
                    raise ProvedStiffError
        return [x.result for x in runs]


def _potential(point: Evaluation) -> float:
    return float(point.potential)


def _first_step(point: Evaluation, place: int, energy: float) -> float:
    """The step over which the profile rises by `energy`, by the quadratic model if there is one."""
    if not point.information.size:
        return 0.01
    matrix = point.information + np.diag(1 + 1e-10 * np.diag(point.information))
    return min(math.sqrt(2 * energy * abs(np.linalg.inv(matrix)[place, place])), FIRST_STEP)
