"""Ways to randomise one step of one member."""

from .additive import Biased, Correlated, Gaussian, Noise, StudentT, Uniform
from .base import Interpolant, Memory, Move, Outcome, Randomisation
from .local_error import LocalError, step_with_error
from .random_step import RandomStep
