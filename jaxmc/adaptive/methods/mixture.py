import math
from typing import Self

import numpy as np
from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_quantile
from ..._numerics import divide, fast_log, frozen, real, sum_axes
from ...distributions.discrete import look_up
from ..gaussians import Gaussians, squared_lengths
from ..survey import Survey
from .base import ALWAYS, AbstractMethod

_DEFENSIVE_SHARE = 0.03  # of the points come from the base, which bounds every weight
_SPARE_SHARE = 0.04  # are spread over the other components, whatever their mass
# Each Gaussian has a wider twin, since a peak's tails are seldom as light as its own.
_WIDTH_SHARES = (0.8, 0.2)


def _widening(dim: int) -> float:
    return 1 + 1.5 / math.sqrt(dim)


class GaussianMixture(AbstractMethod):
    """Several Gaussians, one of them the base."""

    components: Gaussians
    shares: Float[Array, " components"]

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        masses = survey.explored.masses
        is_base = np.arange(len(masses)) == 0
        floor = real(np.where(is_base, _DEFENSIVE_SHARE, _SPARE_SHARE / (len(masses) - 1)))
        shares = floor + (1 - floor.sum()) * divide(masses, masses.sum(), real(is_base))
        return cls(None, survey.explored.components, shares), ALWAYS

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        components, shares = frozen((self.components, self.shares))
        # The first number picks the component and its width, and what is left is used again.
        entry, rest = look_up(xp.outer(shares, real(_WIDTH_SHARES)).ravel(), v[0])
        noise = normal_quantile(xp.where(np.arange(len(v))[:, None] == 0, rest[None], v))
        noise = xp.where(entry[None] % 2 == 1, _widening(len(v)) * noise, noise)
        chosen = np.arange(len(shares), dtype=entry.dtype)[:, None] == entry[None] // 2
        z = components.colour_chosen(chosen, noise)
        return self.unplace(z)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        components, shares = frozen((self.components, self.shares))
        distances, widening = squared_lengths(components.whiten(z)), _widening(len(z))
        log_peaks = (xp.log(shares) - components.log_det)[:, None]
        narrow = log_peaks + math.log(_WIDTH_SHARES[0]) - distances / 2
        wide = log_peaks + math.log(_WIDTH_SHARES[1]) - len(z) * math.log(widening)
        wide = wide - distances / (2 * widening**2)
        top = frozen(xp.maximum(narrow, wide).max(axis=0))
        total = sum_axes(xp.exp(narrow - top[None]) + xp.exp(wide - top[None]))
        return z, top + fast_log(total) + sum_axes(z * z) / 2
