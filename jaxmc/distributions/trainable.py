"""Gradient descent on a proposal: which arrays may change, and how fast by default.

`tune` descends on the variance. `maximise_likelihood` descends on the weighted log likelihood, as
in the cross-entropy method (Rubinstein, 1999).
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from .._core.arrays import repeat
from ..domains import AbstractDomain
from .libraries import Recipe, built, has_recipe, is_untrainable
from .parameters import AbstractPartlyTrainable, untrainable
from .weights import priority_sample

_LEARNING_RATE = 0.1
# For maximum likelihood:
_STEPS = 150
_MOST_POINTS = 4096  # each step evaluates the density at all of them
_BOLDNESS = 3.0  # the loss has no noise, so steps may be longer than `tune`'s


def trainable(tree: PyTree) -> PyTree:
    """The tree with True for each array that gradient descent may change, and else False."""

    def is_special(node: Any) -> bool:
        kinds = AbstractPartlyTrainable | AbstractDomain | Recipe
        return isinstance(node, kinds) or is_untrainable(node)

    def mask(node: Any) -> PyTree:
        if isinstance(node, Recipe):
            free = trainable(node.free)
            return Recipe(free, [False] * len(node.fixed), node.make, node.structure)
        if isinstance(node, AbstractPartlyTrainable):
            return node._trainable()
        return untrainable(node) if is_special(node) else eqx.is_inexact_array(node)

    return jax.tree.map(mask, tree, is_leaf=is_special)


def split(proposal: PyTree) -> tuple[PyTree, PyTree]:
    """The trainable arrays, and the rest."""
    return eqx.partition(proposal, trainable(proposal))


def _is_in_library(node: Any) -> bool:
    return isinstance(node, Recipe) or has_recipe(node)


def as_recipes(proposal: PyTree) -> PyTree:
    """The proposal, with other libraries' distributions in a form that steps cannot break."""
    return jax.tree.map(
        lambda n: Recipe.of(n) if has_recipe(n) else n, proposal, is_leaf=_is_in_library
    )


def from_recipes(proposal: PyTree, path: PyTree) -> tuple[PyTree, PyTree]:
    """A proposal and its stacked path, with their distributions built again."""

    def build_each(one: Any, stacked: Any) -> Any:
        if not isinstance(one, Recipe):
            return stacked
        arrays, rest = eqx.partition(stacked, eqx.is_array)
        leaves = jax.vmap(lambda a: jax.tree.leaves(eqx.combine(a, rest).build()))(arrays)
        return jax.tree.unflatten(jax.tree.structure(one.build()), leaves)

    each = functools.partial(jax.tree.map, is_leaf=lambda node: isinstance(node, Recipe))
    return each(built, proposal), None if path is None else each(build_each, proposal, path)


def take_step(optimizer: Any, state: Any, params: PyTree, grad: PyTree, **loss: Any) -> tuple:
    """The parameters and the optimiser's state after one update."""
    with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to integer powers
        update = optax.with_extra_args_support(optimizer).update
        updates, state = update(grad, state, params, grad=grad, **loss)
        return optax.apply_updates(params, updates), state


def default_optimizer(
    params: PyTree, steps: int, boldness: float = 1.0
) -> optax.GradientTransformation:
    """Adam with a cosine decay.

    Built-in parameters have natural units. Others may be the weights of a network, where many
    small changes add up, so their steps shrink with their number.
    """

    def is_ours(node: Any) -> bool:
        return isinstance(node, AbstractPartlyTrainable)

    others = sum(n.size for n in jax.tree.leaves(params, is_leaf=is_ours) if not is_ours(n))

    def pace(node: Any, update: PyTree) -> PyTree:
        factor = node._pace if is_ours(node) else min(1.0, 3 / math.sqrt(max(others, 1)))
        return jax.tree.map(lambda leaf: factor * leaf, update)

    schedule = optax.cosine_decay_schedule(boldness * _LEARNING_RATE, steps, alpha=0.01)
    paced = optax.stateless(lambda updates, _: jax.tree.map(pace, params, updates, is_leaf=is_ours))
    return optax.chain(optax.adam(schedule, b1=0.8, b2=0.95), paced)


def maximise_likelihood(
    proposal: PyTree, points: Float[Array, "n *point"], weights: Float[Array, " n"]
) -> PyTree:
    """The `refit` of a family that has no closed form."""
    start, rest = split(as_recipes(proposal))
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
    return jax.tree.map(in_own_form, proposal, eqx.combine(best, rest), is_leaf=_is_in_library)
