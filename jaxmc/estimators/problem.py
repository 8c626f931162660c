"""An integral or an expectation, as a way to draw points and a way to weigh them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._checks import known_equal
from .._numerics import Scaled, frozen, real, with_derivative_of
from ..distributions import AbstractDistribution, AbstractReweighted, FromCDF, Unnormalized
from ..distributions.base import over_points, require_distribution
from ..distributions.vegas import base_of
from ..domains import AbstractDomain, Hemisphere, Sphere, freeze_domains
from ..engine.weights import Weighted
from .controls import Control, Controls
from .integrand import Integrand, as_args, require_function

_LOG_NEGLIGIBLE = math.log(1e-15)

Over = AbstractDomain | AbstractDistribution | Unnormalized


class Problem(NamedTuple):
    """What the user asked for.

    Attributes:
        native: The proposal is `over`'s own distribution or a reweighting of it, so that it covers
            the integrand and the base density cancels from every weight.
        covered: The proposal is known to reach all of `over`, and no point outside a domain.
        forgiving: An infinite value counts as zero at a point that `over` would itself all but
            never produce. An adapted proposal goes so near a singularity that formulas round to it.
        name: What the user calls the integrand.
    """

    f: Callable
    over: Over
    proposal: AbstractDistribution | None
    args: tuple
    controls: tuple[Control, ...]
    log: bool
    native: bool
    covered: bool
    name: str
    forgiving: bool = False


def pose(
    f: Callable,
    over: Over,
    proposal: AbstractDistribution | None = None,
    args: Any = (),
    controls: Sequence[Control] = (),
    log: bool = False,
    name: str = "f",
) -> Problem:
    """Check the parts of a problem against one another."""
    require_function(name, f)
    if proposal is not None:
        require_distribution("proposal", proposal)
    if isinstance(over, Unnormalized):
        if proposal is None:
            raise ValueError("An `Unnormalized` target cannot be sampled. Give a `proposal`.")
    elif proposal is not None and (shape := base_of(over).shape) != proposal.shape:
        raise ValueError(
            f"`proposal` has points of shape {proposal.shape}, but the integral is "
            f"over points of shape {shape}. Give its parameters or its box that shape."
        )
    on_surface = isinstance(over, Sphere | Hemisphere)
    fills = proposal is not None and proposal._fills_support
    if on_surface and fills and not isinstance(proposal.support, Sphere | Hemisphere):  # type: ignore[union-attr]
        raise ValueError("`proposal` fills a volume, but the integral is over a surface.")
    controls = (controls,) if isinstance(controls, Control) else controls
    if not isinstance(controls, Sequence) or not all(isinstance(c, Control) for c in controls):
        raise TypeError(f"`controls` must be a list of `jaxmc.Control`, but got {controls!r}.")
    native = proposal is None or (
        isinstance(proposal, AbstractReweighted)
        and not isinstance(over, Unnormalized)
        and known_equal(proposal.base, base_of(over))
    )
    covered = native or _covers(proposal, over)  # type: ignore[arg-type]
    return Problem(
        f, over, proposal, as_args(args), tuple(controls), bool(log), native, covered, name
    )


def _covers(proposal: AbstractDistribution, over: Over) -> bool:
    if not proposal._fills_support:
        return False
    if isinstance(over, AbstractDomain):
        return known_equal(proposal.support, over)
    # A density on all of R^d still misses atoms and surfaces.
    if proposal.support is not None or isinstance(over, FromCDF):
        return False
    return isinstance(over, Unnormalized) or (over._invertible and over.shape == over.uniform_shape)


class Drawn(NamedTuple):
    """Points, which carry no gradient, and the proposal's log density, relative if native."""

    x: Float[Array, "*point n"]
    log_q: Float[Array, " n"] | None


class Chunk(NamedTuple):
    """Points, and for each position its index, whether it exists and its stratum's weight."""

    drawn: Drawn
    indices: UInt32[Array, " width"]
    exists: Bool[Array, " width"] | None
    stratum_weight: Float[Array, " width"] | None


class Pipeline:
    """A problem being traced. Its columns are the integrand's, the controls', and for an
    unnormalised target the weight itself.

    The measure's constant factor is left out of the weights, and applied once at the end.
    """

    def __init__(self, problem: Problem):
        self.problem, self.over = problem, problem.over
        self.source = frozen(base_of(self.over)) if problem.proposal is None else problem.proposal  # type: ignore[arg-type]
        shape = self.source.shape
        self.f = Integrand(problem.name, problem.f, problem.args, shape)
        if problem.log and (any(self.f.packing.complex) or self.f.is_indicator.any()):
            raise TypeError(f"With `log=True`, `{problem.name}` must return real logarithms.")
        self.outputs = self.f.packing.size
        self.controls = Controls(problem.controls, problem.args, shape, self.outputs)
        self.normalised = isinstance(self.over, Unnormalized)
        self.columns = self.outputs + self.controls.size + self.normalised
        if isinstance(self.over, Unnormalized):
            self.target = Integrand("log_density", self.over.log_density, (), shape)
            if self.target.packing.size != 1:
                raise ValueError("`log_density` must return one real number for one point.")

    def scale(self) -> Scaled:
        if isinstance(self.over, AbstractDomain) and self.problem.native:
            return frozen(self.over).scale()
        return Scaled(real(1.0), real(0.0))

    def stretch(self) -> Float[Array, ""]:
        return self.over.stretch() if isinstance(self.over, AbstractDomain) else real(1.0)

    def draw(self, u: Float[Array, "dim n"], proposal: AbstractDistribution | None = None) -> Drawn:
        """Points from the problem's proposal, or from one that differs in its parameters."""
        source = freeze_domains(self.source if proposal is None else proposal)
        if not self.problem.native:
            return Drawn(*source._draw(u))
        if self.problem.proposal is None:
            return Drawn(lax.stop_gradient(source._map_chunk(u)), None)
        assert isinstance(source, AbstractReweighted)
        x, log_ratio = source._draw_relative(u)
        return Drawn(lax.stop_gradient(x), log_ratio)

    def weigh(self, drawn: Drawn) -> tuple[Weighted, Float[Array, " n"]]:
        """The weighted columns, and a log weight of zero whose derivative is the target's score."""
        x, log_measure, score = self._measure(drawn.x)
        log_weight = log_measure
        if drawn.log_q is not None:
            log_weight = -lax.stop_gradient(drawn.log_q)
            if log_measure is not None:
                outside = log_measure == -jnp.inf
                log_weight = jnp.where(outside, -jnp.inf, log_measure + log_weight)
        return self._columns(x, log_weight), score

    def _measure(self, x: Array) -> tuple[Array, Array | None, Array]:
        """The points as they move with the bounds, the log density to weigh by, and the score."""
        over, native, no_score = self.over, self.problem.native, jnp.zeros(x.shape[-1])
        if isinstance(over, Unnormalized):
            return x, self.target(x)[0], no_score
        if isinstance(over, AbstractDomain):
            fixed = frozen(over)
            log_measure = over_points(fixed.log_distortion)(x) if native else None
            if not self.problem.covered:
                log_measure = real(jnp.where(over_points(fixed.contains)(x), 0.0, -jnp.inf))
            return over_points(over.carry)(x), log_measure, no_score
        x, stretch = over_points(over._carry)(x)
        log_p = over_points(over.log_density)(x) + jnp.log(stretch)
        return (x, None, with_derivative_of(no_score, log_p)) if native else (x, log_p, no_score)

    def _columns(self, x: Array, log_weight: Array | None) -> Weighted:
        values, ones = self.f.guarded(x), jnp.ones((1, x.shape[-1]))
        if self.problem.forgiving and log_weight is not None:
            overflowed = (values == jnp.inf) if self.problem.log else jnp.isinf(values)
            zero = -jnp.inf if self.problem.log else 0.0
            values = jnp.where(overflowed & (log_weight < _LOG_NEGLIGIBLE)[None], zero, values)
        extra = [lax.stop_gradient(g(x)) for g in self.controls.functions]
        if self.normalised and extra:  # less its known mean, a control integrates to zero
            extra = [jnp.concatenate(extra) - self.controls.integrals[:, None]]
        extra += [ones] * self.normalised
        log_weights = None if log_weight is None else log_weight[None]
        if self.problem.log:
            logs = jnp.pad(values, ((0, self.columns - self.outputs), (0, 0)))
            if log_weights is not None:
                logs = jnp.where(log_weights == -jnp.inf, -jnp.inf, logs + log_weights)
            values, log_weights = jnp.ones_like(values), logs
        return Weighted(jnp.concatenate([values, *extra]), log_weights)
