"""Regions to integrate over, each with its exact measure and a map from the unit cube."""

from .base import AbstractDomain, freeze_domains
from .box import Box
from .round import Ball, Hemisphere, Sphere
from .simplex import Simplex

__all__ = ["AbstractDomain", "Ball", "Box", "Hemisphere", "Simplex", "Sphere", "freeze_domains"]
