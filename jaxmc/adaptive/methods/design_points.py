from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import eager, xp
from ..._core.normal import normal_quantile
from ..._core.numerics import divide, floor_power_of_two, frozen, log_abs, log_sum_exp, matmul, real
from ..._core.tables import look_up
from ...distributions.discrete import entry_of
from ..constants import DEFENSIVE_SHARE, EQUAL_SHARE
from .base import AbstractMethod, Candidate
from .target import Target


class DesignPointMixture(AbstractMethod):
    """The base, shifted onto each design point of a cut (Au, Papadimitriou and Beck, 1999).

    A component has no shape to fit, so there can be one for each of many ways to fail.
    """

    means: Float[Array, "components dim"]
    shares: Float[Array, " components"]

    name: ClassVar[str] = "DesignPoints"
    needs: ClassVar[str] = "a `cut` in 2 or more dimensions, no `pass_key`, and a larger `n`"
    periodize: ClassVar[str | None] = "tent"
    is_mixture: ClassVar[bool] = True
    reads_design_points: ClassVar[bool] = True

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.population.design_points is not None

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        assert target.population.design_points is not None
        means, masses, *_ = target.population.design_points
        counts = real(masses > 0)
        if eager():  # empty slots would take time at every point
            means, masses, counts = (
                rows[: floor_power_of_two(2 * int(counts.sum()))]
                for rows in (means, masses, counts)
            )
        # A curved edge holds more or less than a flat one.
        shares = (1 - EQUAL_SHARE) * masses + EQUAL_SHARE * divide(counts, counts.sum())
        shares = xp.concatenate([real([DEFENSIVE_SHARE]), shares])
        method = cls(None, xp.pad(means, ((1, 0), (0, 0))), shares / shares.sum())
        return [Candidate(method, counts.sum() > 0)]

    def first_axis_shares(self) -> Float[Array, " components"]:
        return frozen(self.shares)

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        # The first number picks the component, and what is left is used again.
        entry, rest = entry_of(self.first_axis_shares(), v[0])
        noise = normal_quantile(xp.where(np.arange(len(v))[:, None] == 0, rest[None], v))
        return self.unplace(look_up(frozen(self.means).T, entry) + noise)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        means, shares = frozen((self.means, self.shares))
        offsets = log_abs(shares) - (means * means).sum(axis=1) / 2
        return z, log_sum_exp(matmul(means, z) + offsets[:, None])
