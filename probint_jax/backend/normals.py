"""Counter-based standard normals, in plain elementwise operations.

JAX's own Threefry primitive and inverse error function would be most of a step's cost.
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, UInt32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
# log(1 + x) / x for 1 + x from √½ to √2, to float32 rounding.
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 8, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
    .tolist()
)


_Pair: TypeAlias = Sequence[Array | np.uint32] | Array | np.ndarray
Key: TypeAlias = int | np.integer | np.ndarray | Array


def jax_key(key: Key) -> Array:
    """`key` as a typed Threefry key, for `jax.random` and the libraries that draw from it."""
    return jax.random.wrap_key_data(jnp.asarray(key_words(key)), impl="threefry2x32")


def key_words(key: Key) -> UInt32[Array, " 2"]:
    """The two words of a JAX key, or of `jax.random.key(key)` for an integer."""
    if isinstance(key, np.ndarray) and key.shape == ():
        key = key[()]
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**63) <= key < 2**64:
            raise ValueError(f"An integer `key` must fit in 64 bits, but is {key}.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)  # type: ignore[return-value]
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                words = jax.random.key_data(key)
                return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        elif key.shape == (2,) and key.dtype == np.uint32:
            return jnp.asarray(key)
        elif key.shape == () and key.dtype.kind in "iu":
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise TypeError(
        f"`key` must be an integer or one JAX key, but is {key!r}. "
        "One key serves the whole ensemble, as in `key=0`."
    )


def hashed(words: UInt32[Array, " 2"]) -> UInt32[Array, " 2"]:
    """Hashes a key's two words.

    That makes neighbouring keys, such as 0 and 1, unrelated even after small offsets.
    """
    if isinstance(words, jax.core.Tracer):
        return _hashed_on_device(words)
    return np.array(_hashed_on_host(*np.asarray(words).tolist()))  # type: ignore[return-value]


@jax.jit
def _hashed_on_device(words: Array) -> Array:
    return jnp.stack(threefry(lax.optimization_barrier(words), (np.uint32(0), np.uint32(0))))


@functools.lru_cache(maxsize=64)
def _hashed_on_host(*words: int) -> np.ndarray:
    return np.concatenate(
        threefry(np.array(words, np.uint32)[:, None], np.zeros((2, 1), np.uint32))
    )


def threefry(key: _Pair, counter: _Pair) -> tuple[Array, Array]:
    """The 20-round Threefry-2x32 block cipher of Salmon et al. (2011), on uint32 arrays."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + keys[0], counter[1] + keys[1]
    for index in range(20):
        shift = _ROTATIONS[index % 8]
        left = left + right
        right = left ^ ((right << shift) | (right >> (32 - shift)))
        if index % 4 == 3:
            injection = index // 4 + 1
            left = left + keys[injection % 3]
            right = right + (keys[(injection + 1) % 3] + injection)
    return left, right  # type: ignore[return-value]


def normal_pair(first: UInt32[Array, "*n"], second: UInt32[Array, "*n"]) -> tuple[Array, Array]:
    """Two independent standard normals from two random words, by Box and Muller's method.

    They have float32 resolution and never exceed 6.67 in size.
    """
    # The set lowest bit keeps the uniform from zero in a way that no constant folding can undo.
    uniform = ((first >> 1) | 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-31
    radius = jnp.sqrt(jnp.abs(2 * _log(uniform)))
    fraction = lax.bitcast_convert_type((second << 2) | 2, jnp.int32).astype(jnp.float32)
    cosine, sine = _quarter_circle(fraction * (math.pi / 4 * 2.0**-31))
    radius = jnp.where(second >> 31 == 1, -radius, radius)
    swap = (second >> 30) & 1 == 1
    return radius * jnp.where(swap, sine, cosine), radius * jnp.where(swap, cosine, sine)


def _log(x: Float32[Array, "*n"]) -> Float32[Array, "*n"]:
    """The logarithm of a positive normal number. It is the same on every device."""
    word = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (word - _ROOT_HALF_BITS) >> 23
    mantissa = lax.bitcast_convert_type(word - (exponent << 23), jnp.float32)
    excess = mantissa - 1
    return excess * _polynomial(_LOG_SERIES, excess) + exponent.astype(jnp.float32) * math.log(2)


def _quarter_circle(angle: Float32[Array, "*n"]) -> tuple[Array, Array]:
    """Cosine and sine within ±π/4."""
    square = angle * angle
    cosine = _polynomial([(-1) ** k / math.factorial(2 * k) for k in range(5)], square)
    sine = _polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(5)], square)
    return cosine, angle * sine


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value
