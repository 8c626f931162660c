"""From what exploring found to a first version of each family of proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics import divide, matmul, real
from ..distributions import AbstractDistribution
from ..distributions.adapted import Adapted, Family
from ..distributions.gaussians import Gaussians
from ..distributions.spline import Spline
from .explore import Explored, priority, select, tamed_weights
from .fit_gaussians import principal_axes, refit
from .fit_spline import normal_spline

_DEFENSIVE_SHARE = 0.03  # of a mixture's points come from the base, which bounds every weight
_SPARE_SHARE = 0.04  # are spread over the other components, whatever their mass
_WIDENING = 3.0  # a Gaussian is this much too wide, up to the base, and its spline narrows it


class Candidates(NamedTuple):
    """Every family at once. `splines` stacks the separable one and the correlated one."""

    base: AbstractDistribution
    splines: Spline
    gaussian: Gaussians
    mixture: Gaussians
    shares: Float[Array, " k"]

    def pick(self, family: Int[Array, ""]) -> Adapted:
        spline = jax.tree.map(lambda both: both[_slot(family)], self.splines)
        return Adapted(self.base, family, spline, self.gaussian, self.mixture, self.shares)

    def with_spline(self, family: Int[Array, ""], spline: Spline) -> "Candidates":
        put = lambda both, one: both.at[_slot(family)].set(one)
        return self._replace(splines=jax.tree.map(put, self.splines, spline))


def _slot(family: Int[Array, ""]) -> Int[Array, ""]:
    return (family == Family.correlated.value).astype(jnp.int32)


def first_candidates(base: AbstractDistribution, explored: Explored, bins: int) -> Candidates:
    mixture, shares = _fit_mixture(explored)
    gaussian, splines = _first_splines(explored, mixture, bins)
    return Candidates(base, splines, gaussian, mixture, shares)


def _fit_mixture(explored: Explored) -> tuple[Gaussians, Float[Array, " k"]]:
    """A step of expectation-maximisation on the kept points. Component 1 still spans them all."""
    z, weights = explored.z, tamed_weights(explored)
    role = jnp.arange(len(explored.components.mean))
    floor = real(jnp.where(role == 0, _DEFENSIVE_SHARE, _SPARE_SHARE / (len(role) - 1)))

    components = explored.components
    claims = jax.nn.softmax(
        components.log_ratios(z, components.whiten(z)) + priority(len(role)), axis=0
    )
    claims *= weights[None]
    moved = refit(components, z, jnp.where(role[:, None] == 1, weights[None], claims), 1.0, 0.0)
    masses = claims.sum(axis=1)
    shares = floor + (1 - floor.sum()) * divide(masses, masses.sum(), real(role == 0))
    return select((role > 0) & jnp.isfinite(moved.log_det), moved, components), shares


def _first_splines(
    explored: Explored, components: Gaussians, bins: int
) -> tuple[Gaussians, Spline]:
    """The correlated family's Gaussian, and the separable and correlated splines, stacked."""
    span = jax.tree.map(lambda a: a[1:2], components)
    axes, spreads = principal_axes(span, (tamed_weights(explored) ** 2).sum())
    wide = jnp.maximum(spreads, jnp.minimum(_WIDENING * spreads, 1))
    if axes is None:
        marginal, factor, inverse = spreads, wide, 1 / wide
    else:
        marginal = jnp.sqrt(matmul(axes**2, spreads**2))
        factor, inverse = axes * wide[None], axes.T / wide[:, None]
    gaussian = Gaussians(span.mean, factor[None], inverse[None], jnp.log(wide).sum()[None])
    means = jnp.stack([span.mean[0], jnp.zeros_like(spreads)])
    return gaussian, jax.vmap(normal_spline, (0, 0, None))(
        means, jnp.stack([marginal, spreads / wide]), bins
    )
