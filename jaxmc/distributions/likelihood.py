"""Weighted maximum likelihood by gradient descent, for a family with no fit of its own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._core.arrays import repeat
from .fitting import Family, Points, Weights
from .libraries import Recipe, built, has_recipe
from .trainable import default_optimizer, split, take_step
from .weights import priority_sample

_STEPS = 150
_MOST_POINTS = 4096  # each step evaluates the density at all of them
_BOLDNESS = 3.0  # the loss has no noise, so steps may be longer than `tune`'s


def maximise_likelihood(proposal: Family, points: Points, weights: Weights) -> Family:
    is_foreign = lambda node: isinstance(node, Recipe) or has_recipe(node)
    as_recipe = lambda node: Recipe.of(node) if has_recipe(node) else node
    start, rest = split(jax.tree.map(as_recipe, proposal, is_leaf=is_foreign))
    if not jax.tree.leaves(start):
        return proposal
    if len(weights) > _MOST_POINTS:
        places, weights = priority_sample(weights, _MOST_POINTS)
        points = points[places]
    optimizer = default_optimizer(start, _STEPS, _BOLDNESS)

    def loss(params: PyTree) -> Array:
        log_q = jax.vmap(eqx.combine(params, rest).log_density)(points)
        return -(weights * jnp.where(jnp.isfinite(log_q), log_q, 0.0)).sum()

    def step(_: int, state: tuple) -> tuple:
        params, optimizer_state = state
        gradient = jax.grad(loss)(params)
        # Far from the points the gradient is huge, and only its direction is of use.
        size = jnp.maximum(optax.tree.max(jax.tree.map(jnp.abs, gradient)), 1)
        gradient = jax.tree.map(lambda g: jnp.nan_to_num(g / size.astype(g.dtype)), gradient)
        return take_step(optimizer, optimizer_state, params, gradient)

    def in_own_form(old: Any, new: Any) -> Any:
        if not has_recipe(old):
            return new
        # A constructor may broadcast a parameter, or keep a new function in its structure.
        shaped = lambda leaf, like: (
            jnp.reshape(leaf, jnp.shape(like)) if eqx.is_array(leaf) else leaf
        )
        leaves = map(shaped, jax.tree.leaves(built(new)), jax.tree.leaves(old))
        return jax.tree.unflatten(jax.tree.structure(old), leaves)

    end = repeat(_STEPS, step, (start, optimizer.init(start)))[0]
    is_better = loss(end) < loss(start)
    best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), end, start)
    return jax.tree.map(in_own_form, proposal, eqx.combine(best, rest), is_leaf=is_foreign)
