"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), JAX's own default generator.

It is written out here because each number must depend on a point's index alone, whatever the chunk
or device, and because JAX's version lowers to a loop on a CPU, which is several times slower.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .arrays import as_complex, cond, in_jax, stacked, to_host, xp
from .numerics import bits_as, epsilon, frozen, real_dtype
from .platform import by_platform, may_run_on_cpu

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Words, counter: Words) -> Words:
    return _in_jax(key, counter) if in_jax(key, counter) else _rounds(_NUMPY, key, counter)


def _rounds(operations: tuple, key: Words, counter: Words) -> Words:
    add, xor, either, left, right = operations
    keys = (key[0], key[1], xor(xor(key[0], key[1]), np.uint32(0x1BD11BDA)))
    a, b = add(counter[0], keys[0]), add(counter[1], keys[1])
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = add(a, b)
            b = xor(either(left(b, np.uint32(bits)), right(b, np.uint32(32 - bits))), a)
        a = add(a, keys[(block + 1) % 3])
        b = add(b, add(keys[(block + 2) % 3], np.uint32(block + 1)))
    return a, b


_NUMPY = operator.add, operator.xor, operator.or_, operator.lshift, operator.rshift
# A hundred operations are quickest to trace as `lax`'s, and only once.
_LAX = lax.add, lax.bitwise_xor, lax.bitwise_or, lax.shift_left, lax.shift_right_logical
_in_jax = jax.jit(functools.partial(_rounds, _LAX))


def seed(key: PRNGKeyArray, purpose: int = 0) -> Words:
    """Two well-mixed words from a key of any kind, independent for each purpose."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = to_host(jax.random.key_data(key) if typed else key)
    with np.errstate(over="ignore"):
        words = data[0], data[1] if len(data) > 1 else np.uint32(0)
        for place in range(2, len(data)):
            words = threefry(words, (data[place], np.uint32(place)))
        # `jax.random` never counts this high, so these words are ours alone.
        return threefry(words, (np.uint32(0xFFFFFFFF), np.uint32(purpose)))


def substream(words: Words, number: UInt32[Array, ""] | int) -> Words:
    """An independent seed: Threefry is designed for keys that count."""
    return words[0] + xp.asarray(number, np.uint32), words[1]


def replicated(words: Words, count: int) -> Words:
    """Independent seeds, each word of shape (count,)."""
    return xp.broadcast_to(words[0], (count,)), words[1] + np.arange(count, dtype=np.uint32)


def as_keys(words: UInt32[Array, "*batch 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_words(x: Float[Array, "*point n"]) -> UInt32[Array, "2 n"]:
    """Keys from random points and their places, for those that have no index in a run."""
    first = xp.asarray(frozen(x).reshape(-1, x.shape[-1])[0], np.float32).view(np.uint32)
    return xp.stack(threefry((first, first[::-1]), (np.arange(len(first), dtype=np.uint32), first)))


def mix(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """MurmurHash3's finaliser, for where a cheap hash will do."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def word_dtype() -> np.dtype:
    """The unsigned integer as wide as a float."""
    return np.dtype(f"uint{np.finfo(real_dtype()).bits}")


def to_unit(bits: Array) -> Float[Array, "..."]:
    """The leading bits as the midpoint of a cell of (0, 1), so never 0 or 1."""
    info = np.finfo(real_dtype())
    one = np.ones((), info.dtype).view(word_dtype())
    from_one_to_two = (bits >> word_dtype().type(info.bits - info.nmant)) | one
    # The maximum changes nothing, but keeps a compiler from merging the constant with a later one.
    return xp.maximum(bits_as(from_one_to_two, info.dtype) - (1 - epsilon() / 2), epsilon() / 2)


def uniforms(words: Words, rows: int, index: UInt32[Array, " width"]) -> Array:
    """Independent uniform numbers for each seed and index, of shape `(rows, *seeds, width)`."""
    # Seeds and indices share one axis from the start, since a GPU does not fuse across a reshape.
    each = len(index) if np.size(words[0]) > 1 else 1
    key = xp.repeat(words[0], each)[None], xp.repeat(words[1], each)[None]
    counter, pairs = xp.tile(index, np.size(words[0]))[None], -(-rows // 2)
    hashed = lambda row: threefry(key, (counter, row[:, None]))

    def both_words() -> Array:
        a, b = hashed(np.arange(rows, dtype=np.uint32))
        return to_unit((a.astype(np.uint64) << np.uint64(32)) | b.astype(np.uint64))

    def hashed_once() -> Array:
        """Packing both words in one array gets them from one pass of the generator."""
        pack = lambda: as_complex(*map(to_unit, hashed(np.arange(pairs, dtype=np.uint32))))
        u = _unfused(pack, index)
        return stacked(u.real, u.imag).reshape(2 * pairs, -1)[:rows]

    def hashed_twice() -> Array:
        """Each number is hashed from its own place alone, so it fuses with what uses it."""
        row = jnp.arange(rows, dtype=jnp.uint32)
        a, b = hashed(jnp.where(row < pairs, row, row - pairs))
        return to_unit(jnp.where((row < pairs)[:, None], a, b))

    if real_dtype() == np.float64:
        u = unfused(both_words, index)
    elif rows == 1:
        u = unfused(lambda: to_unit(hashed(np.zeros(1, np.uint32))[0]), index)
    elif in_jax(index, key):
        u = by_platform(cpu=hashed_once, accelerator=hashed_twice)
    else:
        u = hashed_once()
    return u.reshape(rows, *np.shape(words[0]), len(index))


def unfused(generate: Callable[[], Array], index: UInt32[Array, " width"]) -> Array:
    """Keep XLA's CPU compiler from fusing `generate` into each of its consumers.

    That repeats the work and defeats vectorisation.
    """
    if not in_jax(index) or not may_run_on_cpu():
        return generate()
    generate = jax.jit(generate)  # so that it is traced once
    return by_platform(cpu=lambda: _unfused(generate, index), accelerator=generate)


def _unfused(generate: Callable[[], Array], index: UInt32[Array, " width"]) -> Array:
    """A conditional is the one barrier that it respects."""
    if not in_jax(index):
        return generate()
    generate = jax.jit(generate)
    unused = lambda: jnp.zeros_like(jax.eval_shape(generate))
    return cond(index[0] != np.uint32(0xFFFFFFFF), generate, unused)
