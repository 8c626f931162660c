"""Several normal distributions, as reweightings of the standard one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import in_jax, xp
from .._numerics import matmul, real, sum_axes
from .._platform import may_run_on_cpu

MOST_CORRELATED = 64  # above this dimension factors are diagonal, and the cost linear in it


def times(factor: Array, vectors: Float[Array, "#k dim n"]) -> Float[Array, "k dim n"]:
    """Apply k matrices, or k diagonals."""
    if factor.ndim == 2:
        return factor[:, :, None] * vectors
    if len(vectors) == 1:  # one large product is several times faster than a batch of thin ones
        return matmul(factor.reshape(-1, factor.shape[2]), vectors[0]).reshape(
            *factor.shape[:2], -1
        )
    return matmul(factor, vectors)


def squared_lengths(vectors: Float[Array, "k dim n"]) -> Float[Array, "k n"]:
    """As one product: XLA's fused reduction over a middle axis is ten times slower on a CPU."""
    if not in_jax(vectors):
        return np.einsum("kdn,kdn->kn", vectors, vectors)
    if not may_run_on_cpu():
        return (vectors * vectors).sum(axis=1)
    count, dim, n = vectors.shape
    return matmul(real(np.repeat(np.eye(count), dim, axis=1)), (vectors * vectors).reshape(-1, n))


class Gaussians(NamedTuple):
    """Component i is `mean[i] + factor[i] @ noise`, for standard normal noise."""

    mean: Float[Array, "k dim"]
    factor: Float[Array, "k dim *dim"]
    inverse: Float[Array, "k dim *dim"]
    log_det: Float[Array, " k"]

    @staticmethod
    def spherical(mean: Float[Array, "k dim"], scale: Float[Array, " k"]) -> "Gaussians":
        return Gaussians.diagonal(mean, xp.broadcast_to(scale[:, None], mean.shape))

    @staticmethod
    def diagonal(mean: Float[Array, "k dim"], spreads: Float[Array, "k dim"]) -> "Gaussians":
        dim = mean.shape[1]
        full = lambda rows: (
            rows[:, None] * real(np.eye(dim))[None] if dim <= MOST_CORRELATED else rows
        )
        return Gaussians(mean, full(spreads), full(1 / spreads), xp.log(spreads).sum(axis=1))

    def where(self, mask: Bool[Array, " k"], others: "Gaussians") -> "Gaussians":
        """These components where `mask` holds, and elsewhere the others."""
        pick = lambda a, b: xp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b)
        return Gaussians(*map(pick, self, others))

    def colour(self, noise: Float[Array, "#k dim n"]) -> Float[Array, "k dim n"]:
        return self.mean[:, :, None] + times(self.factor, noise)

    def colour_chosen(self, chosen: Bool[Array, "k n"], noise: Array) -> Float[Array, "dim n"]:
        """`colour`, with one component for each point. Products select faster than gathers."""
        mean = matmul(self.mean.T, real(chosen))
        if self.factor.ndim == 2:
            return mean + matmul(self.factor.T, real(chosen)) * noise
        spread = xp.where(chosen[:, None], noise[None], 0.0).reshape(-1, noise.shape[1])
        return mean + matmul(self.factor.swapaxes(0, 1).reshape(len(noise), -1), spread)

    def whiten(self, z: Float[Array, "dim n"]) -> Float[Array, "k dim n"]:
        noise = times(self.inverse, z[None])
        noise -= times(self.inverse, self.mean[:, :, None])
        return noise

    def log_ratios(self, z: Float[Array, "dim n"], noise: Array) -> Float[Array, "k n"]:
        """Each component's log density over the standard normal's, given `whiten(z)`."""
        return (sum_axes(z * z)[None] - squared_lengths(noise)) / 2 - self.log_det[:, None]
