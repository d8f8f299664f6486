"""A record of how a result was made."""

import dataclasses
import operator

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..__version__ import __version__
from ..backend import STATIC, HostOrDevice, record
from ..checks import is_traced
from ..model.tolerance import Tolerance

_STIFF_METHOD = "Rosenbrock()"


@record
class Provenance:
    """The method, the noise and the key of a run.

    Their numbers are leaves and only the text around them is static, so results that differ in
    a scale or a key have the same PyTree structure.

    Attributes:
        tolerances: `rtol` and `atol`, which may be None. None on fixed steps.
        switched: With no method given, how many members went to the stiff one, and of how many.
        shares_inputs: Whether the members differ by the solver's noise alone.
        is_sampled: Whether the field has code that could not be read, and so may hide anything.
    """

    templates: tuple[str, str] = dataclasses.field(metadata=STATIC)
    numbers: tuple[tuple[ArrayLike, ...], tuple[ArrayLike, ...]]
    key: HostOrDevice | None
    tolerances: tuple[HostOrDevice, HostOrDevice | None] | None = None
    switched: tuple[HostOrDevice, HostOrDevice] | None = None
    shares_inputs: bool = dataclasses.field(metadata=STATIC, default=False)
    is_sampled: bool = dataclasses.field(metadata=STATIC, default=False)

    @classmethod
    def of(
        cls, method: eqx.Module | None, noise: eqx.Module | None, key: HostOrDevice | None
    ) -> "Provenance":
        numbers: tuple[list[ArrayLike], list[ArrayLike]] = ([], [])
        templates = _template(method, numbers[0]), _template(noise, numbers[1])
        return cls(
            templates, (tuple(numbers[0]), tuple(numbers[1])), None if noise is None else key
        )

    def with_steps(
        self,
        tolerance: Tolerance | None,
        switched: tuple[HostOrDevice, HostOrDevice] | None,
        shares_inputs: bool,
        is_sampled: bool = False,
    ) -> "Provenance":
        tolerances = None if tolerance is None else (tolerance.rtol, tolerance.atol)
        changes = {"tolerances": tolerances, "switched": switched, "shares_inputs": shares_inputs}
        return dataclasses.replace(self, **changes, is_sampled=is_sampled)  # type: ignore[arg-type]

    def merge(self, other: "Provenance") -> "Provenance":
        switched = jax.tree.map(operator.add, self.switched, other.switched)
        return dataclasses.replace(self, switched=switched)

    @property
    def method(self) -> str:
        """The method, or the two that different members used."""
        if self.switched is None:
            return self.first_method
        if is_traced(self.switched):
            return f"{self.first_method} or {_STIFF_METHOD}"
        stiff, members = map(np.sum, self.switched)
        used = [self.first_method] * int(stiff < members) + [_STIFF_METHOD] * int(stiff > 0)
        return " and ".join(used)

    @property
    def first_method(self) -> str:
        return self.templates[0].format(*map(_number, self.numbers[0]))

    @property
    def method_names(self) -> str:
        """`method`, without the options."""
        if self.switched is None:
            return self.method.partition("(")[0]
        return self.method.replace("()", "")

    @property
    def tolerance_texts(self) -> dict[str, str]:
        return dict(zip(("rtol", "atol"), map(_number, self.tolerances or ()), strict=False))

    @property
    def noise_name(self) -> str:
        return self.templates[1].partition("(")[0]

    @property
    def noise(self) -> str:
        return self.templates[1].format(*map(_number, self.numbers[1]))

    def attributes(self) -> dict[str, str]:
        """Text, which every NetCDF flavour can hold. Passing `int(key)` repeats the run."""
        key = "None" if self.key is None else str(int(self.key[0]) << 32 | int(self.key[1]))
        made = {"method": self.method, "noise": self.noise, "key": key, "version": __version__}
        return made | self.tolerance_texts


def describe(part: eqx.Module | None) -> str:
    """A method or a noise as the call that makes it."""
    return Provenance.of(part, None, None).method


def _template(value: PyTree, numbers: list[ArrayLike]) -> str:
    if isinstance(value, eqx.Module):
        pairs = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
        inner = (f"{name}={_template(x, numbers)}" for name, x in pairs if x is not None)
        return f"{type(value).__name__}({', '.join(inner)})"
    if isinstance(value, dict):
        return f"dict({', '.join(f'{k}={_template(x, numbers)}' for k, x in value.items())})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_template(x, numbers) for x in value)}]"
    if isinstance(value, float | np.ndarray | np.number | np.bool_ | jax.Array):
        numbers.append(value)
        return "{}"
    text = getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)
    return text.replace("{", "{{").replace("}", "}}")


def _number(value: ArrayLike | None) -> str:
    if is_traced(value):
        return "traced"
    return np.array2string(
        np.asarray(value), separator=", ", threshold=64, formatter={"all": str}, max_line_width=9999
    )
