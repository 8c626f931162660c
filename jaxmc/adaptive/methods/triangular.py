from typing import ClassVar

from jaxtyping import Array, Float

from ..._numerics import frozen
from ..triangle import Triangle
from .base import AbstractMethod


class AbstractTriangular(AbstractMethod):
    """One coordinate after another, in the user's own coordinates."""

    triangle: Triangle

    in_probit: ClassVar[bool] = True

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).place(v)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).unplace(z)
