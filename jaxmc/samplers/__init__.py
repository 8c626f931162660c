"""Points in the unit cube. Each is a function of its index, so chunks and devices agree."""

from .base import AbstractSampler, AbstractStream, Layout
from .independent import IID, Antithetic
from .latin import LatinHypercube
from .lattice import Lattice
from .sobol import Sobol
from .stratified import Stratified

__all__ = [
    "IID",
    "AbstractSampler",
    "AbstractStream",
    "Antithetic",
    "LatinHypercube",
    "Lattice",
    "Layout",
    "Sobol",
    "Stratified",
]
