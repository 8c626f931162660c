from jaxtyping import Array, Float

from ..._arrays import xp
from ..._numerics import frozen, open_unit
from ..triangle import Triangle
from .base import AbstractMethod


class AbstractTriangular(AbstractMethod):
    """One coordinate after another, in the user's own coordinates."""

    triangle: Triangle

    @property
    def in_probit(self) -> bool:
        return not self.triangle.chart.is_cube

    def log_narrowing(self) -> Array:
        log_spreads = xp.log(self.triangle.unit[:, 0]) + self.triangle.offsets[:, 1]
        return (1 + xp.abs(log_spreads)).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        y, log_ratio = frozen(self.triangle).place(v)
        return self.triangle.chart.to_probit(y) if self.in_probit else open_unit(y), log_ratio

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).unplace(z)
