"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), JAX's own default generator.

It is written out here because each number must depend on a point's index alone, whatever the chunk
or device, and because JAX's version lowers to a loop on a CPU, which is several times slower.
"""

import contextvars
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from ._arrays import as_complex, cond, in_jax, to_host, xp
from ._numerics import epsilon, frozen, real_dtype

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_off_cpu = contextvars.ContextVar("off_cpu", default=False)


def threefry(key: Words, counter: Words) -> Words:
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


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


def word_dtype() -> np.dtype:
    """The unsigned integer as wide as a float."""
    return np.dtype(f"uint{np.finfo(real_dtype()).bits}")


def to_unit(bits: Array) -> Float[Array, "..."]:
    """The leading bits as the midpoint of a cell of (0, 1), so never 0 or 1."""
    info = np.finfo(real_dtype())
    one = np.ones((), info.dtype).view(word_dtype())
    from_one_to_two = (bits >> word_dtype().type(info.bits - info.nmant)) | one
    # The maximum changes nothing, but keeps a compiler from merging the constant with a later one.
    return xp.maximum(from_one_to_two.view(info.dtype) - (1 - epsilon() / 2), epsilon() / 2)


def uniforms(words: Words, rows: int, index: UInt32[Array, " width"]) -> Array:
    """Independent uniform numbers for each seed and index, of shape `(rows, *seeds, width)`."""
    single, seeds = real_dtype() == np.float32, (None,) * np.ndim(words[0])
    key = words[0][None, ..., None], words[1][None, ..., None]

    def generate() -> Array:
        row = np.arange(-(-rows // 2) if single else rows, dtype=np.uint32)
        a, b = threefry(key, (index[None, *seeds], row[:, None, *seeds]))
        if not single:
            return to_unit((a.astype(np.uint64) << np.uint64(32)) | b.astype(np.uint64))
        # Packing both words in one array gets them from one pass of the generator.
        return to_unit(a) if rows == 1 else as_complex(to_unit(a), to_unit(b))

    u = unfused(generate, index)
    if u.dtype.kind != "c":
        return u
    is_first = np.array([True, False]).reshape(2, *(1,) * u.ndim)  # `concatenate` is not vectorised
    return xp.where(is_first, u.real[None], u.imag[None]).reshape(-1, *u.shape[1:])[:rows]


def unfused(generate: Callable[[], Array], index: UInt32[Array, " width"]) -> Array:
    """Keep XLA's CPU compiler from fusing `generate` into each of its consumers.

    That repeats the work and defeats vectorisation. A conditional is the one barrier it respects.
    """

    def behind_conditional() -> Array:
        unused = lambda: jnp.zeros_like(jax.eval_shape(generate))
        return cond(index[0] != np.uint32(0xFFFFFFFF), generate, unused)

    if not in_jax(index) or _off_cpu.get():
        return generate()
    generate = jax.jit(generate)  # so that it is traced once
    return lax.platform_dependent(cpu=behind_conditional, default=generate)


def without_barriers(work: Callable[[], PyTree]) -> PyTree:
    """Trace work that no CPU will run, so that `unfused` leaves nothing in it."""
    token = _off_cpu.set(True)
    try:
        return work()
    finally:
        _off_cpu.reset(token)
