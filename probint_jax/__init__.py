"""Randomised ODE integrators in JAX: ensembles that show the solver's error."""

from . import problems
from .checks import SolverWarning
from .methods import *
from .noise import *
from .problem import Dose, PerMember, Problem
from .results import Ensemble, Summary
from .simulate import solve, summarize
from .status import Status
from .version import __version__
