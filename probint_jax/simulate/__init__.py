"""The calls that run an ensemble: they check the user's input and wrap the engine's output."""

from .health import report_health
from .memory import check_output_fits
from .prepare import prepare
from .solve import solve
from .steady import steady_state
from .steps import Steps
from .summarize import summarize

__all__ = [
    "Steps",
    "check_output_fits",
    "prepare",
    "report_health",
    "solve",
    "steady_state",
    "summarize",
]
