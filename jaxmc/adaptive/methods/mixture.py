import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.normal import normal_quantile
from ..._core.numerics import divide, fast_log, frozen, real, running_sum, sum_axes
from ...distributions.discrete import entry_of
from ...distributions.gaussians import Gaussians, squared_lengths, times
from ..constants import DEFENSIVE_SHARE, PARTS_FOR_A_COMPONENT, TWIN_WIDENING, WIDE_SHARE
from .base import AbstractMethod, Candidate
from .target import Target


def _widening(dim: int) -> float:
    return 1 + TWIN_WIDENING / math.sqrt(dim)


class GaussianMixture(AbstractMethod):
    """The population's Gaussians, with the base as a defensive component (Hesterberg, 1995)."""

    components: Gaussians
    shares: Float[Array, " components"]
    # Each Gaussian has a wider twin, since a peak's tails are seldom as light as its own.
    wide_share: float = eqx.field(static=True, default=WIDE_SHARE)

    name: ClassVar[str] = "GaussianMixture"
    is_mixture: ClassVar[bool] = True

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        masses = target.population.masses
        is_base, parts = real(np.arange(len(masses)) == 0), PARTS_FOR_A_COMPONENT * len(masses)
        wanted = DEFENSIVE_SHARE * is_base
        wanted += (1 - DEFENSIVE_SHARE) * divide(masses, masses.sum(), is_base)
        # Whole parts of a power of two give each component an exact count of a lattice's points.
        # Any other count is off by a fraction of a point, on which replicates often agree.
        ends = xp.round(running_sum(wanted) * (parts - len(masses)))
        shares = (1 + ends - xp.pad(ends[:-1], (1, 0))) / parts
        return [Candidate(cls(None, target.population.components, shares))]

    def log_narrowing(self) -> Array:
        """A mean is rounded, and that misplaces the density by a little of its width."""
        offsets = times(self.components.inverse, self.components.mean[:, :, None])
        return (self.shares * xp.abs(offsets).sum(axis=(1, 2))).sum() / 16

    def first_axis_shares(self) -> Float[Array, " pieces"]:
        return xp.outer(frozen(self.shares), real([1 - self.wide_share, self.wide_share])).ravel()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        components, shares = frozen((self.components, self.shares))
        # The first number picks the component and its width, and what is left is used again.
        entry, rest = entry_of(self.first_axis_shares(), v[0])
        noise = normal_quantile(xp.where(np.arange(len(v))[:, None] == 0, rest[None], v))
        noise = xp.where(entry[None] % 2 == 1, _widening(len(v)) * noise, noise)
        chosen = np.arange(len(shares), dtype=entry.dtype)[:, None] == entry[None] // 2
        z = components.colour_chosen(chosen, noise)
        return self.unplace(z)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        components, shares = frozen((self.components, self.shares))
        distances, widening = squared_lengths(components.whiten(z)), _widening(len(z))
        log_peaks = (xp.log(shares) - components.log_det)[:, None]
        narrow = log_peaks + math.log(1 - self.wide_share) - distances / 2
        wide = log_peaks + math.log(self.wide_share) - len(z) * math.log(widening)
        wide = wide - distances / (2 * widening**2)
        top = frozen(xp.maximum(narrow, wide).max(axis=0))
        total = sum_axes(xp.exp(narrow - top[None]) + xp.exp(wide - top[None]))
        return z, top + fast_log(total) + sum_axes(z * z) / 2
