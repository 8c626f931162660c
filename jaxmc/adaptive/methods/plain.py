from typing import ClassVar, Self

from jaxtyping import Array

from ..survey import Survey
from .base import ALWAYS, AbstractMethod


class Plain(AbstractMethod):
    """The base itself."""

    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        return cls(None), ALWAYS


class Periodic(AbstractMethod):
    """The base itself, for an integrand that is the same on opposite faces."""

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        return cls(None), ALWAYS
