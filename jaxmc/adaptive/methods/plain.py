from typing import ClassVar, Self

from jaxtyping import Array, Float

from ..._arrays import xp
from ..explore import Explored
from .base import AbstractMethod


class Plain(AbstractMethod):
    """The base itself."""

    in_probit: ClassVar[bool] = False

    @classmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        return cls()

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return u, self.log_ratio(u)

    def log_ratio(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        return xp.zeros_like(z[0])
