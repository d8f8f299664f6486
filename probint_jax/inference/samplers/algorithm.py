"""What `calibrate` asks of an inference algorithm."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpyro.distributions import Distribution

from ...backend.normals import Key
from ...checks import whole_number
from ..effects.structure import Effects
from ..likelihoods.model import Model
from ..target.curvature import Optimum
from ..target.target import Target


class Sampled(NamedTuple):
    """A sampler's result: its draws, and any statistics of each under ArviZ's names.

    `positions` are chains × draws × size.
    """

    positions: np.ndarray
    statistics: dict[str, np.ndarray]
    log_evidence: float | None = None


# A function of the modes, which have the best first, a key, and whether to show progress.
Sampler: TypeAlias = Callable[[list[Optimum], Key, bool | None], Sampled]


class Algorithm(abc.ABC):
    """An inference algorithm: how many starts its search has, and how it draws from the modes."""

    starts: int
    # Whether the peak is that of the unconstrained coordinates (1), or of the parameters (0).
    _volume: ClassVar[float] = 1.0
    _sees_all_modes: ClassVar[bool] = False

    def _effects(self, model: Model, priors: Mapping[str, Distribution]) -> Effects | None:
        """The random effects that the search integrates out, or None."""
        return None

    def _sampler(self, target: Target) -> Sampler:
        """The function that draws from the posterior once the search has found its modes.

        This call may start to compile whatever that needs, so that it overlaps the search.
        """
        return self._sample

    def _sample(self, modes: list[Optimum], key: Key, progress: bool | None) -> Sampled:
        return Sampled(modes[0].target.completed(modes[0].point.x[None])[None], {})

    def _check_counts(self, **least: int) -> None:
        for name, bound in least.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, bound))


@dataclass(frozen=True)
class MAP(Algorithm):
    """The best point alone: the highest likelihood times prior, as one draw.

    `Uniform` and `LogUniform` priors count as bounds alone, so with those it is the
    maximum-likelihood estimate.

    Args:
        starts: The starts of the search.
    """

    starts: int = 64
    _volume: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        self._check_counts(starts=1)
