"""A record of how a result was made."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..checks import is_traced
from .version import __version__


class Provenance(eqx.Module):
    """The method, the noise and the key of a run.

    Their numbers are leaves and only the text around them is static, so results that differ in
    a scale or a key have the same PyTree structure.
    """

    templates: tuple[str, str] = eqx.field(static=True)
    numbers: tuple[tuple[Any, ...], tuple[Any, ...]]
    key: Any

    @classmethod
    def of(cls, method: Any, noise: Any, key: Any) -> "Provenance":
        numbers: tuple[list[Any], list[Any]] = ([], [])
        templates = _template(method, numbers[0]), _template(noise, numbers[1])
        return cls(
            templates, (tuple(numbers[0]), tuple(numbers[1])), None if noise is None else key
        )

    @property
    def method(self) -> str:
        return self.templates[0].format(*map(_number, self.numbers[0]))

    @property
    def noise(self) -> str:
        return self.templates[1].format(*map(_number, self.numbers[1]))

    def attributes(self) -> dict[str, str]:
        """Text, which every NetCDF flavour can hold. Passing `int(key)` repeats the run."""
        key = "None" if self.key is None else str(int(self.key[0]) << 32 | int(self.key[1]))
        return {"method": self.method, "noise": self.noise, "key": key, "version": __version__}


def describe(part: Any) -> str:
    """A method or a noise as the call that makes it."""
    return Provenance.of(part, None, None).method


def _template(value: Any, numbers: list[Any]) -> str:
    if isinstance(value, eqx.Module):
        pairs = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
        inner = (f"{name}={_template(x, numbers)}" for name, x in pairs if x is not None)
        return f"{type(value).__name__}({', '.join(inner)})"
    if isinstance(value, dict):
        return f"dict({', '.join(f'{k}={_template(x, numbers)}' for k, x in value.items())})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_template(x, numbers) for x in value)}]"
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        numbers.append(value)
        return "{}"
    text = getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)
    return text.replace("{", "{{").replace("}", "}}")


def _number(value: Any) -> str:
    if is_traced(value):
        return "traced"
    return np.array2string(
        np.asarray(value), separator=", ", threshold=64, formatter={"all": str}, max_line_width=9999
    )
