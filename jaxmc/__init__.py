"""Monte Carlo integration in JAX."""

from . import plot
from .adaptive.adapt import adapt
from .adaptive.auto import auto_integrate
from .distributions import (
    AbstractDistribution,
    Cauchy,
    CosinePower,
    Discrete,
    Exponential,
    External,
    FromCDF,
    Gamma,
    Mixture,
    MultivariateNormal,
    Normal,
    PowerLaw,
    Product,
    Rayleigh,
    TruncatedExponential,
    TruncatedNormal,
    Uniform,
    Unnormalized,
    Vegas,
    box_muller,
)
from .domains import Ball, Box, Hemisphere, Simplex, Sphere
from .estimators.ecdf import empirical_cdf
from .estimators.expectation import expectation
from .estimators.hit_or_miss import hit_or_miss
from .estimators.integrate import integrate
from .estimators.rejection import Accepted, rejection_sample
from .problem.controls import Control
from .report.estimate import Estimate
from .report.merge import merge
from .report.status import EstimateWarning, Status
from .report.tuned import Tuned
from .samplers import (
    IID,
    AbstractSampler,
    Antithetic,
    LatinHypercube,
    Lattice,
    Layout,
    Sobol,
    Stratified,
)
from .storage import load, save
from .tuning.tune import tune

__all__ = [
    "IID",
    "AbstractDistribution",
    "AbstractSampler",
    "Accepted",
    "Antithetic",
    "Ball",
    "Box",
    "Cauchy",
    "Control",
    "CosinePower",
    "Discrete",
    "Estimate",
    "EstimateWarning",
    "Exponential",
    "External",
    "FromCDF",
    "Gamma",
    "Hemisphere",
    "LatinHypercube",
    "Lattice",
    "Layout",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "PowerLaw",
    "Product",
    "Rayleigh",
    "Simplex",
    "Sobol",
    "Sphere",
    "Status",
    "Stratified",
    "TruncatedExponential",
    "TruncatedNormal",
    "Tuned",
    "Uniform",
    "Unnormalized",
    "Vegas",
    "adapt",
    "auto_integrate",
    "box_muller",
    "empirical_cdf",
    "expectation",
    "hit_or_miss",
    "integrate",
    "load",
    "merge",
    "plot",
    "rejection_sample",
    "save",
    "tune",
]
