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
from .data.observations import Observations
from .methods import (
    DOP853,
    RK4,
    Euler,
    ExplicitRK,
    FlowMap,
    Heun,
    ImplicitEuler,
    ImplicitMidpoint,
    Newton,
    Radau5,
    Rosenbrock,
    Tableau,
    Tsit5,
)
from .model.doses import Dose
from .model.events import Event
from .model.forcing import Forcing
from .model.members import PerMember
from .model.problem import Problem
from .noise import Biased, Correlated, Gaussian, LocalError, Noise, RandomStep, StudentT, Uniform
from .results import Ensemble, Summary
from .results.version import __version__
from .simulate import solve, steady_state, summarize
from .stepping.status import Status

if _typing.TYPE_CHECKING:
    from .data.reading import read_observations as read_observations
    from .inference.algorithms.algorithm import MAP as MAP
    from .inference.algorithms.approximations import Laplace as Laplace
    from .inference.algorithms.approximations import Variational as Variational
    from .inference.algorithms.calibration import calibrate as calibrate
    from .inference.algorithms.nuts import NUTS as NUTS
    from .inference.algorithms.posterior import Posterior as Posterior
    from .inference.algorithms.smc import SMC as SMC
    from .inference.likelihoods.likelihood import log_likelihood as log_likelihood
    from .inference.model.inverse import InverseProblem as InverseProblem

__all__ = [
    "DOP853", "RK4", "Biased", "Convergence", "Correlated", "Dose", "Ensemble", "Euler",
    "Event", "ExplicitRK", "FlowMap", "Forcing",
    "Gaussian", "Heun", "ImplicitEuler", "ImplicitMidpoint", "LocalError",
    "MomentBounds", "Newton", "Noise", "Observations", "PerMember", "Problem", "Radau5",
    "RandomStep", "Rosenbrock", "SolverWarning", "Status", "StudentT", "Summary", "Tableau",
    "Tsit5", "Uniform", "__version__", "adapt_mesh", "calibrate_scale", "convergence",
    "moment_bounds", "problems", "solve", "steady_state", "summarize",
]  # fmt: skip

# These need the `calibration` extra, so each is imported from its module when first used.
_OPTIONAL = {
    "InverseProblem": "inference.model.inverse",
    "Laplace": "inference.algorithms.approximations",
    "MAP": "inference.algorithms.algorithm",
    "SMC": "inference.algorithms.smc",
    "NUTS": "inference.algorithms.nuts",
    "Posterior": "inference.algorithms.posterior",
    "Variational": "inference.algorithms.approximations",
    "calibrate": "inference.algorithms.calibration",
    "log_likelihood": "inference.likelihoods.likelihood",
    "read_observations": "data.reading",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _OPTIONAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _checks.optional_module(f"{__name__}.{_OPTIONAL[name]}", "calibration")
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_OPTIONAL])
