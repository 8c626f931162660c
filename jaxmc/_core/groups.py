"""Keeping control of some work while JAX transforms it.

Above all, `vmap` must not multiply a chunk by the size of its batch. Also custom derivatives are
traced in full precision, reverse mode's long sums keep their digits, and a CPU's LAPACK gets no
batch.

This takes a primitive, since `custom_vmap` has no reverse mode. It stands for a call of its
`jaxpr`, and each of its derivatives is another such call, which reads the first one's residuals.
If a batch then turns out to be too large, each group finds them anew, and `jit` drops the first.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from .arrays import batched_results, eager, replaced, typed_alike
from .lapack import one_by_one
from .long_sums import blocked
from .numerics import floor_power_of_two, frozen, full_precision
from .traces.analyses import outputs_reached
from .traces.jaxprs import Replacement, rewritten
from .traces.traced import trace, trace_linearised


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Room:
    """A batch of up to `whole` members is run at once, and a larger one in groups of `group`."""

    whole: float
    group: int

    def within(self, size: int) -> "Room":
        """What is left for an outer batch."""
        return Room(max(self.whole / max(size, 1), 1), max(self.group // max(size, 1), 1))


ANY_BATCH = Room(math.inf, 1)


class _Call(NamedTuple):
    """The primitive's parameters.

    Attributes:
        shared: For each operand, whether a batch of it alone shares its points, as in a Jacobian.
        gives_residuals: Whether some results are a derivative's residuals.
        reread: For a derivative, whose operands begin with the first call's and then its residuals:
            how many of each there are, and a function from the one to the other.
    """

    jaxpr: Jaxpr
    room: Room
    shared: tuple[bool, ...]
    gives_residuals: bool = False
    reread: tuple[int, int, Callable] | None = None

    def run(self, leaves: Sequence) -> list:
        return jax.core.eval_jaxpr(self.jaxpr, [], *leaves)

    def afresh(self, leaves: Sequence) -> list:
        """Run the call and find its residuals anew, so that those among the operands can go."""
        if self.reread is not None:
            inputs, residuals, find = self.reread
            leaves = [*leaves[:inputs], *find(leaves[:inputs]), *leaves[inputs + residuals :]]
        return self.run(leaves)


def in_groups(work: Callable[[], PyTree], room: Room, freeze: bool = False) -> PyTree:
    """Do the `work` with as much of a batch at once as there is `room` for.

    With `freeze`, there is no derivative.
    """
    if eager():
        return work()
    traced, _ = trace(lambda _: work(), None)
    traced = frozen(traced) if freeze else traced
    if traced.jaxpr.effects:  # they need the whole batch
        return traced(None)
    call = _Call(traced.jaxpr, room, (False,) * len(traced.closed_over))
    return traced.structure.unflatten(_primitive.bind(*traced.closed_over, **call._asdict()))


def _bind(
    function: Callable, leaves: Sequence, like: _Call, rule: Replacement | None = None
) -> list:
    """Call `function(leaves)` through the primitive, whose last operands are its constants."""
    with full_precision():  # the rules of custom derivatives are traced only now
        traced, _ = trace(function, list(leaves))
    jaxpr, count = rewritten(traced.jaxpr, rule) if rule else traced.jaxpr, len(traced.closed_over)
    jaxpr = jaxpr.replace(invars=[*jaxpr.invars[count:], *jaxpr.invars[:count]])
    call = like._replace(jaxpr=jaxpr, shared=like.shared + (False,) * count)
    return _primitive.bind(*leaves, *traced.closed_over, **call._asdict())


def _batch(call: _Call, leaves: Sequence, axes: Sequence) -> tuple[list, list]:
    count = len(call.jaxpr.outvars)
    batched = {i: jnp.moveaxis(leaves[i], a, 0) for i, a in enumerate(axes) if a is not None}
    if not batched:
        return _primitive.bind(*leaves, **call._asdict()), [None] * count
    leaves, axes = replaced(leaves, batched), [None if a is None else 0 for a in axes]
    size = next(iter(batched.values())).shape[0]
    if jax.export.is_symbolic_dim(size):
        return jax.vmap(call.afresh, [axes])(leaves), [0] * count
    spread = [sharding for a in batched.values() if (sharding := jax.typeof(a).sharding).spec[0]]
    if spread:  # JAX cannot batch a gather or a NumPy constant along an Explicit axis
        whole = dict(zip(batched, typed_alike(*batched.values()), strict=True))
        results = _group_by_group(call, replaced(leaves, whole), axes, size)
        split = spread[0].update(spec=PartitionSpec(spread[0].spec[0]))
        return jax.reshard(results, split), [0] * count
    if size <= call.room.whole or all(call.shared[i] for i in batched):
        return _all_at_once(call, leaves, axes, size)
    return _group_by_group(call, leaves, axes, size), [0] * count


def _all_at_once(call: _Call, leaves: list, axes: list, size: int) -> tuple[list, list]:
    out_axes: list = [0] * len(call.jaxpr.outvars)
    if call.gives_residuals:  # such as a network's weights, which no member needs a copy of
        out_axes = [0 if varies else None for varies in batched_results(call.run, axes, leaves)]
    reread = call.reread
    if reread is not None and 0 in axes[: reread[0]]:
        inputs, residuals, find = reread
        find = jax.vmap(find, [axes[:inputs]], axes[inputs : inputs + residuals])
        reread = inputs, residuals, find
    many, room = jax.vmap(call.run, [axes], out_axes), call.room.within(size)
    return _bind(many, leaves, call._replace(room=room, reread=reread)), out_axes


def _group_by_group(call: _Call, leaves: list, axes: list, size: int) -> list:
    """Each group takes as many members from each device's part of the batch, if it is sharded."""
    batched = {i: leaves[i] for i, axis in enumerate(axes) if axis is not None}
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    likely = min(jax.device_count(), floor_power_of_two(call.room.group))
    parts = math.gcd(size, max([likely, *(mesh.size for mesh in meshes if mesh.auto_axes)]))
    if parts == call.room.group == 1:
        member = lambda own: _alone(call, replaced(leaves, own))
        return lax.map(jax.checkpoint(member, prevent_cse=False), batched)
    length = size // parts
    groups = -(-length // max(call.room.group // parts, 1))
    each = -(-length // groups)

    def dealt(rows: Any) -> Any:
        rows = rows.reshape(parts, length, *rows.shape[1:])
        if groups * each > length:
            rows = jnp.concatenate([rows, rows[:, : groups * each - length]], axis=1)
        return rows.reshape(parts, groups, each, *rows.shape[2:]).swapaxes(0, 1)

    def joined(rows: Any) -> Any:
        rows = rows.reshape(groups, parts, each, *rows.shape[2:]).swapaxes(0, 1)
        return lax.collapse(lax.collapse(rows, 1, 3)[:, :length], 0, 2)

    def group(own: dict) -> list:
        members = replaced(leaves, {i: lax.collapse(rows, 0, 2) for i, rows in own.items()})
        left = call.room.within(parts * each).group
        like = call._replace(room=Room(left, left), reread=None)
        return _bind(jax.vmap(call.afresh, [axes]), members, like)

    rows = {i: dealt(leaf) for i, leaf in batched.items()}
    return list(map(joined, lax.map(jax.checkpoint(group, prevent_cse=False), rows)))


def _alone(call: _Call, leaves: list) -> list:
    if call.reread is None:
        return _primitive.bind(*leaves, **call._asdict())
    return _bind(call.afresh, leaves, call._replace(reread=None))


def _jvp(call: _Call, leaves: Sequence, tangents: Sequence) -> tuple[list, list]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def linearise(leaves: list) -> tuple:
        at = lambda own: call.afresh(replaced(leaves, own))
        return *jax.linearize(at, start := {i: leaves[i] for i in moving}), start

    with full_precision():
        forward, linear = trace_linearised(linearise, list(leaves))
    inputs, kept = [*forward.closed_over, *leaves], len(linear.jaxpr.invars) - len(moving)
    shared = (False,) * len(forward.closed_over) + call.shared
    first = _Call(forward.jaxpr, call.room, shared, gives_residuals=True)
    outputs = _primitive.bind(*inputs, **first._asdict())
    count, skipped = len(outputs) - kept, len(inputs)
    reached = list(compress(range(count), outputs_reached(linear.jaxpr, kept)))

    def derivative(operands: list) -> list:
        dots = jax.core.eval_jaxpr(linear.jaxpr, [], *operands[skipped:])
        return [dots[place] for place in reached]

    operands = [*inputs, *outputs[count:], *moving.values()]
    shared += (True,) * (kept + len(moving))
    reread = skipped, kept, lambda inputs: first.run(inputs)[count:]
    like = _Call(linear.jaxpr, call.room, shared, call.gives_residuals, reread)
    results, dots = outputs[:count], _bind(derivative, operands, like)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, replaced(zeros, dict(zip(reached, dots, strict=True)))


def _transpose(call: _Call, cotangents: Sequence, leaves: Sequence) -> list:
    unknown = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    known = [i for i in range(len(leaves)) if i not in unknown]
    used = {i: c for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not used:
        return [None] * len(leaves)
    run = call._replace(jaxpr=rewritten(call.jaxpr, _transposable)).run

    def transposed(operands: list) -> list:
        fixed = replaced(leaves, dict(zip(known, operands, strict=False)))
        linear = lambda own: [r for i, r in enumerate(run(replaced(fixed, own))) if i in used]
        return list(jax.linear_transpose(linear, unknown)(operands[len(known) :])[0].values())

    operands = [*(leaves[i] for i in known), *used.values()]
    shared = (*(call.shared[i] for i in known), *[True] * len(used))
    results = _bind(transposed, operands, call._replace(shared=shared), blocked)
    return replaced([None] * len(leaves), dict(zip(unknown, results, strict=True)))


def _transposable(equation: JaxprEqn) -> Primitive | None:
    """`vmap` gives the branches that are not taken a `stop_gradient`, even in a linear program."""
    return _stopped if equation.primitive.name == "stop_gradient" else None


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop what no used result needs, before it is lowered."""
    equation: JaxprEqn = others[-1]  # JAX 0.12 passes one more argument before it
    call = _Call(**equation.params)
    if not any(used):
        return [False] * len(equation.invars), None
    placed = np.arange(len(equation.invars)) < (sum(call.reread[:2]) if call.reread else 0)
    jaxpr, needed = partial_eval.dce_jaxpr(call.jaxpr, used, placed.tolist())
    call = call._replace(jaxpr=jaxpr, shared=tuple(compress(call.shared, needed)))
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, used)),
        params=call._asdict(),
    )


def _run(*leaves: Any, **call: Any) -> list:
    return _Call(**call).run(leaves)


def _run_on_cpu(*leaves: Any, jaxpr: Jaxpr, **_: Any) -> list:
    return jax.core.eval_jaxpr(rewritten(jaxpr, one_by_one), [], *leaves)


_primitive = Primitive("in_groups")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, jaxpr, **__: [v.aval for v in jaxpr.outvars])
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
mlir.register_lowering(_primitive, mlir.lower_fun(_run_on_cpu), platform="cpu")
batching.fancy_primitive_batchers[_primitive] = lambda _, *a, **call: _batch(_Call(**call), *a)
ad.primitive_jvps[_primitive] = lambda *a, **call: _jvp(_Call(**call), *a)
ad.primitive_transposes[_primitive] = lambda c, *a, **call: _transpose(_Call(**call), c, a)
partial_eval.dce_rules[_primitive] = _prune

_stopped = Primitive("stop_gradient")  # JAX's own has no transpose
_stopped.def_impl(lambda x: x)
_stopped.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stopped, lambda _, x: [x])
batching.defvectorized(_stopped)
ad.defjvp(_stopped, None)
ad.primitive_transposes[_stopped] = lambda *_: [None]
