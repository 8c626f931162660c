"""Bringing a proposal that sees next to nothing within reach of gradient descent."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._arrays import repeat, to_host, xp
from .._compile import kernel
from .._numerics import floor_power_of_two, frozen, real, running_sum, sum_axes
from .._threefry import Words
from ..adaptive import fit_spline
from ..adaptive.explore import explore
from ..distributions import Unnormalized, Vegas
from ..distributions.base import over_points
from ..distributions.spline import Spline
from ..distributions.vegas import base_of
from ..problem.observe import observe
from ..problem.problem import Problem
from ..samplers.sobol import scrambled_nets
from .trainable import default_optimizer, take_step

_FIT_STEPS = 150
_FIT_POINTS = 256
_VEGAS_ROUNDS = 8


def search(problem: Problem, params: PyTree, rest: PyTree, words: Words, n: int) -> PyTree:
    """Explore the whole space, and fit the parameters to what was found by maximum likelihood."""
    proposal = eqx.combine(params, rest)
    base = frozen(proposal if isinstance(problem.over, Unnormalized) else base_of(problem.over))
    if isinstance(proposal, Vegas):
        base = frozen(proposal.base)
    if not base.traits.mapped:
        return params
    posed = problem._replace(proposal=base, relative=False, covered=False)
    if not isinstance(proposal, Vegas) and not problem.normalised:
        posed = problem._replace(proposal=None, relative=True, covered=True)
    explored = explore(posed, words, min(max(floor_power_of_two(8 * n), 2**14), 2**17))
    (z, x, *_), weights = explored.points, explored.weights
    if isinstance(proposal, Vegas):
        mean = (z * weights[None]).sum(axis=1)
        variance = ((z - mean[:, None]) ** 2 * weights[None]).sum(axis=1)
        spline = fit_spline.normal_spline(mean, xp.sqrt(variance) + 1e-6, proposal.bins)
        fitted = _with_spline(params, rest, spline)
    else:
        picks = xp.searchsorted(
            running_sum(weights), real(np.arange(0.5, _FIT_POINTS) / _FIT_POINTS)
        )
        x = x[..., xp.minimum(picks, len(weights) - 1)]
        fitted = to_host(kernel(_maximise_likelihood, params, rest, x))
    usable = weights.sum() > 0
    for leaf in jax.tree.leaves(fitted):
        usable &= xp.isfinite(leaf).all()
    return jax.tree.map(lambda new, old: xp.where(usable, new, old), fitted, params)


def _maximise_likelihood(params: PyTree, rest: PyTree, x: Array) -> PyTree:
    optimizer = default_optimizer(params, _FIT_STEPS, boldness=3.0)

    def loss(params: PyTree) -> Array:
        log_q = over_points(eqx.combine(params, rest).log_density)(x)
        return -sum_axes(jnp.where(jnp.isfinite(log_q), log_q, 0.0)) / len(log_q)

    def step(_: int, state: tuple) -> tuple:
        params, optimizer_state = state
        gradient = jax.grad(loss)(params)
        # Far from the points the slope is huge, and only its direction is of use.
        size = jnp.maximum(optax.tree.max(jax.tree.map(jnp.abs, gradient)), 1)
        gradient = jax.tree.map(lambda g: jnp.nan_to_num(g / size.astype(g.dtype)), gradient)
        return take_step(optimizer, optimizer_state, params, gradient)

    return repeat(_FIT_STEPS, step, (params, optimizer.init(params)))[0]


def _with_spline(params: PyTree, rest: PyTree, spline: Spline) -> PyTree:
    """The parameters of a `Vegas` that give it this spline."""
    free = xp.log(spline.widths.value / rest.spline.widths.anchor)
    return eqx.tree_at(lambda q: q.spline.widths.free, params, free)


def iterate_vegas(problem: Problem, params: PyTree, rest: PyTree, words: Words, n: int) -> PyTree:
    """The classical iteration, which moves a `Vegas` map much further in a step than a gradient."""
    each = floor_power_of_two(max(n // 2, 8))
    nets = scrambled_nets(words, problem.dim, _VEGAS_ROUNDS * each, 2, each)

    def one_round(turn: Array, params: PyTree) -> PyTree:
        proposal, u = eqx.combine(params, rest), nets.block(turn, each)
        sizes = observe(problem._replace(proposal=proposal.fixed()), Problem.draw, u).sizes
        return _with_spline(params, rest, fit_spline.refit(proposal.spline, u, sizes))

    return repeat(_VEGAS_ROUNDS, one_round, params)
