"""The VEGAS iteration, with noise filtered out before it can roughen the map."""

import functools

import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._arrays import by_row, take, xp
from .._normal import normal_cdf
from .._numerics import clip, divide, matmul, real, rising_sum
from .._tables import sum_by_bin
from ..distributions.spline import Spline, levels, locate

_SPARE = 0.02  # all axes together keep about this share of the points for unseen regions
_SMOOTHINGS = np.append(np.logspace(-5, 4, 28), 1e30)


def normal_spline(mean: Float[Array, " dim"], spread: Float[Array, " dim"], bins: int) -> Spline:
    """The spline whose points are roughly normal in probit space."""
    scores = real(scipy.special.ndtri(levels(bins)[1:-1]))[None]
    inner = normal_cdf(mean[:, None] + spread[:, None] * scores)
    return Spline.through(inner)


@functools.cache
def _smoother(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Shapes that are orthonormal over the bins' masses, and each smoothing's gain on each."""
    first, second = np.diff(np.eye(bins), axis=0), np.diff(np.eye(bins), 2, axis=0)
    penalty = second.T @ second + first.T @ first * (2 / bins) ** 2
    scale = np.diff(levels(bins))[:, None] ** -0.5
    roughness, shapes = np.linalg.eigh(scale * penalty * scale.T)
    return scale * shapes[:, 1:], 1 / (1 + np.outer(_SMOOTHINGS, roughness[1:]))


def refit(spline: Spline, u: Float[Array, "dim n"], sizes: Float[Array, " n"]) -> Spline:
    """Give each bin mass in proportion to the sizes of the weighted values in it.

    The two halves of the sample are independent, and their difference measures the noise. Each
    axis takes the smoothing with the least risk, by Stein's unbiased estimate.
    """
    (dim, n), bins = u.shape, spline.bins
    excess = divide(sizes, sizes.mean(), 1.0) - 1
    slot = locate(u, bins)[0] + bins * (np.arange(n, dtype=np.int32) // (n // 2))[None]
    halves = by_row(lambda slot: sum_by_bin(slot, excess, 2 * bins), slot) / n
    shapes, gains = map(real, _smoother(bins))
    first, second = matmul(halves.reshape(dim, 2, bins), shapes).swapaxes(0, 1)
    signal, noise = first + second, ((first - second) ** 2).mean(axis=1, keepdims=True)
    # What all axes have in common is known far better than any one of them.
    common = signal.mean(axis=0, keepdims=True)
    signal = xp.concatenate([common, signal - common])
    noise = xp.concatenate([noise.mean(axis=0, keepdims=True) / dim, noise])
    risk = matmul(signal**2, (1 - gains).T ** 2) + 3 * noise * gains.sum(axis=1)[None]
    signal = signal * take(gains, xp.argmin(risk, axis=1))
    ratio = 1 + matmul(signal[:1] + signal[1:], shapes.T)
    return _redistribute(spline, xp.maximum(ratio, 0.1))


def _redistribute(spline: Spline, factors: Float[Array, "dim bins"]) -> Spline:
    """Scale each bin's mass, keep the density above its floor, and place the knots anew."""
    dim, edges = len(factors), real(levels(spline.bins))
    mass = factors * xp.diff(edges)[None]
    mass = xp.maximum(mass / mass.sum(axis=1, keepdims=True), _SPARE / dim * xp.diff(spline.knots))
    mass = mass / mass.sum(axis=1, keepdims=True)
    below = rising_sum(mass) - mass
    covered = clip((edges[None, 1:-1, None] - below[:, None]) / mass[:, None], 0, 1)
    return Spline.through(spline.pieces().draw(matmul(covered, xp.diff(edges)))[0])
