"""The calls that run an ensemble: they check the user's input and wrap the engine's output."""

from .health import report_health
from .prepare import prepare, scheme_of, traceable_args
from .solve import solve
from .summarize import summarize

__all__ = ["prepare", "report_health", "scheme_of", "solve", "summarize", "traceable_args"]
