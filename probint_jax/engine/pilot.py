"""Guesses on the host whether a run is stiff from its start, so that one method need compile.

A wrong guess costs time alone: a member keeps the stiff method's path only if that run itself has
shown it to be stiff.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, PyTree

from ..backend import HostOrDevice, Scalar, Vector
from ..backend.cache.fingerprint import ByFingerprint
from ..backend.cache.programs import Packed, light_program
from ..model.members import fill_rows
from ..model.state import as_arrays
from ..stepping.scheme import Scheme
from .member.job import Job, Members

# Beyond this many components the stiff method may form no matrix, and so cannot confirm a guess.
LARGEST_STATE = 1000
# Heun's method takes up to this many trials, to this relative tolerance.
MAX_TRIALS, ROUGH = 200, 0.05
# It is convinced after this many steps at its limit of stability, with this many more to go.
CONVINCING, MANY_STEPS = 8, 6000
# Without `atol`, its floor is this share of the state's size. Units then bear on the guess alone.
FLOOR = 1e-7
_guesses = ByFingerprint[bool]()


def expects_stiffness(job: Job, members: Members) -> bool:
    """Whether to try the stiff method first, by a guess that is remembered for each field.

    A pilot takes milliseconds, so the guess stands until a run has `refuted` it.
    """
    return _guesses.get(job.fingerprint, lambda: seems_stiff(job, members))


def refuted(job: Job) -> None:
    """Records that the guess of stiffness was wrong for this job's field."""
    _guesses.set(job.fingerprint, False)


def seems_stiff(job: Job, members: Members) -> bool:
    """Whether a pilot run finds both the first member and the last stiff."""
    scheme = job.scheme
    if (
        scheme.structure.size > LARGEST_STATE
        or scheme.tolerance is None
        or job.mesh.times[0] == job.mesh.times[-1]
    ):
        return False
    places = {0, members.size - 1} if members.rows else {0}
    rows = [[np.asarray(x)[place] for x in members.rows] for place in places]
    return all(_is_stiff(job, own) for own in rows)


def _field_on_host(
    job: Job, rows: Sequence[HostOrDevice]
) -> Callable[[float, np.ndarray], np.ndarray]:
    """The flat field of the member with these rows."""
    structure, dtype = job.scheme.structure, job.scheme.structure.dtype
    packed = Packed.of((job.scheme, fill_rows(job.args, rows)), job.fingerprint)
    rate = light_program(_rate, packed, np.zeros((), dtype), np.zeros(structure.size, dtype))
    return lambda t, y: np.asarray(rate(np.asarray(t, dtype), y.astype(dtype)))


def _rate(inputs: tuple[Scheme, PyTree], t: Scalar, y: Vector) -> Array:
    return inputs[0].plain_rate(inputs[1], t, y)


def _is_stiff(job: Job, rows: Sequence[HostOrDevice]) -> bool:
    scheme, rate = job.scheme, _field_on_host(job, rows)
    assert scheme.tolerance is not None
    y = np.asarray(scheme.structure.flatten_anywhere(as_arrays(fill_rows(job.start, rows))))
    start, end = map(float, (job.mesh.times[0], job.mesh.times[-1]))

    def slope(share: float, y: np.ndarray) -> np.ndarray:
        return rate(start + share * (end - start), y) * (end - start)

    atol = scheme.tolerance.atol
    with np.errstate(all="ignore"):
        size = abs(y).max() or abs(slope(0.0, y)).max() / MANY_STEPS
        return _heun_is_held_back(
            slope, y, FLOOR * size if atol is None else 100 * np.asarray(atol)
        )


def _heun_is_held_back(
    slope: Callable[[float, np.ndarray], np.ndarray], y: np.ndarray, atol: np.ndarray
) -> bool:
    """Whether stability limits Heun's method to very many steps on the span from 0 to 1.

    Two slopes at one time give the fastest rate, as in DOPRI5.
    """
    t, dt, first, score = 0.0, 1 / MANY_STEPS, slope(0.0, y), 0
    for _ in range(MAX_TRIALS):
        second = slope(t + dt, guess := y + dt * first)
        end = y + dt * (first + second) / 2
        weights = 1 / (atol + ROUGH * np.maximum(abs(y), abs(end)) + np.finfo(float).tiny)
        error = np.nan_to_num((abs(end - guess) * weights).max(), nan=np.inf)
        if error <= 1:
            t, y, first = t + dt, end, slope(t + dt, end)
            score += bool(dt * (abs(first - second) * weights).max() > 1.5 * error)
            if score >= CONVINCING or dt * MANY_STEPS > 10 * (1 - t):
                return bool(dt * MANY_STEPS < 1 - t)
        dt *= np.clip(0.9 / np.sqrt(error), 0.1, 5)
    return False
