import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import stats

from probint_jax.backend.normals import key_words, normal_pair, threefry

WORDS = np.random.default_rng(0).integers(2**32, size=(4, 200_000), dtype=np.uint32)


def test_the_cipher_is_jaxs_threefry():
    ours = jax.jit(threefry)(WORDS[:2], WORDS[2:])
    np.testing.assert_array_equal(ours, threefry2x32_p.bind(*WORDS))


def test_normals_are_standard_and_independent():
    pairs = [1, 1j] @ np.array(jax.jit(normal_pair)(*WORDS[:2]), float)
    for sample in pairs.real, pairs.imag, (pairs.real + pairs.imag) / 2**0.5:
        assert stats.kstest(sample, "norm").pvalue > 0.01
    assert abs(np.corrcoef(pairs.real**2, pairs.imag**2)[0, 1]) < 0.01
    radius = np.sqrt(-2 * np.log(((WORDS[0] >> 1) | 1) / 2**31))
    np.testing.assert_allclose(abs(pairs), radius, rtol=1e-6, atol=2e-5)


def test_extreme_words_give_finite_normals_even_as_constants():
    ends = [0, 1, 2, 2**23, 2**30, 2**31 - 1, 2**31, 2**32 - 2, 2**32 - 1]
    words = np.array(list(itertools.product(ends, ends)), np.uint32).T
    for pairs in jax.jit(normal_pair)(*words), jax.jit(lambda: normal_pair(*jnp.array(words)))():
        assert 6.5 < np.hypot(*pairs).max() < 6.67


def test_an_integer_key_is_jaxs_key():
    for key in jax.random.key(7), jax.random.PRNGKey(7), jnp.array(7), np.int64(7):
        np.testing.assert_array_equal(key_words(key), key_words(7))
    with pytest.raises(TypeError, match="integer or one JAX key"):
        key_words(0.5)
