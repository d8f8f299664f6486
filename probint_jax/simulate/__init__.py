"""The calls that run an ensemble: they check the user's input and wrap the engine's output."""

from .health import report_health
from .prepare import prepare
from .solve import solve
from .steady import steady_state
from .steps import Steps
from .summarize import summarize
from .validation.memory import check_output_fits
