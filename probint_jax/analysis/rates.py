"""Errors over a ladder of steps, and the rate that they show."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import plotting, real_number
from .guarantees import Guarantee


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """What `convergence` measured, beside what the theory promises.

    Attributes:
        dts: The steps, in the order given.
        errors: For each, (E max ‖error‖ⁿ)^(1/n). It is infinite where a member failed.
        moment: That n.
        rate: The slope of log error against log step.
        rate_interval: Its 95% interval, from the sampling error and the scatter about the line.
        guarantees: Each theorem that applies, as `(rate, theorem, assumes)`, the best first.
        order: The order of the method without noise.
    """

    dts: np.ndarray
    errors: np.ndarray
    moment: float
    rate: float
    rate_interval: tuple[float, float]
    guarantees: tuple[Guarantee, ...]
    order: int

    @property
    def guaranteed_rate(self) -> float | None:
        """The best rate that a theorem gives, or None if none applies."""
        return self.guarantees[0].rate if self.guarantees else None

    def radius(self, probability: float = 0.95) -> np.ndarray:
        """For each step, a distance within which a member stays of the true path throughout.

        It holds with at least this probability, by Markov's inequality.
        """
        real_number(probability, "probability", "between 0 and 1", 0, 1, strict=True)
        return self.errors / (1 - probability) ** (1 / self.moment)

    def plot(self, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw the errors with a guide at the guaranteed slope, and return the axes."""
        return plotting().convergence(self, ax, label)

    def __repr__(self) -> str:
        low, high = self.rate_interval
        measured = f"rate {self.rate:.2f}, 95% interval {low:.2f} to {high:.2f}"
        return f"Convergence({measured}; {self._verdict()})"

    def _verdict(self) -> str:
        if not self.guarantees:
            return f"no guarantee, as the noise has no finite moment of order {self.moment:g}"
        rate, theorem, assumes = self.guarantees[0]
        lowered = f"; the noise lowers the guarantee from the method's order {self.order}"
        return f"guaranteed {rate:g} by {theorem}, which assumes {assumes}" + lowered * (
            rate < self.order
        )


def fit_rate(
    dts: np.ndarray, worst: np.ndarray, moment: float
) -> tuple[np.ndarray, float, tuple[float, float]]:
    """The errors, the rate and its interval, from each member's worst error: steps × members."""
    largest = worst.max(axis=1)
    usable = np.isfinite(largest) & (largest > 0)
    powers = (worst[usable] / largest[usable, None]) ** moment
    errors = largest.copy()
    errors[usable] *= powers.mean(axis=1) ** (1 / moment)
    if usable.sum() < 3:
        return errors, np.nan, (np.nan, np.nan)
    x, y = (values - values.mean() for values in (np.log(dts[usable]), np.log(errors[usable])))
    weights = x / (x @ x)
    rate, freedom = float(weights @ y), len(x) - 2
    scatter = np.sqrt(((y - rate * x) ** 2).sum() / freedom / (x @ x))
    # Each member's influence on the slope. A member meets every step under the same key.
    influence = weights @ (powers / powers.mean(axis=1, keepdims=True)) / moment
    sampling = influence.std() / np.sqrt(len(influence))
    half = float(np.hypot(_student_quantile(freedom) * scatter, 1.96 * sampling))
    return errors, rate, (rate - half, rate + half)


def _student_quantile(freedom: int) -> float:
    from scipy.special import stdtrit  # It is slow to import, and few runs need it.

    return float(stdtrit(freedom, 0.975))
