"""The metric of a Hamiltonian sampler, learnt from the draws and gradients of its warm-up."""

import numpy as np

# The weight of the metric in use, in draws. It settles directions that no chain has moved in.
_INERTIA = 2.0
# With fewer draws than this for each unknown, correlations are left alone.
_DRAWS_FOR_DENSE = 4


def stages(warmup: int, draws: int, stride: int) -> list[int]:
    """The length of each window that ends with a new metric, and then of the rest, in strides.

    The windows double, and leave the end of the warm-up to the step size alone.
    """
    room, ends = (warmup - min(50, warmup // 4)) // stride, [0]
    while ends[-1] < room:
        end = max(2 * ends[-1], 1)
        ends.append(end if 2 * end <= room else room)
    return np.diff([*ends, -(-(warmup + draws) // stride)]).tolist()


def rescaling(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The symmetric A for which the posterior of u, where z = A u, is nearest a standard normal.

    The arguments are chains × draws × size, and hold z and the potential's gradient there. Nearness
    is by the Fisher divergence, which is least when u and its gradient have one covariance
    (Seyboldt, Carlson and Carpenter, 2026). For a normal posterior that is free of sampling error.

    Each chain is centred on its own mean, so the gaps between modes do not count as width.
    """
    size = positions.shape[-1]
    zs, slopes = (
        (x - x.mean(1, keepdims=True, dtype=float)).reshape(-1, size)
        for x in (positions, gradients)
    )
    if len(zs) < _DRAWS_FOR_DENSE * size:
        spread, steepness = ((x**2).sum(0) + _INERTIA for x in (zs, slopes))
        return np.diag((spread / steepness) ** 0.25)
    spread, steepness = (x.T @ x + _INERTIA * np.eye(size) for x in (zs, slopes))
    root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    return _power(inverse @ _power(root @ spread @ root, 0.5) @ inverse, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a positive definite matrix, which rounding may have left indefinite."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T
