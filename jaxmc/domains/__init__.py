"""Regions to integrate over, each with its exact measure and a map from the unit cube."""

from .base import AbstractDomain, freeze_domains
from .box import Box
from .region import Region
from .round import Ball, Hemisphere, Sphere
from .simplex import Simplex

__all__ = [
    "AbstractDomain",
    "Ball",
    "Box",
    "Hemisphere",
    "Region",
    "Simplex",
    "Sphere",
    "freeze_domains",
]
