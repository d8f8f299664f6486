"""Takes many descents forward on all cores, and stops them when time is up or on Ctrl-C."""

import math
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import wait
from typing import Any, Self

import numpy as np

from ...engine.workers import Workers
from ..target.evaluation import Evaluation
from .objectives import Objective

OUT_OF_TIME, INTERRUPTED = "ran out of time", "was interrupted"


class LocalSearch:
    """One descent.

    Attributes:
        z, best: The lowest point so far, and what is known there. None before an evaluation.
        gain: How far that has fallen in the last stage.
        trial: The point that it asks for next. None once it has ended.
    """

    def __init__(self, start: np.ndarray) -> None:
        self._descent: Generator[np.ndarray, Evaluation, Any] | None = None
        self.result: Any = None
        self.trial: np.ndarray | None = start
        self.z = start
        self.best: Evaluation | None = None
        self.gain, self.evaluations, self.stiff_trials, self.work = math.inf, 0, 0, 0.0

    @classmethod
    def of(cls, search: Generator[np.ndarray, Evaluation, Any]) -> Self:
        """A run of any generator that yields points. What it returns is the run's `result`."""
        run = cls(np.zeros(0))
        run._descent = search
        run._resume(None)
        return run

    def descending(self, objective: Objective, enough: float = 0.0) -> Self:
        """Starts a descent of `objective` from this run's point, and returns the run.

        Until this is called, the run only asks for the value at its start.
        """
        self._descent = objective.descent(self.z, enough)
        self.trial = next(self._descent)
        return self

    @property
    def value(self) -> float:
        return float(self.best.potential) if self.best else math.inf

    def take(self, found: Evaluation) -> None:
        self.evaluations, self.work = self.evaluations + 1, self.work + float(found.work)
        self.stiff_trials += int(found.is_stiff)
        if self.best is None or found.potential < self.value:
            self.best, self.z = found, found.x
        self._resume(found)

    def _resume(self, found: Evaluation | None) -> None:
        try:
            self.trial = self._descent.send(found) if self._descent else None  # type: ignore[arg-type]
        except StopIteration as end:
            self.trial, self.result = None, end.value


class Pacer(Workers):
    """The clock, the threads and the progress bar of one search.

    What a run does depends on neither the others nor the number of cores, so a key gives the same
    result unless the search is cut short.

    Attributes:
        cut: Why the search has to stop, if it has.
        work: That of all evaluations so far.
    """

    def __init__(self, deadline: float, progress: bool | None, title: str = "Searching") -> None:
        super().__init__(100, title, progress)
        self.deadline, self.work, self.cut = deadline, 0.0, ""
        self._title, self._best, self._lock = title, (math.inf, math.nan), threading.Lock()

    def advance(self, objective: Objective, runs: Sequence[LocalSearch], evaluations: int) -> None:
        """Advances each run by up to `evaluations` evaluations, on all cores.

        On Ctrl-C it returns, unless it has nothing to show.
        """
        going = [x for x in runs if x.trial is not None]
        before = [(x.value, x.work) for x in going]
        # Runs share their calls as far as that leaves two parts for each thread.
        tiles = len(going) // (2 * self.threads * objective.width)
        size = objective.width * min(max(tiles, 1), objective.depth)
        parts = (going[i : i + size] for i in range(0, len(going), size))
        futures = self.start(lambda x: self._side_by_side(objective, x, evaluations), parts)
        try:
            self.results(futures)
        except KeyboardInterrupt:
            if self.cut or self._best[0] == math.inf:
                raise
            self.cut = INTERRUPTED
            wait(futures)
        for run, (value, work) in zip(going, before, strict=True):
            run.gain, self.work = (
                value - run.value if run.value < value else 0,
                self.work + run.work - work,
            )

    def show(self, share: float) -> None:
        """Moves the progress bar to the `share` of the search that seems to be done."""
        self.bar.update(max(min(int(100 * share), 100) - self.bar.n, 0))

    def _side_by_side(
        self, objective: Objective, runs: Sequence[LocalSearch], evaluations: int
    ) -> None:
        for _ in range(evaluations):
            if time.monotonic() > self.deadline and self._best[0] < math.inf:
                self.cut = self.cut or OUT_OF_TIME
            runs = [x for x in runs if x.trial is not None]
            if self.cut or self.stop.is_set() or not runs:
                return
            for run, found in zip(runs, objective.at([x.trial for x in runs]), strict=True):  # type: ignore[misc]
                run.take(found)
                if found.potential < self._best[0]:
                    self._note(found)

    def _note(self, found: Evaluation) -> None:
        with self._lock:
            self._best = min(self._best, (float(found.potential), float(found.log_likelihood)))
            self.bar.set_description_str(
                f"{self._title}, best log-likelihood {self._best[1]:.2f}", False
            )
            self.bar.update(0)
