"""Hints to JAX and XLA, mostly for speed on a CPU. Each changes results by rounding at most."""

from .batching import each_member
from .calls import sealed
from .kernel import as_kernel
from .lanes import across_lanes
from .layout import along_members, computed_once, row_of
from .loops import only_if, repeat_while

__all__ = [
    "across_lanes",
    "along_members",
    "as_kernel",
    "computed_once",
    "each_member",
    "only_if",
    "repeat_while",
    "row_of",
    "sealed",
]
