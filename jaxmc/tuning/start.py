"""Bringing a proposal within reach of gradient descent, before `tune` takes its first step."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._core.arrays import repeat, to_host, xp
from .._core.compile import kernel
from .._core.numerics import floor_power_of_two, frozen, real, running_sum
from .._core.threefry import Words
from ..adaptive.finding.population import population_monte_carlo
from ..distributions import AbstractDistribution, Mixture, Unnormalized, Vegas
from ..distributions.fitting import safely_refit
from ..distributions.reweighted import base_of
from ..distributions.spline import Spline
from ..problem.observe import observe
from ..problem.problem import Problem
from ..samplers.sobol import scrambled_nets

_SEARCH_SIZES = (2**14, 2**17)  # the least and the most evaluations, for eight steps' worth
_FIT_POINTS = 256  # gradient descent follows, so a rough fit will do
_EM_STEPS = 8
_VEGAS_ITERATIONS = 8


def on_the_mass(
    problem: Problem, proposal: AbstractDistribution, words: Words, n: int
) -> AbstractDistribution:
    """For a proposal that sees next to nothing: search the whole space, and fit what is found."""
    base = frozen(proposal if isinstance(problem.over, Unnormalized) else base_of(problem.over))
    if isinstance(proposal, Vegas):
        base = frozen(proposal.base)
    if not base.traits.mapped:
        return proposal
    posed = problem._replace(proposal=base, relative=False, covered=False)
    if not isinstance(proposal, Vegas) and not problem.normalised:
        posed = problem._replace(proposal=None, relative=True, covered=True)
    size = int(np.clip(floor_power_of_two(8 * n), *_SEARCH_SIZES))
    population = population_monte_carlo(
        posed, words, size, for_levels=size * (problem.limit is not None)
    )
    (z, x, *_), weights = population.points, population.weights
    if isinstance(proposal, Vegas):  # one refinement would move it only part of the way
        mean = (z * weights[None]).sum(axis=1)
        variance = ((z - mean[:, None]) ** 2 * weights[None]).sum(axis=1)
        spline = Spline.normal(mean, xp.sqrt(variance) + 1e-6, proposal.bins)
        is_usable = (weights.sum() > 0) & xp.isfinite(spline.widths.anchor).all()
        if_usable = lambda new, old: xp.where(is_usable, new, old)
        return _with_spline(proposal, jax.tree.map(if_usable, spline, proposal.spline))
    picks = xp.searchsorted(running_sum(weights), real(np.arange(0.5, _FIT_POINTS) / _FIT_POINTS))
    points = xp.moveaxis(x[..., xp.minimum(picks, len(weights) - 1)], -1, 0)
    return to_host(kernel(_fit, proposal, points, real(np.ones(_FIT_POINTS)) * weights.sum()))


def _fit(proposal: AbstractDistribution, points: Array, weights: Array) -> AbstractDistribution:
    is_mixture = lambda node: isinstance(node, Mixture)
    steps = _EM_STEPS if any(map(is_mixture, jax.tree.leaves(proposal, is_mixture))) else 1
    arrays, rest = eqx.partition(proposal, eqx.is_array)
    fit = lambda arrays: safely_refit(eqx.combine(arrays, rest), points, weights)
    return eqx.combine(repeat(steps, lambda _, a: eqx.filter(fit(a), eqx.is_array), arrays), rest)


def _with_spline(proposal: Vegas, spline: Spline) -> Vegas:
    return eqx.tree_at(lambda q: q.spline, proposal, spline)


def iterate_vegas(problem: Problem, proposal: Vegas, words: Words, n: int) -> Vegas:
    """The classical iteration, which moves a `Vegas` map much further in a step than a gradient."""
    each = floor_power_of_two(max(n // 2, 8))
    nets = scrambled_nets(words, problem.dim, _VEGAS_ITERATIONS * each, 2, each)

    def iterate(turn: Array, spline: Spline) -> Spline:
        now, u = _with_spline(proposal, spline).fixed(), nets.block(turn, each)
        return spline.refined(u, observe(problem._replace(proposal=now), Problem.draw, u).sizes)

    return _with_spline(proposal, repeat(_VEGAS_ITERATIONS, iterate, proposal.spline))
