"""The devices that a run will use."""

import jax


def visible_devices() -> list[jax.Device]:
    """All devices, unless the user has chosen one or is sharding the work already."""
    chosen = jax.config.jax_default_device
    if chosen is not None:
        return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    return jax.devices() if jax.sharding.get_abstract_mesh().empty else jax.local_devices()[:1]


def targets_cpu() -> bool:
    """Whether the code being traced is meant for a CPU. It decides speed, and never a result."""
    return visible_devices()[0].platform == "cpu"
