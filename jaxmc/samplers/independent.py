"""Independent points, and antithetic pairs of them (Hammersley and Morton, 1956)."""

from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import xp
from .._core.threefry import replicated, seed, substream, unfused, uniforms
from .base import AbstractSampler, AbstractStream, Layout, Stream


class IID(AbstractSampler):
    """Independent uniform points. The error falls as n^(-1/2) whatever the integrand."""

    def layout(self, n: int, dim: int, block: int) -> Layout:
        return Layout(n, error_from="points")

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        return _Independent(replicated(seed(key), layout.lanes), dim, mirrored=False)


class Antithetic(AbstractSampler):
    """Antithetic pairs u and 1 - u (Hammersley and Morton, 1956).

    They help a monotone integrand, and hurt a symmetric one.
    """

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(2, n)
        return Layout(n // 2, error_from="pair means")

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        return _Independent(replicated(seed(key), layout.replicates), dim, mirrored=True)


class _Independent(AbstractStream):
    dim: int
    mirrored: bool

    def __call__(self, lap: Array, index: Array) -> Array:
        u = uniforms(substream(self.seeds, lap), self.dim, index)
        if not self.mirrored:
            return u
        pairs = unfused(lambda: xp.stack([u, 1 - u], axis=2), index)
        return pairs.reshape(self.dim, -1, len(index))
