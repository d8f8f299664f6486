"""Makes room for all the firings of events that set no `most`."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..backend.cache.fingerprint import ByFingerprint
from ..backend.jaxprs.staging import is_tracing
from ..engine import Job, MemberStats
from ..engine.plan import power_above
from ..model.events import DEFAULT_MOST
from .validation.memory import check_firings_fit

Result = TypeVar("Result")
# A run starts with the room that its field last needed, if all members' times are no more than
# this.
MAX_GUESSED = 2**22
_needed = ByFingerprint[int]()


def with_all_firings(
    job: Job, members: int, run: Callable[[Job], tuple[Result, MemberStats]]
) -> tuple[Result, MemberStats]:
    """`run(job)`, which is run again if its table of the events' times proves too short."""
    is_open = [event.most is None for event in job.scheme.events]
    if is_tracing() or not any(is_open):
        return run(job)
    rows = _needed.get(job.fingerprint, lambda: DEFAULT_MOST)
    rows = rows if rows * members <= MAX_GUESSED else DEFAULT_MOST
    while True:
        result, stats = run(job.with_scheme(event_rows=rows))
        counts = [max(int(np.max(x)), DEFAULT_MOST) for x in map(np.asarray, stats.event_counts)]
        most = max(x for x, own in zip(counts, is_open, strict=True) if own)
        _needed.set(job.fingerprint, needed := power_above(most))
        if most <= rows:
            break
        check_firings_fit(job, members, needed * sum(is_open))
        rows = needed
    columns = zip(stats.event_times, counts, is_open, strict=True)
    times = tuple(x[:, :count] if own and count < rows else x for x, count, own in columns)
    return result, stats._replace(event_times=times)
