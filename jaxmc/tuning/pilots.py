"""Short runs of each family of proposal, which refine the splines and pick the winner."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._numerics import divide, real
from ..distributions.adapted import Adapted, Family
from ..estimators.problem import Drawn, Pipeline
from ..estimators.summary import LEAST_HITS
from ..samplers import Layout, Sobol
from . import fit_spline
from .candidates import Candidates
from .explore import Explored
from .observe import Observed, columns, observe, relative_variance

# Each pilot of a spline refits it. The last two go to whichever spline is ahead.
_AHEAD = -1
PILOTS = [*[Family.separable, Family.correlated] * 2, Family.mixture, Family.plain, _AHEAD, _AHEAD]
_REPLICATES = 16


class Pilot(NamedTuple):
    """One pilot run. Variances are of one point, in squares of each column's unit."""

    log_unit: Float[Array, " columns"]
    sobol_variance: Float[Array, " columns"]
    variance: Float[Array, " columns"]
    log_largest: Float[Array, ""]
    ess: Float[Array, ""]
    broken: Bool[Array, ""]

    def saw_little(self, size: int) -> Bool[Array, ""]:
        return self.ess < min(LEAST_HITS, size / 4)


def run_pilots(
    pipeline: Pipeline, candidates: Candidates, key: PRNGKeyArray, size: int
) -> tuple[Candidates, Pilot, Float[Array, " pilots"]]:
    """The refined candidates, each family's last pilot, and every pilot's relative variance."""
    dim, replicates = pipeline.source._dim, min(_REPLICATES, size // 2)
    each = size // replicates
    stream = Sobol().stream(key, Layout(len(PILOTS) * each, replicates), dim, each)

    def step(state: tuple, plan: tuple[Array, Array]) -> tuple[tuple, Array]:
        (splines, last), (turn, family) = state, plan
        risks, current = _risks(last, size), candidates._replace(splines=splines)
        # The separable map starts further from its best, and is cheaper to sample.
        behind = risks[Family.correlated.value] < risks[Family.separable.value] / 2
        ahead = jnp.where(behind, Family.correlated.value, Family.separable.value)
        family = jnp.where(family == _AHEAD, ahead.astype(jnp.int32), family)

        index = (turn * each + jnp.arange(each, dtype=jnp.int32)).astype(jnp.uint32)
        u, proposal = stream(jnp.uint32(0), index).reshape(dim, size), current.pick(family)
        observed = observe(pipeline, Drawn(*proposal._draw_relative(u)))

        def refined() -> Candidates:
            return current.with_spline(family, fit_spline.refit(proposal.spline, u, observed.sizes))

        splines = lax.cond(proposal._uses_spline(), lambda: refined().splines, lambda: splines)
        pilot = _report(observed, replicates)
        last = jax.tree.map(lambda every, one: every.at[family].set(one), last, pilot)
        return (splines, last), relative_variance(observed, size)

    plans = jnp.arange(len(PILOTS), dtype=jnp.int32), jnp.asarray(np.array(PILOTS, np.int32))
    row, number = jnp.zeros((len(Family), columns(pipeline))), jnp.zeros(len(Family))
    blank = Pilot(row - jnp.inf, row, row, number, number, number > 0)
    (splines, last), history = lax.scan(step, (candidates.splines, blank), plans)
    return candidates._replace(splines=splines), last, history


def winner(
    candidates: Candidates, pilots: Pilot, explored: Explored, size: int, final: int
) -> Int[Array, ""]:
    """The family with the least risk in a run of `final` points."""

    def overlooked(family: Array) -> Array:
        return _overlooked(candidates.pick(family), explored, pilots.log_largest[family], final)

    risks = _risks(pilots, size) + lax.map(overlooked, jnp.arange(len(Family), dtype=jnp.int32))
    # A pilot that saw next to nothing, or a NaN, wins only if all did.
    unfit = real(pilots.saw_little(size)) + real(pilots.ess == 0) + real(pilots.broken)
    family = jnp.argmin(jnp.where(unfit == unfit.min(), jnp.minimum(risks, 1e30), jnp.inf))
    found = explored.found | (pilots.ess > 0).any()
    return jnp.where(found, family, Family.plain.value).astype(jnp.int32)


def _report(observed: Observed, replicates: int) -> Pilot:
    size = len(observed.log_size)
    means = observed.values.reshape(-1, replicates, size // replicates).mean(axis=2)
    return Pilot(
        log_unit=observed.log_unit,
        sobol_variance=means.var(axis=1, ddof=1) * (size // replicates),
        variance=observed.values.var(axis=1),
        log_largest=observed.log_size.max(),
        ess=divide(size * observed.seen, observed.squares.mean()),
        broken=observed.broken.any(),
    )


def _risks(pilots: Pilot, size: int) -> Float[Array, " families"]:
    """Each family's squared error times its number of points, relative to the integral."""
    top = pilots.log_unit.max(axis=0, keepdims=True)
    seen = top > -jnp.inf
    unit = jnp.exp(pilots.log_unit - jnp.where(seen, top, 0.0))
    # A family whose estimate is surely below another's has missed something.
    margin = 4 * unit * jnp.sqrt(pilots.variance / size)
    shortfall = jnp.maximum((unit - margin).max(axis=0, keepdims=True) - (unit + margin), 0)
    # A few replicates measure a variance roughly, so the plain variance has a say too.
    variance = pilots.sobol_variance**0.75 * pilots.variance**0.25
    return (variance + size * shortfall**2).sum(axis=1)


def _overlooked(proposal: Adapted, explored: Explored, log_largest: Array, final: int) -> Array:
    """The risk from explored points that would outweigh everything in the family's pilot."""
    every = max(len(explored.log_weights) // 8192, 1)
    z, log_weights, log_ratio = (a[..., ::every] for a in explored[1:4])
    log_theirs = log_weights + log_ratio - proposal._log_ratio_in_probit(z)
    mass = jnp.where(log_theirs > log_largest + 1, jnp.exp(log_weights), 0.0) / len(log_weights)
    # Where the final run will never go, the loss is the mass itself and no more.
    return (mass * jnp.exp(jnp.minimum(log_theirs, jnp.log(final * mass.sum())))).sum()
