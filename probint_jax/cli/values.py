"""Numbers from the command line, and a problem that has been given them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from ..model.members import PerMember, is_per_member
from ..model.problem import Problem, structure_of
from ..model.state import NUMBERS

# One number, or one a member.
Values = Mapping[str, float | np.ndarray]
MAX_TIMES = 10**7


def number(text: str, place: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{place} holds {text!r}, which is not a finite number.")


def assignments(texts: Iterable[str] | None, flag: str) -> dict[str, float]:
    pairs = [text.rpartition("=") for text in texts or ()]
    if not all(name for name, _, _ in pairs):
        raise ValueError(f"{flag} takes pairs such as k=0.5, with no spaces around the sign.")
    return {name: number(value, f"{flag} {name}") for name, _, value in pairs}


def times_of(texts: Iterable[str]) -> np.ndarray:
    def of_one(text: str) -> Sequence[float] | np.ndarray:
        parts = [number(x, "--times") for x in text.split(":")]
        if len(parts) == 3 and parts[2].is_integer() and 0 < parts[2] < MAX_TIMES:
            return np.linspace(parts[0], parts[1], int(parts[2]))
        if len(parts) > 1:
            raise ValueError(
                f"--times holds {text!r}. A range is FIRST:LAST:COUNT, as in 0:10:101."
            )
        return parts

    return np.concatenate(list(map(of_one, texts)))


def sweep_of(path: Path | None, names: Collection[str]) -> dict[str, np.ndarray]:
    if path is None:
        return {}
    from ..data.sweeps import read_sweep  # It brings pandas, which is slow to import.

    return read_sweep(path, names)


def names_of(problem: Problem) -> tuple[list[str], list[str]]:
    """The names of the entries of a problem's `args`, and those of its state."""
    return _names_in(problem.args), list(problem.names or structure_of(problem.y0).entry_names())


def changed(
    problem: Problem, span: Sequence[float] | None, start: Sequence[float] | None, values: Values
) -> Problem:
    """The problem with another span, first state or parameters from the command line.

    `values` are for the entries of `args`, or for those of the state by their `names`.
    """
    if not (span or start or values):
        return problem
    parameters, states = names_of(problem)
    if start and len(start) != len(states):
        raise ValueError(f"--start has {len(start)} numbers, but the state is {', '.join(states)}.")
    if unknown := values.keys() - {*parameters, *states}:
        known = ", ".join([*parameters[:20], *states[:20]])
        raise ValueError(f"The problem has no {min(unknown)!r}. Its names are {known}.")
    starts = dict(zip(states, start or (), strict=False))
    starts |= {name: x for name, x in values.items() if name not in parameters}  # type: ignore[misc]
    kept = (
        "names",
        "jumps",
        "doses",
        "events",
        "positive",
        "find_switches",
        "delays",
        "history",
        "mass",
    )
    parts = {name: getattr(problem, name) for name in kept}
    y0, args = _replaced(problem.y0, states, starts), _replaced(problem.args, parameters, values)
    return Problem(problem.field, y0, span or problem.span, args, **parts)


def _shape_of(leaf: PyTree) -> tuple[int, ...] | None:
    """The shape of one member's numbers in `leaf`, or None if it does not hold numbers."""
    array = leaf.array if is_per_member(leaf) else leaf
    return np.shape(array)[is_per_member(leaf) :] if isinstance(array, NUMBERS) else None


def _names_in(args: PyTree) -> list[str]:
    """A name for each number in `args`: its key or field, or else a position such as args[0]."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(args, is_leaf=is_per_member):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = f"args[{stem}]" if stem.isdigit() else stem or "args"
        if (shape := _shape_of(leaf)) is not None and math.prod(shape) <= 10_000:
            names += [
                f"{stem}{str(list(index)).replace(' ', '') * bool(index)}"
                for index in np.ndindex(shape)
            ]
        elif shape is not None:
            names += [""] * math.prod(shape)
    return names


def _replaced(tree: PyTree, names: Sequence[str], values: Values) -> PyTree:
    remaining = iter(names)

    def replaced(leaf: PyTree) -> PyTree:
        shape = _shape_of(leaf)
        own = [] if shape is None else [next(remaining) for _ in range(math.prod(shape))]
        if shape is None or values.keys().isdisjoint(own):
            return leaf
        old = np.reshape(leaf.array, (-1, len(own))).T if is_per_member(leaf) else np.ravel(leaf)
        entries = np.stack(np.broadcast_arrays(*map(values.get, own, old)), -1)
        return (
            PerMember(entries.reshape(-1, *shape)) if entries.ndim > 1 else entries.reshape(shape)
        )

    return jax.tree.map(replaced, tree, is_leaf=is_per_member)
