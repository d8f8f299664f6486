"""What goes into one member's solve, and what comes out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...checks import array_module
from ...stepping.saves import Queue
from .health import MemberStats
from .job import Job
from .schedule import Schedule, build_schedule


class LoopInputs(NamedTuple):
    """What all members share on their way through time.

    Attributes:
        schedule: That of the mesh, for members in lockstep.
        is_traced: Whether the run is part of the user's own program, and so may be differentiated.
        records_noise: Whether to record the size of the noise, for warnings.
        notes_switches: Whether to note a switch that falls inside a fixed step, for them too.
    """

    job: Job
    queue: Queue
    schedule: Schedule | None
    is_traced: bool
    records_noise: bool
    notes_switches: bool

    @classmethod
    def of(
        cls, job: Job, is_traced: bool, records_noise: bool, notes_switches: bool
    ) -> "LoopInputs":
        noise, is_single = job.scheme.noise, job.scheme.structure.is_single
        can_warn = noise is not None and (noise.follows_error or is_single)
        schedule = None if job.has_own_steps else build_schedule(job, is_traced)
        records_noise = (records_noise or not is_traced) and can_warn
        notes_switches = (notes_switches or not is_traced) and job.scheme.has_switches
        queue = Queue.of(job.mesh, job.saves)
        return cls(job, queue, schedule, is_traced, records_noise, notes_switches)

    def with_room(self, saves: int) -> "LoopInputs":
        """The inputs of members with steps of their own, in a form
        that is the same for up to this many saves."""
        if not self.job.has_own_steps:
            return self
        own = jax.tree.map(lambda x: x[:0] if np.ndim(x) else x, self.job.saves)
        return self._replace(job=self.job._replace(saves=own), queue=self.queue.padded(saves))


class MemberResults(NamedTuple):
    """How members have ended, how many saves each has made, and its `rest` after any last event."""

    stats: MemberStats
    saves: Int[Array, " members"]
    rest: Float[Array, "members size"] | None

    def completed(self, queue: Queue, rows: Float[Array, "members saves size"]) -> Array:
        """The saved `rows`, with `rest` or NaN for each save that a member has not made."""
        xp = array_module(rows, self, queue)
        is_saved = xp.asarray(queue.places)[None, :] < self.saves[:, None]
        return xp.where(
            is_saved[..., None], rows, np.nan if self.rest is None else self.rest[:, None]
        )
