"""The density as the host sees it. Each of its programs is compiled once something needs it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from . import evaluation
from .batching import parameters_of
from .density import Density
from .evaluation import Evaluation, Evaluator


class Frame(NamedTuple):
    """A normal approximation: `centre + factor @ z`, for a standard normal z."""

    centre: np.ndarray
    factor: np.ndarray


class Target:
    """The posterior density, which the host evaluates at many points.

    Attributes:
        evaluate: What a search uses. It gives gradients, and Fisher's matrix if it
            `has_information`. Then it `may_give_up` where `density` would go on with the stiff
            method.
        is_marginal: Whether each group's effects are integrated out.
        whole: The density of a posterior's draws. A search may see only some of its entries.
        origin, parameters: The `whole`'s zero vector, and the parameters at any of its vectors.
    """

    is_marginal = False

    def __init__(
        self,
        density: Density,
        informed: Evaluator | None,
        may_give_up: bool,
        whole: Density | None = None,
    ) -> None:
        self.density, self.whole, self.dtype = density, whole or density, jnp.result_type(float)
        self.has_information, self.may_give_up = informed is not None, may_give_up
        self.origin = np.zeros(self.whole.size, self.dtype)
        self.parameters = parameters_of(self.whole)
        self.evaluate = informed or self.gradients

    @functools.cached_property
    def gradients(self) -> Evaluator:
        return evaluation.gradients(self.density)

    @functools.cached_property
    def values(self) -> Evaluator:
        return evaluation.values(self.density)

    def searched(self, xs: np.ndarray) -> np.ndarray:
        """The part of the `whole`'s vectors that this target has."""
        return xs

    def completed(self, xs: np.ndarray) -> np.ndarray:
        """The `whole`'s vectors for the ends of a search, which have the best first."""
        return xs

    def whole_draws(
        self, mode: np.ndarray, xs: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The `whole`'s vectors for draws around a `mode` of this target."""
        return xs

    def whole_frame(self, frame: Frame) -> Frame:
        """A normal approximation to the `whole`, from one to this target."""
        return frame

    def evaluate_whole(self, xs: np.ndarray) -> Evaluation:
        return self.evaluate(xs)
