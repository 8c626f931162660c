from typing import ClassVar

from jaxtyping import Array, Float

from ..._arrays import xp
from ..._numerics import frozen
from ..triangle import Triangle
from .base import AbstractMethod


class AbstractTriangular(AbstractMethod):
    """One coordinate after another, in the user's own coordinates."""

    triangle: Triangle

    in_probit: ClassVar[bool] = True

    def log_narrowing(self) -> Array:
        log_spreads = xp.log(self.triangle.unit[:, 0]) + self.triangle.offsets[:, 1]
        return (1 + xp.abs(log_spreads)).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).place(v)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).unplace(z)
