from typing import ClassVar

from .base import AbstractMethod, Candidate
from .target import Target


class Plain(AbstractMethod):
    """The base itself, on a lattice with the tent map (Hickernell, 2002)."""

    name: ClassVar[str] = "Plain"
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        return [Candidate(cls(None))]
