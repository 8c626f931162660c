"""A primitive that keeps control of some work while JAX transforms it.

Above all, `vmap` must not multiply a chunk by the size of its batch, so a large batch is run in
groups. Also custom derivatives are traced in full precision, and reverse mode's long sums keep
their digits. And a CPU's LAPACK gets one matrix at a time: JAX shares a batch among the threads of
the pool that the call itself runs in, so two such calls can wait for each other forever.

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
from jaxtyping import Array, PyTree

from .arrays import batched_results, eager, replaced, typed_alike
from .numerics import floor_power_of_two, frozen, full_precision
from .sums import blocked
from .traces.analyses import outputs_reached
from .traces.jaxprs import Replacement, apply, equations, inner, rewritten, uses
from .traces.traced import trace, trace_linearised

# The axes of each LAPACK routine's first operand, after those of a batch.
_LAPACK_RANKS = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
        "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
    ),
    2,
)  # fmt: skip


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
        recompute: For a derivative, whose operands begin with the first call's and then its
            residuals: how many of each there are, and a function from the one to the other.
    """

    jaxpr: Jaxpr
    room: Room
    shared: tuple[bool, ...]
    gives_residuals: bool = False
    recompute: tuple[int, int, Callable] | None = None

    def run(self, leaves: Sequence) -> list:
        return jax.core.eval_jaxpr(self.jaxpr, [], *leaves)

    def run_recomputing(self, leaves: Sequence) -> list:
        """Run the call and find its residuals anew, so that those among the operands can go."""
        if self.recompute is not None:
            inputs, residuals, find = self.recompute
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
        return jax.vmap(call.run_recomputing, [axes])(leaves), [0] * count
    spread = [sharding for a in batched.values() if (sharding := jax.typeof(a).sharding).spec[0]]
    if spread:  # JAX cannot batch a gather or a NumPy constant along an Explicit axis
        whole = dict(zip(batched, typed_alike(*batched.values()), strict=True))
        results = _group_by_group(call, replaced(leaves, whole), axes, size)
        sharding = spread[0].update(spec=PartitionSpec(spread[0].spec[0]))
        return jax.reshard(results, sharding), [0] * count
    if size <= call.room.whole or all(call.shared[i] for i in batched):
        return _all_at_once(call, leaves, axes, size)
    return _group_by_group(call, leaves, axes, size), [0] * count


def _all_at_once(call: _Call, leaves: list, axes: list, size: int) -> tuple[list, list]:
    out_axes: list = [0] * len(call.jaxpr.outvars)
    if call.gives_residuals:  # such as a network's weights, which no member needs a copy of
        out_axes = [0 if varies else None for varies in batched_results(call.run, axes, leaves)]
    recompute = call.recompute
    if recompute is not None and 0 in axes[: recompute[0]]:
        inputs, residuals, find = recompute
        find = jax.vmap(find, [axes[:inputs]], axes[inputs : inputs + residuals])
        recompute = inputs, residuals, find
    many, room = jax.vmap(call.run, [axes], out_axes), call.room.within(size)
    return _bind(many, leaves, call._replace(room=room, recompute=recompute)), out_axes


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

    def split(rows: Any) -> Any:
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
        like = call._replace(room=Room(left, left), recompute=None)
        return _bind(jax.vmap(call.run_recomputing, [axes]), members, like)

    rows = {i: split(leaf) for i, leaf in batched.items()}
    return list(map(joined, lax.map(jax.checkpoint(group, prevent_cse=False), rows)))


def _alone(call: _Call, leaves: list) -> list:
    if call.recompute is None:
        return _primitive.bind(*leaves, **call._asdict())
    return _bind(call.run_recomputing, leaves, call._replace(recompute=None))


def _jvp(call: _Call, leaves: Sequence, tangents: Sequence) -> tuple[list, list]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def linearise(leaves: list) -> tuple:
        at = lambda own: call.run_recomputing(replaced(leaves, own))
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
    recompute = skipped, kept, lambda inputs: first.run(inputs)[count:]
    like = _Call(linear.jaxpr, call.room, shared, call.gives_residuals, recompute)
    results, dots = outputs[:count], _bind(derivative, operands, like)
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, replaced(zeros, dict(zip(reached, dots, strict=True)))


def _transpose(call: _Call, cotangents: Sequence, leaves: Sequence) -> list:
    unknown = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    known = [i for i in range(len(leaves)) if i not in unknown]
    used = {i: c for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not used:
        return [None] * len(leaves)
    run = call._replace(jaxpr=_transposable(call.jaxpr)).run

    def transposed(operands: list) -> list:
        fixed = replaced(leaves, dict(zip(known, operands, strict=False)))
        linear = lambda own: [r for i, r in enumerate(run(replaced(fixed, own))) if i in used]
        return list(jax.linear_transpose(linear, unknown)(operands[len(known) :])[0].values())

    operands = [*(leaves[i] for i in known), *used.values()]
    shared = (*(call.shared[i] for i in known), *[True] * len(used))
    results = _bind(transposed, operands, call._replace(shared=shared), blocked)
    return replaced([None] * len(leaves), dict(zip(unknown, results, strict=True)))


def _transposable(linear: Jaxpr) -> Jaxpr:
    """`vmap` gives a branch `select(taken, x, stop_gradient(x))`, even where `x` is a tangent.

    Those get a transpose. Any other `stop_gradient` of a tangent raises, as it does in JAX.
    """
    selected = set()
    for equation in reversed(list(equations(linear))):
        if equation.primitive.name == "select_n":
            selected.add(id(equation.invars[1]))
        elif len(equation.invars) == 1 and any(id(v) in selected for v in equation.outvars):
            selected.add(id(equation.invars[0]))  # an outer `vmap` may broadcast it on the way
    is_guard = lambda e: e.primitive.name == "stop_gradient" and id(e.outvars[0]) in selected
    return rewritten(linear, lambda equation: _stopped if is_guard(equation) else None)


def _transpose_stopped(cotangent: Any, _: Any) -> list:
    """On a tangent it is the identity. A branch that is not taken passes back zero times its
    residuals, which may be NaN."""
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [jnp.where(jnp.isnan(cotangent), 0, cotangent)]


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop what no used result needs, before it is lowered."""
    equation: JaxprEqn = others[-1]  # JAX 0.12 passes one more argument before it
    call = _Call(**equation.params)
    if not any(used):
        return [False] * len(equation.invars), None
    placed = np.arange(len(equation.invars)) < (sum(call.recompute[:2]) if call.recompute else 0)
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
    return jax.core.eval_jaxpr(rewritten(jaxpr, _one_matrix_at_a_time), [], *leaves)


def calls_lapack(equation: JaxprEqn) -> bool:
    bodies = inner(equation)
    return equation.primitive.name in _LAPACK_RANKS or any(uses(b, *_LAPACK_RANKS) for b in bodies)


def _one_matrix_at_a_time(equation: JaxprEqn) -> Callable | None:
    """A rule for `rewritten`, which turns a batch into a loop."""
    rank = _LAPACK_RANKS.get(equation.primitive.name)
    if rank is None or not (batch := equation.invars[0].aval.shape[:-rank]):  # type: ignore[attr-defined]
        return None

    def looped(*operands: Array) -> list[Array]:
        rows = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
        results = lax.map(lambda own: apply(equation, *own), rows)
        results = [a.reshape(*batch, *a.shape[1:]) for a in jax.tree.leaves(results)]
        if equation.primitive.name == "lu":  # its permutation is not LAPACK's work, and vectorises
            results[2] = lax.linalg.lu_pivots_to_permutation(results[1], results[2].shape[-1])
        return results

    return looped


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
ad.primitive_transposes[_stopped] = _transpose_stopped
