"""What `calibrate` asks of an inference algorithm."""

import abc
from typing import Any, NamedTuple

import numpy as np

from ...checks import whole_number
from .search import Mode
from .target import Slope, Target


class Sampled(NamedTuple):
    """Chains × draws × size positions, and any statistics of each draw under ArviZ's names."""

    positions: np.ndarray
    statistics: dict[str, np.ndarray]


class Algorithm(abc.ABC):
    starts: int

    def _prepare(self, target: Target) -> Any:
        """Start compiling whatever `_sample` needs, so that this overlaps the search for a mode."""
        return None

    @abc.abstractmethod
    def _sample(
        self, prepared: Any, slope: Slope, mode: Mode, key: Any, progress: bool | None
    ) -> Sampled: ...

    def _check_counts(self, **least: int) -> None:
        for name, bound in least.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, bound))
