"""Which arrays of a proposal gradient descent may change, and how fast by default."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import PyTree

from ..domains import AbstractDomain
from .discrete import Discrete
from .libraries import Recipe, built, has_recipe, is_untrainable
from .parameters import AbstractParameter
from .reweighted import AbstractReweighted
from .spline import Spline

_LEARNING_RATE = 0.1


def _is_special(node: Any) -> bool:
    ours = AbstractParameter | AbstractDomain | AbstractReweighted | Discrete | Recipe
    return isinstance(node, ours) or is_untrainable(node)


def _trainable(node: Any) -> PyTree:
    if isinstance(node, Recipe):
        free = jax.tree.map(_trainable, node.free, is_leaf=_is_special)
        return Recipe(free, [False] * len(node.fixed), node.make, node.structure)
    if not _is_special(node):
        return eqx.is_inexact_array(node)
    # Inside our own classes, only a parameter's free coordinate is meant to move.
    nothing = jax.tree.map(lambda _: False, node)
    if isinstance(node, AbstractDomain) or is_untrainable(node):
        return nothing
    if isinstance(node, AbstractParameter):
        return eqx.tree_at(lambda parameter: parameter.free, nothing, True)
    if isinstance(node, Discrete):
        return eqx.tree_at(lambda table: table._probs.free, nothing, True)
    is_spline = lambda part: isinstance(part, Spline)
    splines = lambda part: jax.tree.map(_trainable, part, is_leaf=_is_special)
    marked = jax.tree.map(lambda p: splines(p) if is_spline(p) else False, node, is_leaf=is_spline)
    return eqx.tree_at(lambda map: map.base, marked, nothing.base)


def as_recipes(proposal: PyTree) -> PyTree:
    """The proposal, with other libraries' distributions in a form that steps cannot break."""
    return jax.tree.map(
        lambda n: Recipe.of(n) if has_recipe(n) else n, proposal, is_leaf=has_recipe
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


def split(proposal: PyTree) -> tuple[PyTree, PyTree]:
    """The trainable arrays, and the rest."""
    return eqx.partition(proposal, jax.tree.map(_trainable, proposal, is_leaf=_is_special))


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
    small changes add up, so their steps shrink with their number. So do a spline's.
    """

    def is_ours(node: Any) -> bool:
        return isinstance(node, AbstractParameter | AbstractReweighted)

    others = sum(n.size for n in jax.tree.leaves(params, is_leaf=is_ours) if not is_ours(n))

    def pace(node: Any, update: PyTree) -> PyTree:
        factor = min(1.0, 3 / math.sqrt(max(others, 1)))
        if is_ours(node):
            factor = 0.05 if isinstance(node, AbstractReweighted) else 1.0
        return jax.tree.map(lambda leaf: factor * leaf, update)

    schedule = optax.cosine_decay_schedule(boldness * _LEARNING_RATE, steps, alpha=0.01)
    paced = optax.stateless(lambda updates, _: jax.tree.map(pace, params, updates, is_leaf=is_ours))
    return optax.chain(optax.adam(schedule, b1=0.8, b2=0.95), paced)
