"""Keeping `vmap` from multiplying a chunk by the size of its batch.

This takes a primitive, since `custom_vmap` has no reverse mode. It stands for a call of its
`jaxpr`, and each of its derivatives is another such call.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from .._arrays import eager, typed_alike, varying_axes
from .._numerics import frozen
from .._traced import trace


def in_groups(
    work: Callable[[], PyTree], most: int, directions: Sequence = (), freeze: bool = False
) -> PyTree:
    """`work()`. Under `vmap`, at most `most` of the batch are run at once.

    A batch of `directions` alone, as in a Jacobian, shares its points and stays whole. With
    `freeze`, there is no derivative.
    """
    if eager():
        return work()
    traced, _ = trace(lambda _: work(), None)
    traced = frozen(traced) if freeze else traced
    if traced.jaxpr.effects or varying_axes(traced):  # these need the whole batch, or its types
        return traced(None)
    shared = tuple(any(leaf is d for d in directions) for leaf in traced.closed_over)
    results = _call.bind(*traced.closed_over, jaxpr=traced.jaxpr, most=most, shared=shared)
    return traced.structure.unflatten(results)


def _run(*leaves: Any, jaxpr: Jaxpr, **_: Any) -> list:
    return jax.core.eval_jaxpr(jaxpr, [], *leaves)


def _varying(jaxpr: Jaxpr, leaves: Sequence) -> Callable[[dict], list]:
    """The call, as a function of some of its inputs by their places."""
    return lambda own: _run(*(own.get(i, leaf) for i, leaf in enumerate(leaves)), jaxpr=jaxpr)


def _directions(leaves: Sequence, shared: tuple[bool, ...]) -> list:
    return [leaf for leaf, is_shared in zip(leaves, shared, strict=True) if is_shared]


def _batch(leaves: list, axes: list, *, jaxpr: Jaxpr, most: int, shared: tuple) -> tuple:
    batched = {i: jnp.moveaxis(leaves[i], a, 0) for i, a in enumerate(axes) if a is not None}
    if not batched:
        return _call.bind(*leaves, jaxpr=jaxpr, most=most, shared=shared), [None] * len(
            jaxpr.outvars
        )
    size, many = next(iter(batched.values())).shape[0], jax.vmap(_varying(jaxpr, leaves))
    if jax.export.is_symbolic_dim(size):
        return many(batched), [0] * len(jaxpr.outvars)
    spread = [sharding for a in batched.values() if (sharding := jax.typeof(a).sharding).spec[0]]
    if spread:  # JAX cannot batch a gather or a branch along an Explicit axis
        whole = dict(zip(batched, typed_alike(*batched.values()), strict=True))
        leaves = [whole.get(i, leaf) for i, leaf in enumerate(leaves)]
        axes = [0 if i in whole else None for i in range(len(leaves))]
        results, axes = _batch(leaves, axes, jaxpr=jaxpr, most=most, shared=shared)
        return jax.reshard(results, spread[0].update(spec=PartitionSpec(spread[0].spec[0]))), axes
    stays_whole = all(shared[i] for i in batched)
    groups = 1 if stays_whole else max(-(-size // most), 1)
    each = -(-size // groups)

    def group(own: dict) -> list:
        directions = _directions([own.get(i, leaf) for i, leaf in enumerate(leaves)], shared)
        return in_groups(lambda: many(own), max(most // max(each, 1), 1), directions)

    if groups == 1:
        return group(batched), [0] * len(jaxpr.outvars)
    rows = np.minimum(np.arange(groups * each, dtype=np.int32), size - 1).reshape(-1, each)
    results = lax.map(lambda row: group({i: a[row] for i, a in batched.items()}), rows)
    return [lax.collapse(a, 0, 2)[:size] for a in results], [0] * len(results)


def _push(leaves: list, tangents: list, *, jaxpr: Jaxpr, most: int, shared: tuple) -> tuple:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    slopes = lambda: jax.jvp(_varying(jaxpr, leaves), [{i: leaves[i] for i in moving}], [moving])[1]
    results = _call.bind(*leaves, jaxpr=jaxpr, most=most, shared=shared)
    return results, in_groups(slopes, most, [*_directions(leaves, shared), *moving.values()])


def _pull(cotangents: list, *leaves: Any, jaxpr: Jaxpr, most: int, shared: tuple) -> list:
    unknown = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    used = {i: c for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    linear = lambda own: {i: r for i, r in enumerate(_varying(jaxpr, leaves)(own)) if i in used}
    pull = lambda: jax.linear_transpose(linear, unknown)(used)[0]
    pulled = in_groups(pull, most, [*_directions(leaves, shared), *used.values()])
    return [pulled.get(i) for i in range(len(leaves))]


def _prune(used: list[bool], equation: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Drop what no used output needs, before it is lowered."""
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
    shared = tuple(compress(equation.params["shared"], needed))
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, used)),
        params=equation.params | {"jaxpr": jaxpr, "shared": shared},
    )


_call = Primitive("in_groups")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, jaxpr, **__: [v.aval for v in jaxpr.outvars])
mlir.register_lowering(_call, mlir.lower_fun(_run))
batching.fancy_primitive_batchers[_call] = lambda _, *inputs, **params: _batch(*inputs, **params)
ad.primitive_jvps[_call] = _push
ad.primitive_transposes[_call] = _pull
partial_eval.dce_rules[_call] = _prune
