"""Puts a kernel into an XLA program, if the device and the member's program allow one."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array

from .kernel import CpuKernel, GpuKernel, Member, UnsupportedError, cuda, handler, lanes_for
from .members import heartbeat_p
from .xla.settings import allows_kernels

_log = logging.getLogger(__name__.partition(".")[0])


@contextlib.contextmanager
def unless_unsupported() -> Iterator[None]:
    """Leaves the `with` block if the program is not one for a kernel, and logs why."""
    try:
        yield
    except UnsupportedError as error:
        _log.info("A program takes plain JAX, since it has %s.", error)


def as_kernel(
    platform: str, member: Callable[[], Member], arrays: Sequence[Array], size: int
) -> Sequence[Array] | None:
    """The results for `size` members, which lie along the first axis. None asks for plain JAX."""
    with unless_unsupported():
        if size and (platform == "cpu" or cuda.is_trusted()):
            own = member()
            results = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in own.outputs]
            if platform == "cpu":
                is_single = all(x.dtype != np.float64 for x in (*own.inputs, *own.outputs))
                kernel = CpuKernel.of(own, lanes_for(size, own.width, is_single))
                return handler.called(kernel, arrays, results, size)
            return cuda.called(GpuKernel.of(own, size), arrays, results, size)
    return None


def define_lowering(
    primitive: jax.extend.core.Primitive, rule: Callable[..., Sequence[Array]]
) -> None:
    """Lowers a primitive by `rule(platform, *inputs, **parameters)`.

    The platform is None wherever no kernel may be used.
    """

    def lowered(
        platform: str | None,
        context: mlir.LoweringRuleContext,
        *inputs: object,
        **parameters: object,
    ) -> Any:
        # An exported program must run on other machines, and without this package.
        is_plain = context.module_context.lowering_parameters.for_export or not allows_kernels()
        own = functools.partial(rule, None if is_plain else platform)
        return mlir.lower_fun(own)(context, *inputs, **parameters)

    for platform in None, "cpu", "cuda":
        mlir.register_lowering(primitive, functools.partial(lowered, platform), platform)


def _heartbeat(platform: str | None, *inputs: Array) -> Sequence[Array]:
    """In plain JAX on a CPU, a heartbeat is a kernel of its own."""

    def member() -> Member:
        return Member(jax.make_jaxpr(heartbeat_p.bind)(*inputs), (False,) * len(inputs), 1)

    found = as_kernel(platform, member, inputs, 1) if platform == "cpu" else None
    return inputs[:1] if found is None else [found[0][0]]


define_lowering(heartbeat_p, _heartbeat)
