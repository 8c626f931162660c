from typing import Self

from ..explore import Explored
from .base import AbstractMethod


class Plain(AbstractMethod):
    """The base itself."""

    @classmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        return cls(None)
