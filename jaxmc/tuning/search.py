"""Bringing a proposal that sees next to nothing within reach of gradient descent."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._numerics import floor_power_of_two, frozen, real, running_sum
from ..distributions import AbstractDistribution, Unnormalized, Vegas
from ..distributions.base import over_points
from ..distributions.spline import Spline
from ..distributions.vegas import base_of
from ..estimators.problem import Drawn, Pipeline, Problem
from ..samplers import Layout, Sobol
from . import fit_spline
from .explore import Explored, explore, tamed_weights
from .observe import Observed, observe
from .trainable import default_optimizer, take_step

_FIT_STEPS = 150
_FIT_POINTS = 256
_VEGAS_ROUNDS = 8


def _explore(problem: Problem, base: AbstractDistribution, key: PRNGKeyArray, n: int) -> Explored:
    posed = problem._replace(proposal=base, native=False, covered=False)
    pipeline = Pipeline(frozen(posed))

    def weigh(z: Array, log_ratio: Array) -> Observed:
        x = base._map_normal_chunk(z)
        return observe(pipeline, Drawn(x, over_points(base._log_density_inside)(x) + log_ratio))

    return explore(weigh, base._dim, key, min(max(floor_power_of_two(8 * n), 2**14), 2**17))


def search(problem: Problem, params: PyTree, rest: PyTree, key: PRNGKeyArray, n: int) -> PyTree:
    """Explore the whole space, and fit the parameters to what was found by maximum likelihood."""
    proposal = eqx.combine(params, rest)
    base = frozen(proposal if isinstance(problem.over, Unnormalized) else base_of(problem.over))
    if isinstance(proposal, Vegas):
        base = frozen(proposal.base)
    if not base._has_map:
        return params
    explored = _explore(problem, base, key, n)
    weights = tamed_weights(explored)
    if isinstance(proposal, Vegas):
        mean = (explored.z * weights[None]).sum(axis=1)
        variance = ((explored.z - mean[:, None]) ** 2 * weights[None]).sum(axis=1)
        spline = fit_spline.normal_spline(mean, jnp.sqrt(variance) + 1e-6, proposal.bins)
        fitted = _with_spline(params, rest, spline)
    else:
        picks = jnp.searchsorted(
            running_sum(weights), (real(jnp.arange(_FIT_POINTS)) + 0.5) / _FIT_POINTS
        )
        fitted = _maximise_likelihood(params, rest, base._map_normal_chunk(explored.z[:, picks]))
    usable = (weights.sum() > 0) & jnp.isfinite(optax.tree.sum(fitted))
    return jax.tree.map(lambda new, old: jnp.where(usable, new, old), fitted, params)


def _maximise_likelihood(params: PyTree, rest: PyTree, x: Array) -> PyTree:
    optimizer = default_optimizer(params, _FIT_STEPS, boldness=3.0)

    def loss(params: PyTree) -> Array:
        log_q = over_points(eqx.combine(params, rest).log_density)(x)
        return -jnp.where(jnp.isfinite(log_q), log_q, 0.0).mean()

    def step(_: int, state: tuple) -> tuple:
        params, optimizer_state = state
        gradient = jax.grad(loss)(params)
        # Far from the points the slope is huge, and only its direction is of use.
        size = jnp.maximum(optax.tree.max(jax.tree.map(jnp.abs, gradient)), 1)
        gradient = jax.tree.map(lambda g: jnp.nan_to_num(g / size.astype(g.dtype)), gradient)
        return take_step(optimizer, optimizer_state, params, gradient)

    return lax.fori_loop(0, _FIT_STEPS, step, (params, optimizer.init(params)))[0]


def _with_spline(params: PyTree, rest: PyTree, spline: Spline) -> PyTree:
    """The parameters of a `Vegas` that give it this spline."""
    free = jnp.log(spline.widths.value / rest.spline.widths.anchor)
    return eqx.tree_at(lambda q: q.spline.widths.free, params, free)


def iterate_vegas(
    pipeline: Pipeline, params: PyTree, rest: PyTree, key: PRNGKeyArray, n: int
) -> PyTree:
    """The classical iteration, which moves a `Vegas` map much further in a step than a gradient."""
    each, dim = floor_power_of_two(max(n // 2, 8)), pipeline.source._dim
    stream = Sobol().stream(key, Layout(_VEGAS_ROUNDS * each, 2), dim, each)

    def one_round(turn: Array, params: PyTree) -> PyTree:
        proposal = eqx.combine(params, rest)
        index = turn.astype(jnp.uint32) * each + jnp.arange(each, dtype=jnp.uint32)
        u = stream(jnp.uint32(0), index).reshape(dim, -1)
        sizes = observe(pipeline, pipeline.draw(u, proposal)).sizes
        return _with_spline(params, rest, fit_spline.refit(proposal.spline, u, sizes))

    return lax.fori_loop(jnp.int32(0), jnp.int32(_VEGAS_ROUNDS), one_round, params)
