"""An SBML model, as a maker of problems."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jax.typing import ArrayLike

from ...backend import Real, Scalar, Vector
from ...checks import array_module
from ...model.members import PerMember
from ...model.precision import in_own_precision
from ...model.problem import Problem
from ..expressions.graph import Expression
from .network import Network
from .triggers import Values


def read_sbml(path: str | os.PathLike[str]) -> "SbmlModel":
    """Read a model in SBML of level 2 or 3.

    Raises:
        ValueError: If the file is malformed, or has fast reactions or a package other than
            `comp`. The message names the cause.
    """
    return SbmlModel(Network.read(Path(path).expanduser()))


class SbmlModel:
    """What `read_sbml` returns.

    Attributes:
        species: The names of its species.
        states: The names of the entries of a problem's state.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._equations = network, network.equations
        self.species, self.states = tuple(network.equations.species), tuple(network.states)
        self._outputs: dict[tuple[tuple[str, ...], frozenset[str]], _Output] = {}

    @property
    def parameters(self) -> dict[str, float]:
        """The model's own value of each symbol that stays constant."""
        network, equations = self._network, self._equations
        names = [x for x in network.constants if x in equations.starts and x in equations.symbols]
        return {name: float(x) for name, x in network.starts(names, 0.0, {}).items()}  # type: ignore[arg-type]

    @in_own_precision
    def problem(
        self, span: Iterable[Real], parameters: Mapping[str, Real | PerMember] | None = None
    ) -> Problem:
        """The problem over this span. Its `args` is a mapping of the constants.

        Args:
            span: The first and the last time.
            parameters: New values for parameters, compartments or the starts of species, in place
                of any initial assignments. They may be traced, or `PerMember`.
        """
        given, span = {k: self._checked(k, x) for k, x in (parameters or {}).items()}, tuple(span)
        values = self._network.first_values(span[0], given)
        return self._network.problem(span, self._network.events.started(values))

    def output(
        self, names: str | Sequence[str] | None = None, amounts: Iterable[str] = ()
    ) -> "_Output":
        """A function for `of=` that gives the named symbols as a vector.

        Args:
            names: Species, parameters, compartments or reactions. The default is all species, or
                else all that changes.
            amounts: The species to give as amounts. The others are concentrations.
        """
        equations = self._equations
        default = self.species or sorted(
            {*equations.computed, *equations.rates} & equations.symbols
        )
        names = (names,) if isinstance(names, str) else tuple(default if names is None else names)
        key = names, frozenset([amounts] if isinstance(amounts, str) else amounts)
        for name in (*names, *key[1]):
            self._network.check_name(name)
        if key not in self._outputs:
            expressions = tuple(self._quantity(name, name in key[1]) for name in names)
            self._outputs[key] = _Output(self._network, names, expressions)
        return self._outputs[key]

    def __repr__(self) -> str:
        equations = self._equations
        return (
            f"SbmlModel({len(self.species)} species, {len(equations.rates)} states, "
            f"{len(equations.triggers)} events)"
        )

    def _quantity(self, name: str, is_amount: bool) -> Expression:
        equations, graph = self._equations, self._equations.graph
        if name not in equations.species or is_amount != (name in equations.sizes):
            return graph.symbol(name)
        size = graph.symbol(equations.species[name])
        return graph.apply("times" if is_amount else "divide", graph.symbol(name), size)

    def _checked(self, name: str, value: Real | PerMember) -> ArrayLike:
        self._network.check_settable(name)
        array = array_module(value).asarray(value.array if isinstance(value, PerMember) else value)
        if array.ndim != isinstance(value, PerMember) or array.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} needs one number, or `PerMember` with one a member.")
        return array * 1.0


@dataclass(frozen=True, eq=False)
class _Output:
    network: Network
    names: tuple[str, ...]
    expressions: tuple[Expression, ...]

    def __call__(self, t: Scalar, y: Vector, constants: Values) -> Vector:
        return self.network.vector(self.expressions, t, y, constants)
