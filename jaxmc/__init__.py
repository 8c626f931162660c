"""Monte Carlo integration in JAX."""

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
from .estimators.controls import Control
from .estimators.ecdf import empirical_cdf
from .estimators.estimate import Estimate
from .estimators.hit_or_miss import hit_or_miss
from .estimators.integrate import expectation, integrate
from .estimators.merge import merge
from .estimators.rejection import Accepted, rejection_sample
from .estimators.status import EstimateWarning, Status
from .samplers import IID, AbstractSampler, Antithetic, LatinHypercube, Layout, Sobol, Stratified
from .tuning.adapt import adapt
from .tuning.auto import auto_integrate
from .tuning.tune import tune
from .tuning.tuned import Tuned
