"""Random keys as pairs of words, which the host can use and split without compiling."""

import numpy as np

from ...backend.normals import Key, key_words


def generator(key: Key) -> np.random.Generator:
    return np.random.default_rng(np.asarray(key_words(key)))


def split_key(key: Key, count: int) -> np.ndarray:
    return generator(key).integers(2**32, size=(count, 2), dtype=np.uint32)
