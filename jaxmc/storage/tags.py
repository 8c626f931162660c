"""The names that jaxmc's classes and their fields have in a saved file.

The strings here are the file format, and no name in the code is. A class that moves or is renamed
keeps its tag, and a field that is renamed keeps its saved name. A new class needs only a new row.
To add or drop a field takes a new format, with a step in `migrations.py`.
"""

from typing import NamedTuple

from ..adaptive.adapted import Adapted
from ..adaptive.coordinates import Chart, Unconstrained
from ..adaptive.methods.autoregressive import Autoregressive
from ..adaptive.methods.gaussian import ActiveSubspace, Overdispersed
from ..adaptive.methods.line_sampling import LineSampling, Surface
from ..adaptive.methods.mixtures import DesignPointMixture, GaussianMixture
from ..adaptive.methods.on_modes import ModeMixture
from ..adaptive.methods.tempered import GaussianScales, TemperedFit
from ..adaptive.methods.triangular import Laplace, TransportMap, TriangularMap
from ..adaptive.methods.vegas import Plain, Separable
from ..distributions import (
    BrownianMotion,
    Cauchy,
    CosinePower,
    Discrete,
    Exponential,
    External,
    FromCDF,
    Gamma,
    GaussianCopula,
    Mixture,
    MultivariateNormal,
    Normal,
    PowerLaw,
    Product,
    Rayleigh,
    Reference,
    Transformed,
    TruncatedExponential,
    TruncatedNormal,
    Uniform,
    Unnormalized,
    Vegas,
)
from ..distributions.gaussians import Gaussians
from ..distributions.parameters import Location, Positive, Rate
from ..distributions.spline import Spline
from ..distributions.tables import MassTable, QuantileTable
from ..domains import Ball, Box, Hemisphere, Region, Simplex, Sphere
from ..engine.surrogate import Misfit, Surrogate, TensorTrain
from ..estimators.rejection import Accepted
from ..integrands.black_box import BlackBox
from ..integrands.controls import Control
from ..integrands.cut import Cut
from ..interop.numpyro_model import Constrained
from ..results.sample import Events, WeightedSample
from ..results.sensitivity import Sensitivity
from ..results.summary import Summary
from ..results.survey import Places, Signature, Survey
from ..results.tuned import Tuned
from ..samplers import IID, Antithetic, LatinHypercube, Lattice, Layout, Sobol, Stratified
from .retired import CentredLines, Correlated, Periodic, Stretched


class Record(NamedTuple):
    """A class that is saved field by field."""

    tag: str
    cls: type
    attributes: dict[str, str]  # of the class, by their names in a file


def _record(tag: str, cls: type, fields: str = "", **renamed: str) -> Record:
    """`fields` has the saved names. Give `saved="attribute"` where the class has another."""
    return Record(tag, cls, {name: name for name in fields.split()} | renamed)


RECORDS = (
    # Domains
    _record("Ball", Ball, "radius center"),
    _record("Box", Box, "lower upper bounded _shift _slack"),
    _record("Hemisphere", Hemisphere),
    _record("Region", Region, "_box _functions steps"),
    _record("Simplex", Simplex, "dim"),
    _record("Sphere", Sphere, "dim"),
    # Samplers
    _record("Antithetic", Antithetic),
    _record("IID", IID),
    _record("LatinHypercube", LatinHypercube, "replicates"),
    _record("Lattice", Lattice, "replicates _map"),
    _record("Layout", Layout, "length replicates error_from lap nested spectral"),
    _record("Sobol", Sobol, "replicates"),
    _record("Stratified", Stratified, "grid boxes allocation shares"),
    # Distributions
    _record("BrownianMotion", BrownianMotion, "times _factor _fills_space"),
    _record("Cauchy", Cauchy, "_loc _scale"),
    _record("CosinePower", CosinePower, "_order"),
    _record("Discrete", Discrete, "values _probs"),
    _record("Exponential", Exponential, "_rate"),
    _record("External", External, "distribution _shape _mapped"),
    _record("FromCDF", FromCDF, "cdf box"),
    _record("Gamma", Gamma, "_concentration _rate"),
    _record("GaussianCopula", GaussianCopula, "_marginals _shear"),
    _record("Mixture", Mixture, "components _weights"),
    _record("MultivariateNormal", MultivariateNormal, "_mean _diagonal _shear"),
    _record("Normal", Normal, "_loc _scale"),
    _record("PowerLaw", PowerLaw, "_rate box"),
    _record("Product", Product, "parts structure"),
    _record("Rayleigh", Rayleigh, "_scale"),
    _record("Reference", Reference, "domain"),
    _record("Transformed", Transformed, "base forward inverse _structure _shapes _centre _spread"),
    _record("TruncatedExponential", TruncatedExponential, "_rate box"),
    _record("TruncatedNormal", TruncatedNormal, "_loc _scale box"),
    _record("Uniform", Uniform, "domain"),
    _record("Unnormalized", Unnormalized, "log_density"),
    _record("Vegas", Vegas, "base spline"),
    # Their parts
    _record("Gaussians", Gaussians, "mean factor inverse log_det"),
    _record("Location", Location, "free anchor unit"),
    _record("MassTable", MassTable, "scores error firsts counts log_masses"),
    _record("Positive", Positive, "free anchor"),
    _record(
        "QuantileTable", QuantileTable, "scores error points quantiles log_densities box has_gaps"
    ),
    _record("Rate", Rate, "free anchor unit"),
    _record("Spline", Spline, "widths"),
    # Results
    _record("Accepted", Accepted, "points count acceptance_rate largest_ratio status"),
    _record("Events", Events, "points weights count efficiency overweight"),
    _record("Sensitivity", Sensitivity, "first total"),
    _record(
        "Summary",
        Summary,
        "mean error rounding exponent magnitude ess dof tail_index largest covariance digits "
        "faults non_finite origin marks",
        offender="non_finite_point",
    ),
    _record("Tuned", Tuned, "proposal status path", history="_history"),
    _record(
        "WeightedSample",
        WeightedSample,
        "signs estimate",
        points="_points",
        log_weights="_log_weights",
    ),
    # An adapted proposal, with what its search saw and its surrogate
    _record("Adapted", Adapted, "base methods chosen on_lattice surrogate survey lattice_survey"),
    _record("Places", Places, "z heights shares log_needed misfits kinds in_float32"),
    _record("Signature", Signature, "z log_sizes log_unit"),
    _record(
        "Survey",
        Survey,
        "places diverges unseen unvisited in_necks log_vouching log_least heaviest signature",
        broken="non_finite",
        offender="non_finite_point",
    ),
    _record("Misfit", Misfit, "overall misfits shares"),
    _record("Surrogate", Surrogate, "train integral exponent misfit probes values helps"),
    _record("TensorTrain", TensorTrain, "edges powers cores is_bounded"),
    # Its methods
    _record("ActiveSubspace", ActiveSubspace, "spline gaussian"),
    _record("DesignPointMixture", DesignPointMixture, "spline means shares"),
    _record("GaussianMixture", GaussianMixture, "spline components shares wide_share"),
    _record("Laplace", Laplace, "spline triangle"),
    _record("ConditionalLines", LineSampling, "spline surface mean spread"),
    _record("Overdispersed", Overdispersed, "spline gaussian"),
    _record("Plain", Plain, "spline"),
    _record("Separable", Separable, "spline"),
    _record("ModeMixture", ModeMixture, "spline coordinates laplace shares bends"),
    _record("TemperedFit", TemperedFit, "spline coordinates mixture autoregressive share"),
    _record("TransportMap", TransportMap, "spline triangle"),
    # Their maps
    _record("Autoregressive", Autoregressive, "centre unit order linear pairs experts factor"),
    _record("Chart", Chart, "is_box has_low has_high"),
    _record("GaussianScales", GaussianScales, "components shares"),
    _record("Surface", Surface, "axes level slope bend found"),
    _record("TriangularMap", TriangularMap, "chart centre unit order offsets effects"),
    _record("Unconstrained", Unconstrained, "chart"),
    # Methods that only older files hold
    _record("Correlated", Correlated, "spline gaussian"),
    _record("LineSampling", CentredLines, "spline surface mean spread"),
    _record("Periodic", Periodic, "spline"),
    _record("Stretched", Stretched, "spline gaussian"),
)
BY_TAG = {record.tag: record for record in RECORDS}
BY_CLASS = {record.cls: record for record in RECORDS}

# These are mostly code, so they are saved as another library's classes are: as their numbers alone.
FOREIGN = {BlackBox: "BlackBox", Constrained: "Constrained", Control: "Control", Cut: "Cut"}


def class_name(cls: type) -> str:
    """What a file calls a class that is no record."""
    if cls in FOREIGN:
        return FOREIGN[cls]
    if cls.__module__.partition(".")[0] == "jaxmc":
        raise TypeError(f"jaxmc's `{cls.__name__}` has no saved form.")
    return cls.__name__
