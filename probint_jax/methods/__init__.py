"""One step of one member, as pure mathematics."""

from ..algebra.newton import Newton
from .base import Flow, Method
from .dense_output import DenseOutput, hermite
from .dop853 import DOP853
from .explicit import RK4, Euler, Explicit, ExplicitRK, Heun, Tsit5, increment
from .flow_map import FlowMap
from .implicit import ImplicitEuler, ImplicitMidpoint, Radau5
from .rosenbrock import Rosenbrock
from .tableau import Tableau

__all__ = [
    "DOP853",
    "RK4",
    "DenseOutput",
    "Euler",
    "Explicit",
    "ExplicitRK",
    "Flow",
    "FlowMap",
    "Heun",
    "ImplicitEuler",
    "ImplicitMidpoint",
    "Method",
    "Newton",
    "Radau5",
    "Rosenbrock",
    "Tableau",
    "Tsit5",
    "hermite",
    "increment",
]
