"""Ways to randomise one step of one member."""

from .additive import Biased, Correlated, Gaussian, Noise, StudentT, Uniform
from .base import Interpolant, Memory, Move, Outcome, Randomisation
from .local_error import LocalError, step_with_error
from .random_step import RandomStep

__all__ = [
    "Biased",
    "Correlated",
    "Gaussian",
    "Interpolant",
    "LocalError",
    "Memory",
    "Move",
    "Noise",
    "Outcome",
    "RandomStep",
    "Randomisation",
    "StudentT",
    "Uniform",
    "step_with_error",
]
