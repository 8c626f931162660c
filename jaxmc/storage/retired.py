"""Methods that older files hold. The search no longer fits them, and their maps still work."""

from typing import ClassVar

from ..adaptive.methods.base import AbstractMethod, Candidate, Target
from ..adaptive.methods.gaussian import AbstractGaussianMap


class _Retired(AbstractMethod):
    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        return []


class Periodic(_Retired):
    """The base itself, with no tent map."""

    name: ClassVar[str] = "Periodic"


class Correlated(_Retired, AbstractGaussianMap):
    """A spline on each principal axis of one Gaussian."""

    name: ClassVar[str] = "Correlated"


class Stretched(_Retired, AbstractGaussianMap):
    """The base widened, which is now a candidate of `Overdispersed`."""

    name: ClassVar[str] = "Stretched"
