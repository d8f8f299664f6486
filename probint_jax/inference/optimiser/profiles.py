"""Profiles: the lowest potential at each value of one coordinate, followed out to a threshold.

Each end is a generator, as a descent is, so all of them share the search's calls and threads. It
predicts the next point from the last two, and corrects that by a descent of the other coordinates.
A walk may follow a branch that is not the lowest, so each end is challenged from other points.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..target.evaluation import Evaluation, ProvedStiffError
from .objectives import Objective
from .runs import Pacer, Run

Search: TypeAlias = Generator[np.ndarray, Evaluation, Evaluation]

# A walk aims to reach its threshold in about this many steps, none of them longer than this.
STEPS, LONGEST_STEP, MAX_POINTS = 5, 0.5, 80
# In the potential: how near an end is to the threshold, what counts as a better point, and how well
# the points on the way are found.
ON_THRESHOLD, BETTER, ROUGHLY = 1e-3, 0.02, 3e-3
# Without a bound, a profile that is still low this many of the prior's widths away is open.
FAR = 40.0
MAX_ROUNDS, MAX_EVALUATIONS, CHALLENGERS = 8, 150, 3


class End(NamedTuple):
    """The points of one side of a profile, outwards. Unless it `is_open`, the last is its end."""

    points: list[Evaluation]
    is_open: bool

    def is_passed_by(self, others: Sequence[Evaluation], place: int, side: int) -> bool:
        last = self.points[-1].x[place]
        return not self.is_open and any(side * (x.x[place] - last) > 0 for x in others)


class Profiler:
    """Profiles an objective. One that starts from its last point must take the walks `in_turn`."""

    def __init__(self, objective: Objective, pacer: Pacer, rise: float, in_turn: bool) -> None:
        self.objective, self.pacer, self.rise, self.in_turn = objective, pacer, rise, in_turn

    def lowest(self, starts: Sequence[np.ndarray]) -> list[Evaluation]:
        """The optimum from each of the `starts`, with the best first."""
        found = self._side_by_side([self._descend(z, None) for z in starts])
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
        level, bound = best.potential + self.rise, self.objective.limits[side > 0][place]
        last = bound if np.isfinite(bound) else best.x[place] + side * FAR
        outermost = max(inside, key=lambda x: side * x.x[place])
        points = [x for x in (earlier.points[:-1] if earlier else [best]) if x.potential < level]
        if outermost is not best and side * (outermost.x[place] - points[-1].x[place]) > 0:
            points.append((yield from self._descend(outermost.x, place, ROUGHLY)))
        tangent, length = _first_step(points[-1], place, self.rise)
        beyond: Evaluation | None = None
        for _ in range(MAX_POINTS):
            here = points[-1]
            if (room := side * (last - here.x[place])) <= 1e-9:
                return End(points, True)
            if beyond is None:
                step = side * min(length, room)
            else:
                step = _crossing(here, beyond, place, best.potential, self.rise) - here.x[place]
                tangent = (
                    tangent
                    if beyond.potential == np.inf
                    else (beyond.x - here.x) / (beyond.x - here.x)[place]
                )
            trial = yield from self._corrected(
                here, step * tangent, place, ROUGHLY * (beyond is None)
            )
            if trial.potential < best.potential - BETTER:
                return End([*points, trial], False)
            is_narrow = (
                beyond is not None
                and abs(beyond.x - here.x)[place] < 1e-6 * abs(here.x - best.x)[place] + 1e-12
            )
            if is_narrow or (beyond is not None and abs(trial.potential - level) < ON_THRESHOLD):
                rival = yield from self._challenge(trial, [best, *inside], place)
                if not rival.potential < min(level, trial.potential) - BETTER:
                    return End([*points, trial if trial.potential < np.inf else here], False)
                trial, beyond, tangent = rival, None, np.eye(len(tangent))[place]
            elif trial.potential >= level:
                beyond = trial
                continue
            else:
                tangent = (trial.x - here.x) / step
            # The square root of a quadratic profile is linear.
            gain = np.diff(
                np.sqrt(np.maximum([here.potential, trial.potential] - best.potential, 0))
            )[0]
            growth = np.clip(self.rise**0.5 / STEPS / max(gain, 1e-9), 0.5, 2.5)
            length = min(
                max(abs(step), length / 4) * growth,
                max(LONGEST_STEP, abs(trial.x - best.x)[place] / 2),
            )
            points.append(trial)
        raise ValueError(
            "A profile has not settled, so the density may be rough. Lower `rtol`, or use float64."
        )

    def _corrected(self, here: Evaluation, move: np.ndarray, place: int, enough: float) -> Search:
        """The lowest point after a predicted `move`, or after its part in `place` if that fails."""
        found = yield from self._descend(here.x + move, place, enough)
        if found.potential > here.potential + self.rise and np.count_nonzero(move) > 1:
            plain = yield from self._descend(
                here.x + move * (np.arange(len(move)) == place), place, enough
            )
            return min(found, plain, key=_potential)
        return found

    def _challenge(self, end: Evaluation, others: list[Evaluation], place: int) -> Search:
        """The lowest point at an `end`'s value that descents from far-apart `others` reach."""
        taken, found = [end.x], end
        for _ in range(0 if self.in_turn or len(end.x) == 1 else CHALLENGERS):
            starts = np.array([x.x for x in others])
            starts[:, place] = end.x[place]
            distances = np.min([np.linalg.norm(starts - x, axis=1) for x in taken], axis=0)
            if distances.max() < LONGEST_STEP:
                break
            taken.append(starts[distances.argmax()])
            found = min(
                found, (yield from self._descend(taken[-1], place, ROUGHLY)), key=_potential
            )
        return found

    def _descend(self, start: np.ndarray, place: int | None, enough: float = 0.0) -> Search:
        """The lowest trial of a descent from `start` in all coordinates but `place`."""
        z = np.clip(start, *self.objective.limits)
        free = np.flatnonzero(np.arange(len(start)) != place)
        best = found = yield z
        descent = self.objective.descent(z[free], free, enough)
        next(descent)
        for _ in range(MAX_EVALUATIONS * (1 if found.information.size else 8) * bool(len(free))):
            matrix = (
                found.information[np.ix_(free, free)]
                if found.information.size
                else found.information
            )
            try:
                trial = descent.send(
                    found._replace(
                        x=found.x[free], gradient=found.gradient[free], information=matrix
                    )
                )
            except StopIteration:
                break
            (z := z.copy())[free] = trial
            best = min(best, found := (yield z), key=_potential)
        return best

    def _side_by_side(self, searches: Sequence[Generator[np.ndarray, Evaluation, object]]) -> list:
        runs = list(map(Run.of, searches))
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


def _first_step(point: Evaluation, place: int, rise: float) -> tuple[np.ndarray, float]:
    """How all coordinates move with `place`, and a step in it, by the quadratic model if any."""
    unit = np.eye(len(point.x))[place]
    if not point.information.size:
        return unit, 0.01
    column = np.linalg.solve(
        point.information + np.diag(1 + 1e-10 * np.diag(point.information)), unit
    )
    return column / column[place], min(math.sqrt(2 * rise * column[place]) / STEPS, LONGEST_STEP)


def _crossing(
    inner: Evaluation, outer: Evaluation, place: int, floor: np.ndarray, rise: float
) -> float:
    """Where the profile meets its threshold between two points, if its square root is linear."""
    low, high = (math.sqrt(max(x.potential - floor, 0)) for x in (inner, outer))
    share = np.clip((rise**0.5 - low) / (high - low), 0.05, 0.95) if high < 4 * rise**0.5 else 0.4
    return float(inner.x[place] + share * (outer.x - inner.x)[place])
