"""Moves arrays between the host and the devices."""

import functools
import math

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..backend import HostOrDevice
from .plan import Plan
from .tiles import device_mesh

# Copies of arrays up to this size stay on the device, since most recur in the next run.
_MAX_REMEMBERED = 2**12 + 1


def replicated(plan: Plan, tree: PyTree) -> PyTree:
    """`tree` on every device of the plan."""
    if len(plan.devices) == 1:
        return jax.tree.map(functools.partial(on_device, plan.devices[0]), tree)
    if jax.process_count() > 1:  # Each call then takes the host's copy for the same on all.
        return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
    return jax.device_put(tree, NamedSharding(device_mesh(plan), PartitionSpec()))


def split(plan: Plan, tree: PyTree) -> PyTree:
    """`tree`, whose arrays lead with an axis of devices, ready for a call."""
    return replicated(plan, tree) if len(plan.devices) == 1 else tree


def split_kind(plan: Plan, x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape and dtype of `x`, with its first axis sharded over the plan's devices."""
    spread = (
        NamedSharding(device_mesh(plan), PartitionSpec("members")) if plan.devices[1:] else None
    )
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=spread)


def on_device(device: jax.Device | None, leaf: HostOrDevice | float) -> Array:
    if isinstance(leaf, jax.Array) or np.size(leaf) > _MAX_REMEMBERED:
        return jax.device_put(leaf, device)
    array, is_wide = np.asarray(leaf), jax.config.jax_enable_x64
    is_weak = type(leaf) in (float, complex)
    return _remembered(array.tobytes(), array.dtype, array.shape, is_weak, is_wide, device)


@functools.lru_cache(maxsize=256)
def _remembered(
    data: bytes,
    dtype: np.dtype,
    shape: tuple[int, ...],
    is_weak: bool,
    is_wide: bool,
    device: jax.Device | None,
) -> Array:
    array = np.frombuffer(data, dtype).reshape(shape)
    return jax.device_put(array.item() if is_weak else array, device)


def on_host(tree: PyTree) -> PyTree:
    if jax.process_count() == 1 or all(x.is_fully_addressable for x in jax.tree.leaves(tree)):
        return jax.tree.map(np.asarray, tree)
    return jax.tree.map(_gathered, tree)


def _gathered(x: Array) -> np.ndarray:
    """The whole of an array that is spread over several processes."""
    everywhere = NamedSharding(x.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
    return np.asarray(jax.jit(_same, out_shardings=everywhere)(x).addressable_data(0))


def _same(x: Array) -> Array:
    return x


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that the CPU back end adopts without a copy, which needs 64-byte alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
