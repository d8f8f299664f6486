"""The one time loop, and how members are laid out over tiles, threads and devices."""

from .draws import CounterDraws, Draws, GivenDraws, draw_counts
from .job import Job, Members, fill_rows, split_rows
from .keep import Keep, KeepPaths, Paths, Tally
from .run import run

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
    "draw_counts",
    "fill_rows",
    "run",
    "split_rows",
]
