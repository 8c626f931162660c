"""Several normal distributions, as reweightings of the standard one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import in_jax, put, repeat, xp
from .._core.linalg import cholesky, solve_lower, svd
from .._core.numerics import divide, matmul, real, sum_axes
from .._core.platform import may_run_on_cpu
from .._core.tables import top_k

MOST_CORRELATED = 64  # above this dimension factors are diagonal, and the cost linear in it
_LEAST_GUESS = 1e-4  # of the guessed variance is always added, so that none collapses in one step
_LEAST_DOUBT = 1e-3  # keeps a correlation matrix positive definite
_RANK_OFFSET = 8  # a seed's merit is 1 / (this + its rank), so that distance counts as much
_NOISE_BAND = 1.5  # in √(dim / points), about the reach of log spreads that differ by chance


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
        """Map noise through one component for each point. Products select faster than gathers."""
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

    def refit(
        self,
        z: Float[Array, "dim n"],
        weights: Float[Array, "k n"],
        guess: Float[Array, " k"] | float,
        momentum: Array | float,
        shrinkage: Array | float = 1.0,
    ) -> "Gaussians":
        """Match each component's moments to its weighted points, in its whitened coordinates.

        Args:
            guess: The relative variance to assume where there are next to no points.
            momentum: How much to widen along the mean's step, which keeps a component that is still
                moving from collapsing before it reaches a mode.
            shrinkage: How much of the noise to shrink away. With 0 this is maximum likelihood.
        """
        dim, products = len(z), None
        weights = weights * divide(1.0, weights.sum(axis=1, keepdims=True))
        chance = (weights**2).sum(axis=1)  # 1 / the effective number of points
        centre = xp.where(chance[:, None] > 0, matmul(weights, z.T), self.mean)
        is_seen, chance = chance > 0, chance * shrinkage
        step = times(self.inverse, (centre - self.mean)[:, :, None])[:, :, 0]
        centred = z[None] - centre[:, :, None]
        if self.factor.ndim == 2:
            variances = (centred**2 * weights[:, None]).sum(axis=2) * self.inverse**2
        else:
            # Only one side needs each component's own centre, which makes this a single product.
            centred *= weights[:, None]
            products = matmul(centred.reshape(-1, z.shape[1]), (z - centre[-1][:, None]).T)
            # A centre is rounded, and that times its distance could swamp a narrow peak's variance.
            rounding = centred.sum(axis=2)[:, :, None] * (centre - centre[-1:])[:, None]
            products = products.reshape(-1, dim, dim) - rounding
            products = matmul(matmul(self.inverse, products), self.inverse.swapaxes(1, 2))
            variances = xp.maximum(xp.diagonal(products, axis1=1, axis2=2), 0)
        size = variances.mean(axis=1)

        common = step.mean(axis=1, keepdims=True)
        step = common + _shrunk(step - common, (dim - 1) * size * chance)
        spread = xp.sqrt(variances)
        uneven = _shrunk(variances - size[:, None], 2 * (dim - 1) * size**2 * chance)
        doubt = xp.where(is_seen, xp.minimum(chance, 1), 1.0)
        variances = (size + doubt * guess + _LEAST_GUESS * guess)[:, None] + uneven
        mean = self.mean + times(self.factor, step[:, :, None])[:, :, 0]
        if products is None:
            root = xp.sqrt(variances + momentum * step**2)
            return Gaussians(
                mean, self.factor * root, self.inverse / root, self.log_det + xp.log(root).sum(1)
            )

        eye = real(np.eye(dim))[None]
        correlation = divide(products, spread[:, :, None] * spread[:, None]) * (1 - eye)
        trust = xp.maximum(1 - _LEAST_DOUBT * shrinkage - doubt, 0)[:, None, None]
        correlation = _shrunk(correlation, dim * (dim - 1) * chance) * trust
        spread = xp.sqrt(variances)
        covariance = (correlation + eye) * spread[:, :, None] * spread[:, None]
        root = cholesky(covariance + momentum * step[:, :, None] * step[:, None])
        log_det = self.log_det + xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return Gaussians(mean, matmul(self.factor, root), solve_lower(root, self.inverse), log_det)


def _shrunk(estimate: Array, noise: Array) -> Array:
    """James and Stein's estimate (1961) of each row: zero, unless it outweighs the noise."""
    energy = (estimate**2).reshape(len(estimate), -1).sum(axis=1)
    keep = xp.maximum(1 - divide(noise, energy, 1.0), 0)
    return estimate * keep.reshape(-1, *(1,) * (estimate.ndim - 1))


def clusters(z: Array, log_weights: Array, count: int, best: int) -> tuple[Array, Array]:
    """Seeds among the best points, by farthest-point clustering (Gonzalez, 1985), and which seed
    each point is nearest."""
    top, where = top_k(log_weights, best)
    merit = xp.where(top > -np.inf, real(1 / (_RANK_OFFSET + np.arange(best))), 0.0)
    elite = z[:, where]

    def next_seed(turn: Array, state: tuple) -> tuple:
        nearest, seeds = state
        seed = xp.argmax(merit * nearest)
        distances = ((elite - elite[:, seed, None]) ** 2).sum(axis=0)
        return xp.minimum(nearest, distances), put(seeds, turn, where[seed])

    _, seeds = repeat(count, next_seed, (real(np.full(best, 1e30)), np.zeros(count, where.dtype)))
    distances = ((z[None] - z[:, seeds].T[:, :, None]) ** 2).sum(axis=1)
    return seeds, real(distances == distances.min(axis=0, keepdims=True))


def principal_axes(one: Gaussians, chance: Float[Array, ""]) -> tuple[Array | None, Array]:
    """A Gaussian's axes (None if it is diagonal) and its spreads, the most unusual first."""
    if one.factor.ndim == 2:
        return None, one.factor[0]
    axes, spreads, _ = svd(xp.nan_to_num(one.factor[0]))
    logs = xp.log(xp.maximum(spreads, 1e-30))
    order = xp.argsort(-xp.abs(logs))
    # Spreads within Marchenko and Pastur's band about the median differ only by chance.
    bulk = real(xp.abs(logs - logs[len(logs) // 2]) <= _NOISE_BAND * xp.sqrt(len(logs) * chance))
    logs += bulk * ((bulk * logs).sum() / bulk.sum() - logs)
    return axes[:, order], xp.exp(logs[order])
