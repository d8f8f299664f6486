"""Many descents, of which the hopeless are dropped early and the best are shaken and run again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..target.evaluation import ProvedStiffError
from .objectives import Objective
from .runs import LocalSearch, Pacer

# Optima whose log densities differ by less than the first count as one. Within the second they
# fit the data about as well.
SAME_HEIGHT, CLOSE = 0.1, 1.0
# A run is dropped if this many more stages like its last would not take it to its goal.
HORIZON = 15
MAX_STAGES, MIN_GAIN = 64, 1e-3
# The hops that are under way together, and the share of them that start from the best optimum.
HOPS, FROM_BEST = 16, 0.25
# A hop moves the entries that it does not draw anew by this share of their way to such a draw.
JITTER = 0.03
# The work that hops may bring the search to, for each start. It is about five seconds of a core.
WORK_A_START = 5e7
# The share of the better runs' evaluations on which the explicit method may give up.
MAX_STIFF = 0.04


@dataclass
class Multistart:
    """A global search that races many descents, and then hops from the best optima.

    `draw()` gives a point from the priors, in the objective's coordinates.
    """

    objective: Objective
    pacer: Pacer
    draw: Callable[[], np.ndarray]
    random: np.random.Generator

    def search(self, runs: list[LocalSearch]) -> list[LocalSearch]:
        """For each of the `runs`, the best of it and of the hops from it, with the lowest first."""
        self._race(runs)
        self._hop(runs)
        return sorted(runs, key=_value)

    def _race(self, runs: Sequence[LocalSearch]) -> None:
        """Advances `runs` in stages, each until it ends or has no hope to be among the best few."""
        going = list(runs)
        while going and not self.pacer.cut:
            self._advance(runs, going)
            leading = sorted(map(_value, runs))[min(len(runs) // 16 + 1, len(runs) - 1)]
            going = [x for x in going if self._has_hope(x, leading)]
            self.pacer.show((1 - len(going) / len(runs)) / 2)

    def _hop(self, runs: list[LocalSearch]) -> None:
        """Hops from the best of `runs`, and puts each hop that ends lower in its parent's place.

        A new hop takes over from each that ends, so that a long descent leaves no core idle.
        """
        pacer, fruitless, record = self.pacer, 0, min(map(_value, runs))
        budget = math.inf if pacer.deadline < math.inf else WORK_A_START * len(runs)
        parents: dict[LocalSearch, int] = {}
        while not pacer.cut:
            is_open = pacer.work < budget and fruitless < (patience := _patience(runs))
            if is_open:
                pacer.show(0.5 + max(pacer.work / budget, fruitless / patience) / 2)
                parents.update(self._hop_from(runs) for _ in range(HOPS - len(parents)))
            if not parents:
                return
            self._advance(list(parents), list(parents))
            best = min(map(_value, [*runs, *parents]))
            for hop, parent in list(parents.items()):
                if pacer.cut or not self._has_hope(hop, runs[parent].value if is_open else best):
                    runs[parent] = min(runs[parent], hop, key=_value)
                    fruitless += 1
                    del parents[hop]
            if best < record - CLOSE / 2:
                fruitless, record = 0, best

    def _hop_from(self, runs: Sequence[LocalSearch]) -> tuple[LocalSearch, int]:
        """A descent from one of the best `runs` with up to half of its entries drawn anew.

        It comes with that run's index.
        """
        order = np.argsort([x.value for x in runs]).tolist()
        ranking = [i for i in order if runs[i].value < math.inf]
        parent = ranking[min(self.random.geometric(FROM_BEST), len(ranking)) - 1]
        z, fresh = runs[parent].z, self.draw()
        count = round(max(len(z) / 2, 1) ** self.random.uniform(0.3, 1))
        shares = np.where(self.random.permutation(len(z)) < count, 1, JITTER)
        return LocalSearch(z + shares * (fresh - z)).descending(self.objective), parent

    def _advance(self, runs: Sequence[LocalSearch], going: Sequence[LocalSearch]) -> None:
        """Takes those of `runs` that are `going` through a stage."""
        self.pacer.advance(self.objective, going, self.objective.stage)
        better = sorted(runs, key=_value)[: -(-len(runs) // 2)]
        if sum(x.stiff_trials for x in better) > MAX_STIFF * sum(x.evaluations for x in better):
            raise ProvedStiffError

    def _has_hope(self, run: LocalSearch, goal: float) -> bool:
        is_moving = run.trial is not None and run.gain > MIN_GAIN
        has_time = run.evaluations < MAX_STAGES * self.objective.stage
        return is_moving and has_time and run.value - HORIZON * run.gain <= goal


def reached(potentials: Sequence[float]) -> int:
    """How many of the `potentials` are within `SAME_HEIGHT` of the lowest."""
    return int((np.array(potentials) < min(potentials) + SAME_HEIGHT).sum())


def _patience(runs: Sequence[LocalSearch]) -> float:
    """How many hops in a row may find nothing better. The more starts agree, the fewer.

    Hops bring a few starts to agree on any wide optimum, so a few count for little.
    """
    best = min(map(_value, runs))
    agreeing = sum(x.value < best + CLOSE for x in runs)
    if 4 * agreeing > len(runs) or best == math.inf:
        return 0
    return HOPS * min(len(runs), (len(runs) / agreeing / 2) ** 2)


def _value(run: LocalSearch) -> float:
    return run.value
