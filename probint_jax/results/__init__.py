"""What `solve`, `summarize` and `assimilate` return."""

from .assimilation import Assimilation
from .ensemble import Ensemble
from .provenance import Provenance, describe
from .statistics import Statistics
from .summary import Summary
