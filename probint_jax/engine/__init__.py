"""The one time loop, and how members are laid out over tiles, threads and devices."""

from .draws import CounterDraws, Draws, GivenDraws, draw_counts
from .job import Job, Members, dose_table, fill_rows, split_rows, start_of
from .keep import Keep, KeepPaths, Paths, Tally
from .plan import thread_count
from .run import run
from .schedule import draw_shapes

__all__ = [
    "CounterDraws",
    "Draws",
    "GivenDraws",
    "Job",
    "Keep",
    "KeepPaths",
    "Members",
    "Paths",
    "Tally",
    "dose_table",
    "draw_counts",
    "draw_shapes",
    "fill_rows",
    "run",
    "split_rows",
    "start_of",
    "thread_count",
]
