"""Randomised ODE integrators in JAX: ensembles that show the solver's error."""

import typing as _typing

from . import checks as _checks
from . import problems
from .analysis import (
    Convergence,
    MomentBounds,
    adapt_mesh,
    calibrate_scale,
    convergence,
    moment_bounds,
)
from .checks import SolverWarning
from .inference.observations import Observations
from .methods import (
    RK4,
    Euler,
    ExplicitRK,
    FlowMap,
    Heun,
    ImplicitEuler,
    ImplicitMidpoint,
    Newton,
    Radau5,
    Tableau,
    Tsit5,
)
from .noise import Biased, Correlated, Gaussian, LocalError, Noise, RandomStep, StudentT, Uniform
from .problem import Dose, PerMember, Problem
from .results import Ensemble, Summary
from .simulate import solve, summarize
from .status import Status
from .version import __version__

if _typing.TYPE_CHECKING:
    from .inference.approximations import Laplace as Laplace
    from .inference.approximations import Variational as Variational
    from .inference.calibration import calibrate as calibrate
    from .inference.inverse import InverseProblem as InverseProblem
    from .inference.likelihood import log_likelihood as log_likelihood
    from .inference.nuts import NUTS as NUTS
    from .inference.posterior import Posterior as Posterior
    from .inference.reading import read_observations as read_observations

__all__ = [
    "RK4", "Biased", "Convergence", "Correlated", "Dose", "Ensemble", "Euler", "ExplicitRK",
    "FlowMap", "Gaussian", "Heun", "ImplicitEuler", "ImplicitMidpoint", "LocalError",
    "MomentBounds", "Newton", "Noise", "Observations", "PerMember", "Problem", "Radau5",
    "RandomStep", "SolverWarning", "Status", "StudentT", "Summary", "Tableau", "Tsit5", "Uniform",
    "__version__", "adapt_mesh", "calibrate_scale", "convergence", "moment_bounds", "problems",
    "solve", "summarize",
]  # fmt: skip

# These need the `calibration` extra, so each is imported from its module when first used.
_OPTIONAL = {
    "InverseProblem": "inverse",
    "Laplace": "approximations",
    "NUTS": "nuts",
    "Posterior": "posterior",
    "Variational": "approximations",
    "calibrate": "calibration",
    "log_likelihood": "likelihood",
    "read_observations": "reading",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _OPTIONAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _checks.optional_module(f"{__name__}.inference.{_OPTIONAL[name]}", "calibration")
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_OPTIONAL])
