"""Randomised ODE integrators in JAX: ensembles that show the solver's error."""

import importlib as _importlib
import importlib.util as _util

import lazy_loader as _lazy

from .__version__ import __version__ as __version__

# `__init__.pyi` lists the names. Each is imported on first use, so the command's help needs no JAX.
_imported, __dir__, _names = _lazy.attach_stub(__name__, __file__)
_EXTRAS = dict.fromkeys(["read_petab", "read_sbml"], "sbml") | dict.fromkeys(
    "InverseProblem Laplace MAP NUTS Posterior SMC Variational calibrate log_likelihood "  # noqa: SIM905
    "read_doses read_observations".split(),
    "calibration",
)
__all__ = [x for x in _names if x not in _EXTRAS]


def __getattr__(name: str) -> object:
    if name in _names:
        from .checks import needing_extra

        with needing_extra(_EXTRAS.get(name, "all")):
            return globals().setdefault(name, _imported(name))
    if name.isidentifier() and _util.find_spec(f"{__name__}.{name}"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
