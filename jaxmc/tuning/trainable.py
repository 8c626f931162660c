"""Which arrays of a proposal `tune` may change, and how fast by default."""

import math
from typing import Any

import equinox as eqx
import jax
import optax
from jaxtyping import PyTree

from ..distributions import AbstractReweighted, Discrete
from ..distributions.parameters import AbstractParameter
from ..distributions.spline import Spline
from ..domains import AbstractDomain

_LEARNING_RATE = 0.1


def _is_special(node: Any) -> bool:
    return isinstance(node, AbstractParameter | AbstractDomain | AbstractReweighted | Discrete)


def _trainable(node: Any) -> PyTree:
    if not _is_special(node):
        return eqx.is_inexact_array(node)
    # Inside our own classes, only a parameter's free coordinate is meant to move.
    nothing = jax.tree.map(lambda _: False, node)
    if isinstance(node, AbstractDomain):
        return nothing
    if isinstance(node, AbstractParameter):
        return eqx.tree_at(lambda parameter: parameter.free, nothing, True)
    if isinstance(node, Discrete):
        return eqx.tree_at(lambda table: table._probs.free, nothing, True)
    is_spline = lambda part: isinstance(part, Spline)
    splines = lambda part: jax.tree.map(_trainable, part, is_leaf=_is_special)
    marked = jax.tree.map(lambda p: splines(p) if is_spline(p) else False, node, is_leaf=is_spline)
    return eqx.tree_at(lambda map: map.base, marked, nothing.base)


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
