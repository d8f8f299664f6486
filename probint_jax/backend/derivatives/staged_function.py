"""One member's function as a program, whose backward sweep is JAX's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, PyTreeDef

from ..aliases import Flag
from ..jaxprs.staging import Staged, gate_derivatives, is_inexact, of_some


@dataclass(frozen=True, eq=False)
class StagedFunction:
    """A function, traced once.

    A *guarded* one gives a value and diagnostics, and the value has derivatives only where it is
    finite and wanted. Masking the result would not do: in reverse mode a zero cotangent times an
    infinite slope is NaN, which would join the sum for each parameter that the members share.
    """

    function: Staged
    treedef: PyTreeDef
    width: int | None

    @classmethod
    def of(
        cls,
        function: Callable[..., PyTree],
        arguments: Sequence[PyTree],
        wanted: Flag | None,
        width: int | None,
    ) -> tuple["StagedFunction", list[Array]]:
        """The traced `function`, which is guarded unless `wanted` is None, and its flat inputs."""
        staged, tracers = Staged.of(function, *arguments)
        inputs, treedef = jax.tree.flatten((tracers, tuple(arguments), wanted))
        return cls(staged, treedef, width), inputs

    @property
    def outputs(self) -> PyTree:
        return self.function.outputs

    @property
    def effects(self) -> frozenset[object]:
        return self.function.effects

    def differentiated(self, moved: tuple[int, ...]) -> "StagedFunction":
        return self

    def forward(self, flat: Sequence[Array]) -> list[Array]:
        return self._with_verdict(flat)[0]

    def backward(
        self,
        flat: Sequence[Array],
        cotangents: Sequence[Array],
        wanted: Sequence[int],
        members: int,
    ) -> list[Array]:
        def inexact_outputs(flat: list[Array]) -> tuple[list[Array], Flag | None]:
            outputs, ok = self._with_verdict(flat)
            return list(filter(is_inexact, outputs)), ok

        function = of_some(inexact_outputs, flat, wanted)
        _, pull, ok = jax.vjp(function, *(flat[i] for i in wanted), has_aux=True)
        return [x if ok is None else jnp.where(ok, x, 0) for x in pull(list(cotangents))]

    def _with_verdict(self, flat: Sequence[Array]) -> tuple[list[Array], Flag | None]:
        tracers, arguments, ok = self.treedef.unflatten(flat)
        if ok is None:
            return jax.tree.leaves(self.function(tracers, *arguments)), None
        value, diagnostics = self.function(tracers, *arguments)
        for x in jax.tree.leaves(value):
            ok &= jnp.isfinite(x).all()
        return jax.tree.leaves((gate_derivatives(ok, value), lax.stop_gradient(diagnostics))), ok
