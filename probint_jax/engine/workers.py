"""Work on all cores. The caller's thread only watches, to show progress and to hear Ctrl-C."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any, Self, TypeVar

import jax

from ..backend.xla.settings import thread_pool
from .plan import thread_count
from .progress import progress_bar

Result = TypeVar("Result")
# The seconds between two looks at the progress.
PULSE = 0.1


class Workers:
    """A thread for each core, and a progress `bar`.

    On leaving, `stop` is set, tasks that have not begun are dropped, and the others are waited for.
    """

    def __init__(
        self, total: int = 0, title: str = "", progress: bool | None = False, threads: int = 0
    ) -> None:
        self.threads = threads or thread_count(jax.local_devices()[:1])
        self.bar, self.stop = progress_bar(total, title, progress), threading.Event()
        self._pool = thread_pool(self.threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        self._pool.shutdown(cancel_futures=True)
        self.bar.close()

    def start(self, task: Callable[[Any], Result], items: Iterable) -> list[Future[Result]]:
        return [self._pool.submit(task, x) for x in items]

    def results(
        self, futures: list[Future[Result]], done: Callable[[], float] | None = None
    ) -> list[Result]:
        """Waits for the `futures`, while the bar follows `done()`. A failure is raised at once."""
        while True:
            over, going = wait(futures, PULSE, FIRST_EXCEPTION)
            for future in over:
                future.result()
            if done is not None:
                self.bar.update(max(min(done(), self.bar.total) - self.bar.n, 0))
            if not going:
                return [x.result() for x in futures]

    def map(self, task: Callable[[Any], Result], items: Iterable) -> list[Result]:
        return self.results(self.start(task, items))
