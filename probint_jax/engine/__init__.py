"""A member's whole solve, and how members are laid out over tiles, threads and devices."""

from .collectors import Collector, PathCollector, Paths
from .member.draws import CounterDraws, Draws, GivenDraws, draw_counts
from .member.health import Health, MemberStats
from .member.job import Job, Members, breakpoints_of, start_of
from .member.output import reader
from .member.schedule import draw_shapes
from .plan import thread_count
from .run import Run, run
