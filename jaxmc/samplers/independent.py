import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._threefry import seed, substream, unfused, uniforms
from .base import AbstractSampler, Layout, Stream


class IID(AbstractSampler):
    """Independent uniform points. The error falls as n^(-1/2) whatever the integrand."""

    def layout(self, n: int, dim: int, block: int) -> Layout:
        return Layout(n, error_from="points")

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        words = seed(key)
        return lambda lap, index: uniforms(substream(words, lap), (dim, layout.lanes), index)


class Antithetic(AbstractSampler):
    """Pairs u and 1 - u. They help a monotone integrand, and hurt a symmetric one."""

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(2, n)
        return Layout(n // 2, error_from="pair means")

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        words = seed(key)

        def points(lap: Array, index: Array) -> Array:
            u = uniforms(substream(words, lap), (dim, layout.replicates, 1), index)
            mirrored = jnp.array([False, True]).reshape(1, 1, 2, 1)
            pairs = unfused(lambda: jnp.where(mirrored, 1 - u, u), index)
            return pairs.reshape(dim, layout.lanes, width)

        return points
