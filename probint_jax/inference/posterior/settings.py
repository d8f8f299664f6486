"""A calibration's options as plain data, so that loading them runs no code from a file."""

import dataclasses
import inspect
from typing import TypeAlias

import numpy as np
from jaxtyping import PyTree

from ... import methods, noise
from ...results import describe
from ..samplers.algorithm import MAP
from ..samplers.approximations import Laplace, Variational
from ..samplers.nuts import NUTS
from ..samplers.smc import SMC

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | None"

_KINDS = {
    kind.__name__: kind
    for kind in (
        *(getattr(module, name) for module in (methods, noise) for name in module.__all__),
        *(MAP, NUTS, SMC, Laplace, Variational),
    )
    if dataclasses.is_dataclass(kind) and isinstance(kind, type)
}


class OwnCodeError(ValueError):
    """An option held the user's own code, which no file keeps."""


def encoded(value: PyTree) -> Json:
    """An option as JSON data. The user's own code is only described."""
    kind = type(value)
    if _KINDS.get(kind.__name__) is kind:
        names = inspect.signature(kind.__init__).parameters.keys() - {"self"}
        return {
            "class": kind.__name__,
            "of": {x: encoded(getattr(value, x)) for x in sorted(names)},
        }
    if kind is dict:
        return {"class": "dict", "of": {str(name): encoded(x) for name, x in value.items()}}
    if kind in (list, tuple):
        return list(map(encoded, value))
    if value is None or np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value).tolist()
    return {"class": "own", "of": describe(value)}


def decoded(value: Json) -> PyTree:
    """The option that `encoded` wrote. It raises `OwnCodeError` for the user's own code."""
    if isinstance(value, list):
        return list(map(decoded, value))
    if not isinstance(value, dict):
        return value
    kinds: dict[str, type] = {"dict": dict, **_KINDS}
    kind, parts = kinds.get(str(value["class"])), value["of"]
    if kind is None or not isinstance(parts, dict):
        raise OwnCodeError(str(parts))
    return kind(**{name: decoded(x) for name, x in parts.items()})
