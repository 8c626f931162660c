from typing import Self

from jaxtyping import Array

from ..._arrays import xp
from .. import fit_spline
from ..survey import Survey
from .affine import AbstractAffine, on_axes
from .base import ALWAYS

_WIDENING = 3.0  # the Gaussian is this much too wide, up to the base, and its spline narrows it


class Correlated(AbstractAffine):
    """A spline on each principal axis of one Gaussian."""

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        mean, axes, spreads = survey.outline
        wide = xp.maximum(spreads, xp.minimum(_WIDENING * spreads, 1))
        spline = fit_spline.normal_spline(0 * mean, spreads / wide, survey.bins)
        return cls(spline, on_axes(mean, axes, wide)), ALWAYS
