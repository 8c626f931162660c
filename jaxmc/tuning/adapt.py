"""Choosing a proposal: explore, fit each family, and compare them in pilot runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import as_count, as_key
from .._compile import run_compiled
from .._numerics import epsilon, floor_power_of_two, frozen, real, tiny
from .._threefry import subkey
from ..distributions import AbstractDistribution
from ..distributions.adapted import Adapted
from ..distributions.base import as_columns
from ..distributions.vegas import base_of
from ..domains import AbstractDomain, Box
from ..estimators.estimate import warn_if_unsound
from ..estimators.problem import Drawn, Pipeline, Problem, pose
from ..estimators.status import Fault, status_of
from .candidates import first_candidates
from .explore import Explored, explore, tamed_weights
from .observe import observe
from .pilots import PILOTS, run_pilots, winner
from .tuned import Tuned

LEAST_BUDGET = 256
LARGEST_BUDGET = 2**20  # more evaluations would improve the fit little, and cost memory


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


def choose(problem: Problem, key: PRNGKeyArray, budget: int, final: int) -> Choice:
    """Spend exactly `budget` evaluations on the proposal for a run of `final` points."""
    pipeline = Pipeline(frozen(problem))
    base, size = pipeline.source, budget // 2 // len(PILOTS)
    weigh = lambda z, log_ratio: observe(pipeline, Drawn(base._map_normal_chunk(z), log_ratio))
    explored = explore(weigh, base._dim, subkey(key, 2), budget // 2)

    bins = min(max(floor_power_of_two(math.isqrt(size) // 2), 4), 64)
    candidates = first_candidates(base, explored, bins)
    candidates, pilots, history = run_pilots(pipeline, candidates, subkey(key, 3), size)
    family = winner(candidates, pilots, explored, size, final)

    faults = Fault.no_hits.when(~explored.found & (pilots.ess == 0).all())
    faults |= Fault.few_hits.when(pilots.saw_little(size)[family])
    faults |= Fault.non_finite.when(explored.broken > 0)
    return Choice(
        proposal=candidates.pick(family),
        history=jnp.concatenate([explored.history, history]),
        faults=faults,
        broken=explored.broken,
        offender=base._map_normal_chunk(explored.offender[:, None])[..., 0],
        unresolved=_unresolved(base, explored),
    )


def _unresolved(base: AbstractDistribution, explored: Explored) -> Float[Array, ""]:
    """Floats end some way short of a face, and a singularity there keeps what lies beyond."""
    if not isinstance(box := base.support, Box):
        return real(0)
    x, box = base._map_normal_chunk(explored.z).reshape(-1, explored.z.shape[1]), as_columns(box)
    room = jnp.minimum(x - box.low, box.high - x) - 4 * (epsilon() * jnp.abs(x) + tiny())
    return jnp.where(room.min(axis=0) < 0, tamed_weights(explored), 0.0).sum()
