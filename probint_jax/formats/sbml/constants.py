"""A large model's constants as two arrays, since hundreds of separate numbers compile slowly."""

from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ...backend.vector import taken
from ...checks import array_module
from ...model.members import PerMember


class Constants(eqx.Module, Mapping[str, Array]):  # type: ignore[misc]
    """A model's constants in two arrays, which read as a dict.

    The `names` are of the `shared` values, and then of a member's `own`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    shared: Float[Array, " shared"]
    own: PerMember | Float[Array, " own"] | None

    @classmethod
    def of(cls, values: Mapping[str, ArrayLike]) -> "Constants":
        """Packs `values` into the two arrays. A value with an axis has one entry a member."""
        shared, own = ([k for k, x in values.items() if np.ndim(x) == axes] for axes in (0, 1))
        xp = array_module(dict(values))
        rows = PerMember(xp.stack([values[k] for k in own], axis=1) * 1.0) if own else None
        return cls((*shared, *own), xp.asarray([values[k] for k in shared], float), rows)

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(name)
        if (place := self.names.index(name) - len(self.shared)) < 0:
            return self.shared[place]
        return jax.tree.map(lambda x: x[..., place], self.own)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def _all(self) -> Array:
        return self.shared if self.own is None else jnp.concatenate([self.shared, self.own])  # type: ignore[list-item]


def vector_of(constants: Mapping[str, ArrayLike], names: Sequence[str], dtype: np.dtype) -> Array:
    """The values with these `names`, in order."""
    if isinstance(constants, Constants):
        places = np.array(list(map(constants.names.index, names)), int)
        return taken(jnp.asarray(constants._all, dtype), places)
    return jnp.asarray([constants[x] for x in names], dtype)
