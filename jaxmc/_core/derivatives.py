"""Two kinds of derivative that JAX lacks: one that survives NaN in an unused branch, and one that
is the first of several to work.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from .arrays import cond, replaced
from .numerics import frozen, full_precision
from .traces.jaxprs import rewritten, uses
from .traces.traced import Traced, trace

NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)  # what JAX raises if it has none


def slopes_of(function: Callable[[], PyTree]) -> PyTree:
    """Zeros with the first derivative of `function()`, in all that it closes over.

    What the result does not need is not differentiated. And JAX multiplies the zero that an unused
    branch gets by that branch's residuals, which may be NaN, so here those are made finite.
    """
    traced, _ = trace(lambda _: function(), None)
    everything = [True] * len(traced.jaxpr.outvars)
    jaxpr, is_needed = partial_eval.dce_jaxpr(traced.jaxpr, everything)
    needed = [leaf for leaf, is_kept in zip(traced.closed_over, is_needed, strict=True) if is_kept]
    return _slopes(Traced(needed, jaxpr, traced.structure))


@eqx.filter_custom_jvp
def _slopes(function: Traced) -> PyTree:
    zeros = [ad.instantiate_zeros(ad.Zero(variable.aval)) for variable in function.jaxpr.outvars]
    return function.structure.unflatten(zeros)


@_slopes.def_jvp
def _slopes_jvp(primals: tuple[Traced], tangents: tuple[Traced]) -> tuple[PyTree, PyTree]:
    function = frozen(primals[0])
    moving = {i: dot for i, dot in enumerate(tangents[0].closed_over) if dot is not None}
    start = {i: function.closed_over[i] for i in moving}
    at = lambda own: function.closing_over(replaced(function.closed_over, own))(None)
    linear, _ = trace(jax.linearize(at, start)[1], start)
    linear = dataclasses.replace(linear, jaxpr=rewritten(linear.jaxpr, _never_by_zero))
    return _slopes(*primals), linear.closing_over(list(map(_finite, linear.closed_over)))(moving)


def _finite(residual: Any) -> Any:
    """The stand-in is so large that it shows, if it is not multiplied by zero after all."""
    if not eqx.is_inexact_array(residual):
        return residual
    large = jnp.asarray(jnp.finfo(residual.dtype).max ** 0.5, residual.dtype)
    return jnp.where(jnp.isfinite(residual), residual, large)


def _never_by_zero(equation: JaxprEqn) -> Callable | None:
    """A rule for `rewritten`."""
    dtype = equation.outvars[0].aval.dtype if equation.primitive.name == "div" else bool  # type: ignore[attr-defined]
    if not jnp.issubdtype(dtype, jnp.floating):
        return None
    small = np.asarray(jnp.finfo(dtype).tiny ** 0.5, dtype)
    return lambda a, b: jax.lax.div(a, jnp.where(b == 0, small, b))


class _Choice(NamedTuple):
    """The primitive's parameters. Its functions take a list of arrays, and give another.

    Attributes:
        higher: Given the places of the inputs that a derivative moves, the functions for that.
        count: Of results. So many first operands only show their types.
        origins: The place among the inputs of each other operand, if it is one of them.
    """

    candidates: tuple[Callable, ...]
    higher: Callable[[set], Sequence[Callable]]
    count: int
    origins: tuple[int | None, ...]

    def map(self, transform: Callable, **changes: Any) -> "_Choice":
        higher = lambda moved: list(map(transform, self.higher(moved)))
        return self._replace(
            candidates=tuple(map(transform, self.candidates)), higher=higher, **changes
        )


def first_finite(
    candidates: Sequence[Callable], higher: Sequence[Callable], inputs: PyTree, like: PyTree
) -> PyTree:
    """The first of the `candidates` that JAX can compute and that is finite, or zeros if there are
    none. Its derivative is that of the first such among the `higher` ones.

    Each takes the `inputs`, and a tree of the same form that says which of them that derivative
    moves. This is for the rule of a custom derivative, so the inputs may hold tangents, in which
    every function is linear. Reverse mode then chooses among their transposes. A function is traced
    only for the order of derivative that needs it, and run only if those before it failed.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    (leaves, structure), (likes, result) = jax.tree.flatten(arrays), jax.tree.flatten(like)
    places = tuple(range(len(leaves)))

    def of_leaves(functions: Sequence[Callable], moved: set) -> list[Callable]:
        moves = jax.tree.unflatten(structure, [place in moved for place in places])
        whole = lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        return [lambda leaves, f=f: jax.tree.leaves(f(whole(leaves), moves)) for f in functions]

    first = tuple(of_leaves(candidates, set()))
    choice = _Choice(first, functools.partial(of_leaves, higher), len(likes), places)
    return jax.tree.unflatten(result, _bind(choice, frozen(likes), leaves))


def _bind(choice: _Choice, likes: Sequence, leaves: Sequence) -> list:
    """Each candidate but the last is traced now, to drop it if that fails."""
    kept: list[Callable] = []
    for candidate in choice.candidates[:-1]:
        with contextlib.suppress(*NO_DERIVATIVE), full_precision():
            traced, _ = trace(candidate, list(leaves))
            if not uses(traced.jaxpr, "refused_derivative"):
                kept.append(functools.partial(Traced.__call__, traced))
    choice = choice._replace(candidates=(*kept, *choice.candidates[-1:]))
    return _primitive.bind(*likes, *leaves, choice=choice)


def _run(*operands: Array, choice: _Choice) -> list:
    likes, leaves = operands[: choice.count], list(operands[choice.count :])

    def or_else(results: list, other: Callable) -> list:
        is_finite = jnp.stack([jnp.isfinite(result).all() for result in results]).all()
        return cond(is_finite, lambda: results, lambda: other(leaves))

    if not choice.candidates:
        return list(map(jnp.zeros_like, likes))
    with full_precision():
        return functools.reduce(or_else, choice.candidates[1:], choice.candidates[0](leaves))


def _jvp(operands: Sequence, tangents: Sequence, *, choice: _Choice) -> tuple[list, list]:
    likes, leaves = operands[: choice.count], operands[choice.count :]
    dots = {i: t for i, t in enumerate(tangents[choice.count :]) if not isinstance(t, ad.Zero)}
    places, size = list(dots), len(leaves)

    def differentiated(function: Callable) -> Callable:
        def derivative(both: list) -> list:
            at = lambda *own: function(replaced(both[:size], dict(zip(places, own, strict=True))))
            return jax.jvp(at, [both[i] for i in places], both[size:])[1]

        return derivative

    functions = tuple(choice.higher({choice.origins[place] for place in places}))
    origins, both = choice.origins + (None,) * len(dots), [*leaves, *dots.values()]
    deeper = choice._replace(candidates=functions).map(differentiated, origins=origins)
    with full_precision():
        moved = deeper.candidates[0](both) if len(functions) == 1 else _bind(deeper, likes, both)
    return _primitive.bind(*operands, choice=choice), moved


def _transpose(cotangents: Sequence, *operands: Any, choice: _Choice) -> list:
    leaves, count = operands[choice.count :], choice.count
    unknown = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    known, size = [i for i in range(len(leaves)) if i not in unknown], len(leaves)
    used = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not used:
        return [None] * len(operands)

    def transposed(function: Callable) -> Callable:
        def pull_back(given: list) -> list:
            fixed = replaced([None] * size, dict(zip(known, given, strict=False)))
            linear = lambda own: [r for i, r in enumerate(function(replaced(fixed, own))) if i in used]
            return list(jax.linear_transpose(linear, unknown)(given[len(known) :])[0].values())

        return pull_back

    likes = [ad.instantiate_zeros(ad.Zero(aval)) for aval in unknown.values()]
    given = [*(leaves[i] for i in known), *(cotangents[i] for i in used)]
    origins = (*(choice.origins[i] for i in known), *[None] * len(used))
    results = _bind(choice.map(transposed, count=len(likes), origins=origins), likes, given)
    return [None] * count + replaced([None] * size, dict(zip(unknown, results, strict=True)))


def _batch(operands: Sequence, axes: Sequence, *, choice: _Choice) -> tuple[list, list]:
    count, axes = choice.count, list(axes)
    likes = jax.vmap(lambda operands: operands[:count], [axes])(list(operands))
    size = len(likes[0])
    batched = lambda function: jax.vmap(function, [axes[count:]], axis_size=size)
    return _primitive.bind(*likes, *operands[count:], choice=choice.map(batched)), [0] * count


_primitive = Primitive("first_finite")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *operands, choice: operands[: choice.count])
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
