"""A member's whole solve, and how members are laid out over tiles, threads and devices."""

from .collectors import Collector, PathCollector, Paths
from .draws import CounterDraws, Draws, GivenDraws, draw_counts
from .health import Health, MemberStats
from .job import Job, Members, breakpoints_of, start_of
from .output import reader
from .plan import thread_count
from .run import Run, run
from .schedule import draw_shapes

__all__ = [
    "Collector",
    "CounterDraws",
    "Draws",
    "GivenDraws",
    "Health",
    "Job",
    "MemberStats",
    "Members",
    "PathCollector",
    "Paths",
    "Run",
    "breakpoints_of",
    "draw_counts",
    "draw_shapes",
    "reader",
    "run",
    "start_of",
    "thread_count",
]
