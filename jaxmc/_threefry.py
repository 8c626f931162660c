"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), JAX's own default generator.

It is written out here because each number must depend on a point's index alone, whatever the chunk
or device, and because JAX's version lowers to a loop on a CPU, which is several times slower.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ._numerics import epsilon, real_dtype

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_GOLDEN = 0x9E3779B9


def threefry(key: Words, counter: Words) -> Words:
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


def _key_words(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    data = jax.random.key_data(key)
    return data if len(data) == 2 else data[:2] + data[2:] * np.uint32(_GOLDEN)


def seed(key: PRNGKeyArray) -> Words:
    """Two well-mixed words from a key of any kind."""
    first, second = _key_words(key)
    # `jax.random` never counts this high, so these words are ours alone.
    return threefry((first, second), (jnp.uint32(0xFFFFFFFF), jnp.uint32(0)))


def subkey(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """A key for `seed` alone, which mixes it. It costs less to compile than `jax.random.split`."""
    offset = np.uint32(number * _GOLDEN % 2**32)
    words = _key_words(key) + np.array([offset, ~offset])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def substream(words: Words, number: UInt32[Array, ""] | int) -> Words:
    """An independent seed: Threefry is designed for keys that count."""
    return words[0] + jnp.asarray(number, jnp.uint32), words[1]


def word_dtype() -> np.dtype:
    """The unsigned integer as wide as a float."""
    return np.dtype(f"uint{np.finfo(real_dtype()).bits}")


def to_unit(bits: Array) -> Float[Array, "..."]:
    """The leading bits as the midpoint of a cell of (0, 1), so never 0 or 1."""
    info = np.finfo(real_dtype())
    one = np.ones((), info.dtype).view(word_dtype())
    from_one_to_two = (bits >> word_dtype().type(info.bits - info.nmant)) | one
    return lax.bitcast_convert_type(from_one_to_two, info.dtype) - (1 - epsilon() / 2)


def uniforms(words: Words, shape: tuple[int, ...], index: UInt32[Array, " width"]) -> Array:
    """Independent uniform numbers, of shape `(*shape, width)`, for each index."""
    rows = math.prod(shape)
    single = real_dtype() == np.float32

    def generate() -> Array:
        count = -(-rows // 2) if single else rows
        a, b = threefry(words, (index[None, :], jnp.arange(count, dtype=jnp.uint32)[:, None]))
        if not single:
            return to_unit((a.astype(jnp.uint64) << np.uint64(32)) | b.astype(jnp.uint64))
        # Packing both words in one array gets them from one pass of the generator.
        return to_unit(a) if rows == 1 else lax.complex(to_unit(a), to_unit(b))

    u = unfused(generate, index)
    if jnp.iscomplexobj(u):
        u = jnp.concatenate([u.real, u.imag])[:rows]
    return u.reshape(*shape, len(index))


def unfused(generate: Callable[[], Array], index: UInt32[Array, " width"]) -> Array:
    """Keep XLA's CPU compiler from fusing `generate` into each of its consumers.

    That repeats the work and defeats vectorisation. A conditional is the one barrier it respects.
    """

    def behind_conditional() -> Array:
        unused = lambda: jnp.zeros_like(jax.eval_shape(generate))
        return lax.cond(index[0] != np.uint32(0xFFFFFFFF), generate, unused)

    return lax.platform_dependent(cpu=behind_conditional, default=generate)
