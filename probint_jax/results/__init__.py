"""What `solve` and `summarize` return."""

from .ensemble import Ensemble
from .provenance import Provenance, describe
from .statistics import Statistics
from .summary import Summary

__all__ = ["Ensemble", "Provenance", "Statistics", "Summary", "describe"]
