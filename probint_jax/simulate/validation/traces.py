"""One trace of the user's functions, which tells whether a compiled program is still theirs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...backend import Scalar, Vector
from ...backend.cache.fingerprint import ByFingerprint, Fingerprint
from ...backend.cache.programs import Packed
from ...backend.jaxprs.interpreter import pruned
from ...backend.jaxprs.staging import stage
from ...engine.member.draws import draw_counts
from ...methods import Method
from ...model.forcing import noting_calls
from ...noise import Randomisation
from ...stepping.mesh import Step
from ...stepping.scheme import Scheme
from ...switching.survey import Roughness, roughness_of

_roughness = ByFingerprint[Roughness]()


class Traits(NamedTuple):
    """What one trace of the user's functions shows about them.

    `knots` are those of each `Forcing` that a function closes over.
    """

    fingerprint: Fingerprint
    knots: list[np.ndarray]
    roughness: Roughness


def traits_of(scheme: Scheme, args: PyTree) -> Traits | None:
    """Traces the user's functions with one member's `args`, and returns their `Traits`.

    It returns None if a function fails, which the run itself will report.
    """
    size, dtype = scheme.structure.size, scheme.structure.dtype
    t, y = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    inputs = Packed.of((scheme, args))
    try:
        with noting_calls() as called:
            jaxpr, constants, tree = stage(lambda x, *at: exercised(*x.tree, *at), inputs, t, y)
    except Exception:
        return None
    knots = {id(x.ts): x.ts for x in called if isinstance(x.ts, np.ndarray)}
    fingerprint, roughness = Fingerprint.of(jaxpr, tuple(constants), tree), Roughness.NONE
    if scheme.roughness:
        field = pruned(jaxpr, jaxpr.outvars[: tree.children()[0].num_leaves], keeps_effects=True)
        roughness = _roughness.get(fingerprint, lambda: roughness_of(field))
    return Traits(fingerprint, list(knots.values()), roughness)


def exercised(scheme: Scheme, args: PyTree, t: Scalar, y: Vector) -> list[PyTree]:
    """The value of every function that the user has written, with that of the field first."""
    functions = (
        scheme.explicit_field,
        *jax.tree.leaves((scheme.events, getattr(scheme.noise, "scale", 0))),
    )
    state = scheme.structure.unflatten(y)
    values = [function(t, state, args) for function in filter(callable, functions)]
    values += [scheme.lags(args, t, y)] if scheme.delays else []
    values += [scheme.state_before(args, t)] if scheme.history else []
    if not is_own(scheme.method, scheme.noise):
        values.append(_steps(scheme, args, t, y))
    return values


def is_own(method: Method | None, noise: Randomisation | None) -> bool:
    """Whether the method and the noise run no code but the package's."""
    package = __name__.partition(".")[0]
    modules = (type(x).__module__.partition(".")[0] for x in (method, noise) if x is not None)
    return all(x == package for x in modules) and not any(map(callable, jax.tree.leaves(method)))


def _steps(scheme: Scheme, args: PyTree, t: Scalar, y: Vector) -> list[Array]:
    """A whole step and a part of one, for a method or a noise of the user's own."""
    counts, step, z, bridge = draw_counts(scheme), Step(t, t, t, t), None, None
    if scheme.noise is not None:
        memory = scheme.vectors(jnp.full(counts.run, t)) if counts.run else ()
        z = scheme.variate(memory, jnp.full(counts.step, t))[0]
        bridge = jnp.full((scheme.noise.bridge_terms, len(y)), t)
    return [scheme.advance(args, step, y, z, *part).y for part in ((), (t, bridge))]
