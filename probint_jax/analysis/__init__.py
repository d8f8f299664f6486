"""Questions about a solver's error: its rate, its bounds, its scale and the mesh that limits it."""

from .adaptation import adapt_mesh
from .bounds import MomentBounds, moment_bounds
from .rates import Convergence
from .scaling import calibrate_scale
from .strong_error import convergence
