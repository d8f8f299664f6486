"""Hints to JAX and XLA, mostly for speed on a CPU. Each changes results by rounding at most."""

from .calls import sealed
from .kernel import as_kernel
from .lanes import across_lanes
from .layout import along_members, computed_once

__all__ = ["across_lanes", "along_members", "as_kernel", "computed_once", "sealed"]
