"""What one member's code can ask of the members that run beside it, and of the host."""

from collections.abc import Sequence

import jax.extend.core as core
from jax.interpreters import mlir
from jaxtyping import Array

from .aliases import Count, Flag, Scalar
from .xla.experimental import define_batching


def any_member(flag: Flag) -> Flag:
    """Whether `flag` holds for any of the members that run together. It is the same for all."""
    return any_member_p.bind(flag)


def heartbeat(x: Array, cell: Count | None, share: Scalar) -> Array:
    """`x`, which all members share. On a CPU it also reports to the host's `cell`, if there is one.

    The host learns that a `share` of the span is done, and may end the run.
    """
    return x if cell is None else heartbeat_p.bind(x, cell, share)


def _heartbeat_of_all(
    inputs: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Array, int | None]:
    return heartbeat(inputs[0], inputs[1], inputs[2].min()), axes[0]


def _identity(name: str) -> core.Primitive:
    primitive = core.Primitive(name)
    primitive.def_impl(lambda x, *_: x)
    primitive.def_abstract_eval(lambda x, *_: x)
    mlir.register_lowering(primitive, lambda _, x, *__: [x])
    return primitive


any_member_p, heartbeat_p = _identity("probint_any_member"), _identity("probint_heartbeat")
define_batching(any_member_p, lambda x, _: (any_member(x[0].any()), None))
define_batching(heartbeat_p, _heartbeat_of_all)
