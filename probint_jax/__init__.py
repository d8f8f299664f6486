"""Randomised ODE integrators in JAX: ensembles that show the solver's error."""

# ruff: noqa: F401
import importlib as _importlib
import importlib.util as _util
import typing as _typing

from .__version__ import __version__

if _typing.TYPE_CHECKING:
    from . import problems
    from .analysis import (
        Convergence,
        MomentBounds,
        adapt_mesh,
        calibrate_scale,
        convergence,
        moment_bounds,
    )
    from .assimilation import assimilate
    from .checks import SolverWarning
    from .data.observations import Observations
    from .data.reading import read_observations
    from .formats.dose_records import read_doses
    from .formats.petab.study import read_petab
    from .formats.sbml.model import read_sbml
    from .inference.calibration import calibrate
    from .inference.likelihoods.likelihood import log_likelihood
    from .inference.model.inverse import InverseProblem
    from .inference.posterior.posterior import Posterior
    from .inference.samplers.algorithm import MAP
    from .inference.samplers.approximations import Laplace, Variational
    from .inference.samplers.nuts import NUTS
    from .inference.samplers.smc import SMC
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
    from .noise import (
        Biased,
        Correlated,
        Gaussian,
        LocalError,
        Noise,
        RandomStep,
        StudentT,
        Uniform,
    )
    from .results import Ensemble, Summary
    from .simulate import solve, steady_state, summarize
    from .stepping.status import Status

# Each name is imported when it is first used, so that the command's help needs no JAX.
_CORE = {
    "analysis": "Convergence MomentBounds adapt_mesh calibrate_scale convergence moment_bounds",
    "assimilation": "assimilate",
    "checks": "SolverWarning",
    "data.observations": "Observations",
    "methods": "DOP853 RK4 Euler ExplicitRK FlowMap Heun ImplicitEuler ImplicitMidpoint "
    "Newton Radau5 Rosenbrock Tableau Tsit5",
    "model.doses": "Dose",
    "model.events": "Event",
    "model.forcing": "Forcing",
    "model.members": "PerMember",
    "model.problem": "Problem",
    "noise": "Biased Correlated Gaussian LocalError Noise RandomStep StudentT Uniform",
    "results": "Ensemble Summary",
    "simulate": "solve steady_state summarize",
    "stepping.status": "Status",
}
# These need an extra.
_OPTIONAL = {
    "data.reading": "read_observations",
    "formats.dose_records": "read_doses",
    "formats.petab.study": "read_petab",
    "formats.sbml.model": "read_sbml",
    "inference.samplers.algorithm": "MAP",
    "inference.samplers.approximations": "Laplace Variational",
    "inference.calibration": "calibrate",
    "inference.samplers.nuts": "NUTS",
    "inference.posterior.posterior": "Posterior",
    "inference.samplers.smc": "SMC",
    "inference.likelihoods.likelihood": "log_likelihood",
    "inference.model.inverse": "InverseProblem",
}
_MODULES = {name: module for module, names in (_CORE | _OPTIONAL).items() for name in names.split()}
if not _typing.TYPE_CHECKING:
    __all__ = ["__version__", "problems", *(x for x in _MODULES if _MODULES[x] in _CORE)]


def __getattr__(name: str) -> _typing.Any:
    if name not in _MODULES:
        if not name.isidentifier() or _util.find_spec(f"{__name__}.{name}") is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _importlib.import_module(f"{__name__}.{name}")
    path = f"{__name__}.{_MODULES[name]}"
    try:
        globals()[name] = getattr(_importlib.import_module(path), name)
    except ModuleNotFoundError:
        extra = "sbml" if name in ("read_petab", "read_sbml") else "calibration"
        _importlib.import_module(f"{__name__}.checks").optional_module(path, extra)
        raise
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(["__version__", "problems", *_MODULES])
