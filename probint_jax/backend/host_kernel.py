"""A function of one member as a CPU kernel that the host calls itself, with no XLA around it.

It takes any number of members, and writes its first result straight into the caller's array.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree, PyTreeDef

from .cache.disk import kept_on_disk
from .cache.programs import Packed, key_of, remembered
from .kernel import CpuKernel, Member
from .lowering import unless_unsupported
from .xla.settings import allows_kernels, without_collection


class _Compiled(NamedTuple):
    kernel: CpuKernel
    dtypes: list[np.dtype]
    results: list[tuple[tuple[int, ...], np.dtype]]
    treedef: PyTreeDef


class HostKernel(NamedTuple):
    """`function(shared.tree, member, cell)`, which returns a table and a tree of other results."""

    compiled: _Compiled
    shared: list[np.ndarray]

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], shared: Packed, member: PyTree, width: int, lanes: int
    ) -> "HostKernel | None":
        """Compiles it for members of the form `member`. None if it is no program for a kernel."""
        if not allows_kernels():
            return None
        options = (function, lanes)
        build = functools.partial(_compiled, function, shared, member, width, lanes)
        found = remembered(
            lambda: kept_on_disk(key_of(options, shared, member), build), options, shared, member
        )
        return found and cls(found, _contiguous(shared.numbers, found.dtypes))

    def __call__(self, members: PyTree, cell: int, table: np.ndarray, rows: np.ndarray) -> PyTree:
        """Writes the first members' tables into these `rows` of `table`, and returns the rest.

        Each table is cut to the length that it has there.
        """
        kernel, dtypes, ((shape, dtype), *results), treedef = self.compiled
        leaves = jax.tree.leaves(members)
        is_fit = table.flags.c_contiguous and (table.shape[2:], table.dtype) == (shape[1:], dtype)
        assert is_fit and len(rows) <= len(leaves[0]) and 0 <= rows.min() <= rows.max() < len(table)
        inputs = _contiguous([*leaves, cell], dtypes[len(self.shared) :])
        others = [np.zeros((len(leaves[0]), *shape), dtype) for shape, dtype in results]
        kernel(
            [*self.shared, *inputs, table, *others], len(rows), rows.astype(np.int64), table[0].size
        )
        return treedef.unflatten([None, *others])[1]


def _contiguous(arrays: Sequence[object], dtypes: Sequence[np.dtype]) -> list[np.ndarray]:
    return [np.asarray(x, dtype, order="C") for x, dtype in zip(arrays, dtypes, strict=False)]


@without_collection()
def _compiled(
    function: Callable[..., PyTree], shared: Packed, member: PyTree, width: int, lanes: int
) -> _Compiled | None:
    def of_numbers(numbers: Sequence[jax.Array], *arguments: PyTree) -> PyTree:
        return function(Packed(numbers, shared.rest).tree, *arguments)

    jaxpr, results = jax.make_jaxpr(of_numbers, return_shape=True)(
        shared.numbers, member, np.int32(0)
    )
    varying = (*[False] * len(shared.numbers), *[True] * len(jax.tree.leaves(member)), False)
    with unless_unsupported():
        kernel = CpuKernel.of(own := Member(jaxpr, varying, width), lanes, has_table=True)
        kinds = [(x.shape, x.dtype) for x in own.outputs]
        return _Compiled(kernel, [x.dtype for x in own.inputs], kinds, jax.tree.structure(results))
    return None
