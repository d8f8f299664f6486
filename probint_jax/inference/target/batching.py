"""Functions of the density, compiled once and evaluated at many points side by side."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ...backend import Count
from ...backend.cache.programs import FOR_A_CPU, QUICK_TO_COMPILE, Packed, compiler, remembered
from ...backend.jaxprs.staging import Staged
from ...backend.xla.device import targets_cpu
from ...backend.xla.settings import thread_pool
from ...engine.workers import Workers
from ..model.priors import Parameters
from .density import Density

# The solves that one call should hold, to fill the vector units.
SIDE_BY_SIDE = 64


def compiled(
    function: Callable[..., PyTree], density: Density, *example: PyTree, is_light: bool = False
) -> Callable[..., PyTree]:
    """Compiles `function(density, ...)` in the background, to be called from any thread.

    A function that `is_light` does too little work to repay the compiler's optimisation.
    """
    original = density.for_jit()
    numbers, options = jax.device_put(original.numbers), (function, is_light)

    def begin() -> Future[jax.stages.Compiled]:
        finish = compiler(
            functools.partial(_with_density, function),
            options,
            original,
            lambda: example,
            example,
            compiler_options=QUICK_TO_COMPILE if is_light else FOR_A_CPU if targets_cpu() else None,
        )
        pool = thread_pool(1)
        future = pool.submit(finish)
        pool.shutdown(wait=False)
        return future

    program = remembered(begin, options, original, example)

    def call(*arguments: PyTree) -> PyTree:
        return jax.block_until_ready(program.result()(numbers, *arguments))

    return call


def _with_density(function: Callable[..., PyTree], density: Packed, *arguments: PyTree) -> PyTree:
    return function(density.tree, *arguments)


@dataclass(frozen=True)
class _ForEach:
    function: Callable[..., PyTree]

    def __call__(self, density: Density, count: Count, *tiles: Array) -> PyTree:
        """The function at each row of the first `count` tiles. The other tiles give zeros."""
        of_tile, depth = jax.vmap(functools.partial(self.function, density)), len(tiles[0])
        if depth == 1:
            return jax.tree.map(lambda x: x[None], of_tile(*(x[0] for x in tiles)))
        staged, tracers = Staged.of(of_tile, *(x[0] for x in tiles))

        def add(index: Count, tables: PyTree) -> PyTree:
            found = staged(tracers, *(x[index] for x in tiles))
            return jax.tree.map(lambda table, x: table.at[index].set(x), tables, found)

        zeros = jax.tree.map(lambda x: jnp.zeros((depth, *x.shape), x.dtype), staged.outputs)
        return lax.fori_loop(0, count, add, zeros)


def for_each_point(
    function: Callable[..., PyTree],
    density: Density,
    *example: np.ndarray,
    width: int | None = None,
    depth: int = 1,
    is_light: bool = False,
) -> Callable[..., PyTree]:
    """Compiles a map of `function(density, *row)` over the rows of some arrays.

    It takes tiles of `width` rows side by side, on all cores. One call of the program takes up to
    `depth` tiles in turn, so that they share the price of the call.
    """
    width = width or max(SIDE_BY_SIDE // (density.model.groups or 1), 1)
    kinds = [jax.ShapeDtypeStruct((depth, width, *x.shape), x.dtype) for x in example]
    program = compiled(_ForEach(function), density, np.int32(0), *kinds, is_light=is_light)
    most = depth * width

    def call(*arrays: np.ndarray) -> PyTree:
        count, starts = len(arrays[0]), range(0, len(arrays[0]), most)

        def part(start: int) -> PyTree:
            places = np.minimum(np.arange(start, start + most), count - 1).reshape(depth, width)
            tiles = (x[places].astype(kind.dtype) for x, kind in zip(arrays, kinds, strict=True))
            found = program(np.int32(min(-(-(count - start) // width), depth)), *tiles)
            return jax.tree.map(lambda x: np.asarray(x).reshape(most, *x.shape[2:]), found)

        if count <= most:
            return jax.tree.map(lambda x: x[:count], part(0))
        with Workers() as workers:
            parts = workers.map(part, starts)
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)

    return call


def parameters_of(density: Density) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """A function from vectors, with any leading axes, to the parameters in the priors' order."""
    origin = np.zeros(density.size, jnp.result_type(float))
    program = for_each_point(_parameters, density, origin, width=512, is_light=True)

    def parameters(xs: np.ndarray) -> dict[str, np.ndarray]:
        found = program(xs.reshape(-1, density.size))
        return {k: found[k].reshape(xs.shape[:-1] + found[k].shape[1:]) for k in density.names}

    return parameters


def _parameters(density: Density, x: Array) -> Parameters:
    return density.unpacked(x).parameters
