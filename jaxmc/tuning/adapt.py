"""Choosing a proposal: explore, fit each family, and compare them in pilot runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import as_count, as_key
from .._compile import run_compiled
from .._numerics import divide, epsilon, floor_power_of_two, frozen, real, tiny
from .._threefry import subkey
from ..distributions import AbstractDistribution
from ..distributions.adapted import Adapted, Family
from ..distributions.base import as_columns
from ..distributions.spline import Spline
from ..distributions.vegas import base_of
from ..domains import AbstractDomain, Box
from ..estimators.estimate import warn_if_unsound
from ..estimators.problem import Drawn, Pipeline, Problem, pose
from ..estimators.status import Fault, status_of
from ..estimators.summary import LEAST_HITS
from ..samplers import Layout, Sobol
from . import fit_spline
from .candidates import first_splines, fit_components
from .explore import Explored, explore, tamed_weights
from .observe import Observed, columns, observe, relative_variance
from .tuned import Tuned

LEAST_BUDGET = 256
LARGEST_BUDGET = 2**20  # more evaluations would improve the fit little, and cost memory

# Each pilot of a spline refits it. The last two go to whichever spline is ahead.
_AHEAD = -1
_PILOTS = [*[Family.separable, Family.correlated] * 2, Family.mixture, Family.plain, _AHEAD, _AHEAD]
_PILOT_REPLICATES = 16


def adapt(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    args: Sequence[Any] = (),
    log: bool = False,
) -> Tuned:
    """Find where `f` lives and fit a proposal to it, choosing the family as well.

    The candidates are no map at all, a separable map, a correlated Gaussian and a mixture. They
    are compared with Sobol points, which is how the result is best used.

    Args:
        f: As for `integrate`.
        over: A domain for an integral, or a distribution for an expectation.
        key: A JAX random key. Use another one to integrate.
        n: The most evaluations to use: at least 256. It is rounded down to a power of two.
        args: Further arguments of `f`.
        log: Whether `f` returns a logarithm.
    """
    base_of(over)._require_map()
    budget = min(floor_power_of_two(as_count("n", n, LEAST_BUDGET)), LARGEST_BUDGET)
    tuned, faults = run_compiled(_adapt, pose(f, over, args=args, log=log), as_key(key), budget)
    warn_if_unsound(faults)
    return tuned


def _adapt(problem: Problem, key: PRNGKeyArray, budget: int) -> tuple[Tuned, Array]:
    choice = choose(problem, key, budget, 4 * budget)
    return Tuned(choice.proposal, choice.history, status_of(choice.faults)), choice.faults


class Choice(NamedTuple):
    proposal: Adapted
    history: Float[Array, " rounds"]
    faults: Array
    broken: Float[Array, ""]
    offender: Float[Array, "*point"]
    unresolved: Float[Array, ""]  # the share of the integral within rounding of a face


class Pilot(NamedTuple):
    """One pilot run. Variances are of one point, in squares of each column's unit."""

    log_unit: Float[Array, " columns"]
    sobol_variance: Float[Array, " columns"]
    variance: Float[Array, " columns"]
    log_largest: Float[Array, ""]
    ess: Float[Array, ""]
    broken: Array
    relative_variance: Float[Array, ""]


def choose(problem: Problem, key: PRNGKeyArray, budget: int, final: int) -> Choice:
    """Spend exactly `budget` evaluations on the proposal for a run of `final` points."""
    pipeline = Pipeline(frozen(problem))
    base, size = pipeline.source, budget // 2 // len(_PILOTS)
    weigh = lambda z, log_ratio: observe(pipeline, Drawn(base._map_normal_chunk(z), log_ratio))
    explored = explore(weigh, base._dim, subkey(key, 2), budget // 2)
    components, shares = fit_components(explored)
    bins = min(max(floor_power_of_two(math.isqrt(size) // 2), 4), 64)
    gaussian, splines = first_splines(explored, components, bins)
    replicates = min(_PILOT_REPLICATES, size // 2)
    each = size // replicates
    stream = Sobol().stream(
        subkey(key, 3), Layout(len(_PILOTS) * each, replicates), base._dim, each
    )

    def candidate(family: Array, splines: Any) -> Adapted:
        spline = jax.tree.map(lambda a: a[_slot(family)], splines)
        return Adapted(base, family, spline, gaussian, components, shares)

    def run_pilot(splines: Spline, turn: Array, family: Array) -> tuple[Spline, Pilot]:
        index = (turn * each + jnp.arange(each, dtype=jnp.int32)).astype(jnp.uint32)
        u, proposal = (
            stream(jnp.uint32(0), index).reshape(base._dim, size),
            candidate(family, splines),
        )
        observed = observe(pipeline, Drawn(*proposal._draw_relative(u)))

        def improved() -> Spline:
            better = fit_spline.refit(proposal.spline, u, observed.sizes)
            return jax.tree.map(lambda both, one: both.at[_slot(family)].set(one), splines, better)

        return lax.cond(proposal._uses_spline(), improved, lambda: splines), _report(
            observed, replicates
        )

    def step(state: tuple[Spline, Pilot], plan: tuple[Array, Array]) -> tuple[tuple, Array]:
        (splines, last), (turn, family) = state, plan
        risks = _risks(last, size)
        # The separable map starts further from its best, and is cheaper to sample.
        ahead = jnp.where(risks[2] < risks[1] / 2, Family.correlated.value, Family.separable.value)
        family = jnp.where(family == _AHEAD, ahead.astype(jnp.int32), family)
        splines, pilot = run_pilot(splines, turn, family)
        last = jax.tree.map(lambda every, one: every.at[family].set(one), last, pilot)
        return (splines, last), pilot.relative_variance

    plans = jnp.arange(len(_PILOTS), dtype=jnp.int32), jnp.asarray(np.array(_PILOTS, np.int32))
    row, number = jnp.zeros((len(Family), columns(pipeline))), jnp.zeros(len(Family))
    blank = Pilot(row - jnp.inf, row, row, number, number, number > 0, number)
    (splines, last), history = lax.scan(step, (splines, blank), plans)

    def overlooked(family: Array) -> Array:
        return _overlooked(candidate(family, splines), explored, last.log_largest[family], final)

    risks = _risks(last, size) + lax.map(overlooked, jnp.arange(len(Family), dtype=jnp.int32))
    # A pilot that saw next to nothing, or a NaN, wins only if all did.
    unfit = real(last.ess < min(LEAST_HITS, size / 4)) + real(last.ess == 0) + real(last.broken)
    family = jnp.argmin(jnp.where(unfit == unfit.min(), jnp.minimum(risks, 1e30), jnp.inf))
    family = jnp.where(explored.found | (last.ess > 0).any(), family, Family.plain.value).astype(
        jnp.int32
    )

    faults = Fault.no_hits.when(~explored.found & (last.ess == 0).all())
    faults |= Fault.few_hits.when(last.ess[family] < min(LEAST_HITS, size / 4))
    faults |= Fault.non_finite.when(explored.broken > 0)
    history = jnp.concatenate([explored.history, history])
    offender = base._map_normal_chunk(explored.offender[:, None])[..., 0]
    proposal = candidate(family, splines)
    return Choice(proposal, history, faults, explored.broken, offender, _unresolved(base, explored))


def _unresolved(base: AbstractDistribution, explored: Explored) -> Float[Array, ""]:
    """Floats end some way short of a face, and a singularity there keeps what lies beyond."""
    if not isinstance(box := base.support, Box):
        return real(0)
    x, box = base._map_normal_chunk(explored.z).reshape(-1, explored.z.shape[1]), as_columns(box)
    room = jnp.minimum(x - box.low, box.high - x) - 4 * (epsilon() * jnp.abs(x) + tiny())
    return jnp.where(room.min(axis=0) < 0, tamed_weights(explored), 0.0).sum()


def _slot(family: Array) -> Array:
    return (family == Family.correlated.value).astype(jnp.int32)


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
        relative_variance=relative_variance(observed, size),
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
