"""Pictures of results. Users reach these through each result's `plot` method."""

from .inference import fit, marginals, optima, predictive_check, profiles
from .paths import bands, half_widths, phase
from .rates import convergence
