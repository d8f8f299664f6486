"""What `calibrate` asks of an inference algorithm."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from ..bits import key_words
from ..checks import whole_number
from .search import Mode
from .target import Slope, Target


class Sampled(NamedTuple):
    """Chains × draws × size positions, and any statistics of each draw under ArviZ's names."""

    positions: np.ndarray
    statistics: dict[str, np.ndarray]


class Algorithm(abc.ABC):
    starts: int

    @abc.abstractmethod
    def _sample(
        self, target: Target, slope: Slope, mode: Mode, key: Any, progress: bool | None
    ) -> Sampled: ...

    def _check_counts(self, **least: int) -> None:
        for name, bound in least.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, bound))


def generator(key: Any) -> np.random.Generator:
    """NumPy's random numbers from a JAX key, for the host's draws, which need no compilation."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def jax_key(key: Any) -> Any:
    return jax.random.wrap_key_data(jax.numpy.asarray(key_words(key)), impl="threefry2x32")
