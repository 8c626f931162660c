"""A user's function of one point, evaluated on a chunk of points as rows of real numbers.

It is traced once, to learn what it returns and what it costs, or to say why it cannot be traced.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree, UInt32

from .._core.arrays import eager, in_jax, is_traced, to_device, to_host
from .._core.checks import require_callbacks, warn
from .._core.compile import kernel, memoised, with_functions_as_leaves
from .._core.groups import ANY_BATCH, calls_lapack, in_groups
from .._core.numerics import epsilon, real
from .._core.packing import Packing
from .._core.threefry import as_keys, key_words
from .._core.traces.analyses import cost_of, index_out_of_range, shares_key
from .._core.traces.decisions import POINT, Facts, read
from .._core.traces.jaxprs import (
    BLACK_BOX,
    CUSTOM_DERIVATIVES,
    apply,
    equations,
    has_mark,
    rewritten,
    uses,
)
from .._core.traces.relief import relief_of
from .._core.traces.traced import UNTRACEABLE, trace
from ..distributions import AbstractDistribution
from ..distributions.base import over_points
from ..distributions.uniform import AbstractOnDomain
from ..domains import Box
from .arguments import as_arrays, as_trace, call, jaxpr_of, snapshot
from .black_box import BlackBox, ErrorState, as_host_args, with_handles

_EXPONENTIALS = "exp", "exp2", "expm1", "pow", "logistic", "erfc", "cosh", "sinh"
_SHARED_KEY = (
    "`{name}` makes an estimate with the same key at every point. Its error is then common to all "
    "points, and missing from the outer error bar. Pass `pass_key=True`, take `(x, key, *args)`, "
    "and give the inner estimate that key."
)


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one point, but got {function!r}.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Output:
    """What a function returns.

    Attributes:
        booleans: For each leaf, whether it holds booleans.
        epsilon: Its precision, which may be less than JAX's.
        footprint: How many numbers it computes for each point.
        work: The same, with every turn of a loop counted.
        steps: Whether it has an edge, at which it may jump.
        kinks: Whether it has one at which only its slope jumps.
        varies: Whether it changes continuously anywhere between those.
        floors: For each run of rows, whether it may rest on a floor, whether its exponential may,
            and its length.
        rises: Whether it may rise as steeply as a step, with no edge.
        exponentials: Whether it takes any, which magnify rounding.
        opaque: Whether it calls a black box, which must see only the points that count.
        straight: Whether it has no loop and never calls out of JAX.
        has_effects: Whether it prints or checks, so that no evaluation can be dropped.
        needs_guards: Whether some of its operations are to be called through `in_groups`.
        shares_key: Whether it makes an estimate with the same key at every point.
    """

    packing: Packing
    booleans: tuple[bool, ...]
    epsilon: float
    footprint: int
    work: int
    steps: bool
    kinks: bool
    varies: bool
    floors: tuple[tuple[bool, bool, int], ...]
    rises: bool
    exponentials: bool
    opaque: bool
    straight: bool
    has_effects: bool
    needs_guards: bool
    shares_key: bool

    @property
    def is_indicator(self) -> np.ndarray:
        """Whether each row holds booleans."""
        leaves = zip(self.packing.shapes, self.packing.complex, strict=True)
        return np.repeat(self.booleans, [math.prod(shape) * (1 + c) for shape, c in leaves])

    def has_floor(self, in_logs: bool) -> np.ndarray:
        """Whether each row may rest at a constant other than zero, and leave it elsewhere."""
        plain, of_exponential, lengths = zip(*self.floors, strict=True)
        return np.repeat(of_exponential if in_logs else plain, lengths)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """A function that needs no compiling."""

    value: float

    def __call__(self, *_: Any) -> float:
        return self.value


class UserFunction(NamedTuple):
    """A function of one point, evaluated on a chunk as rows of real numbers."""

    name: str
    function: Callable
    args: tuple
    output: Output
    keyed: bool  # whether a key comes between the point and `args`

    @staticmethod
    def of(
        name: str,
        function: Callable,
        args: tuple,
        source: AbstractDistribution,
        keyed: bool = False,
    ) -> "UserFunction":
        """`source` is what the points will be drawn from."""
        require_function(name, function)
        shape, is_black_box = source.shape, isinstance(function, BlackBox)
        function, args = with_functions_as_leaves((function, args))
        if (packing := source.packing) is not None and not isinstance(function, Constant):
            function = (
                function.given(packing)
                if isinstance(function, BlackBox)
                else eqx.Partial(_WithStructuredPoint(packing), function)
            )
        args = as_host_args(args) if is_black_box else as_arrays(args)
        args = (as_keys(np.zeros(2, np.uint32)), *args) if keyed else args
        if isinstance(function, BlackBox) and not (function.knows_form or is_traced(source)):
            function = function.tried_at(_ordinary_point(source), args)
        with _explained(name, function, args, shape, keyed, packing):
            if not is_black_box:
                function, args = snapshot(to_device(function), args, shape)
            function, args = with_handles((function, args), by_number=is_black_box and eager())
            output = memoised(_describe, name, function, args, shape, keyed)
        if isinstance(function, BlackBox):
            function = function.with_errstate()
        elif output.opaque:
            function = eqx.Partial(ErrorState.now(), function)
        if output.shares_key:
            warn(_SHARED_KEY.format(name=name))
        return UserFunction(name, function, args[keyed:], output, keyed)

    @property
    def size(self) -> int:
        return self.output.packing.size

    def as_it_is(self, shape: tuple[int, ...]) -> "UserFunction":
        """With every value that it closes over as a leaf, for points of this shape."""
        if isinstance(self.function, Constant):
            return self
        args = (as_keys(np.zeros(2, np.uint32)),) * self.keyed + self.args
        function, args = as_trace(self.function, args, shape, differentiable=False)
        return self._replace(function=function, args=args[self.keyed :])

    def tree_at(self, x: Float[Array, "*point"], *key: Array) -> PyTree:
        if self.output.opaque:
            require_callbacks(f"The `black_box` in `{self.name}`")
        return _result(self.name, self.function, x, *key, *self.args)

    def at(self, x: Float[Array, "*point"], *key: Array) -> Float[Array, " size"]:
        packed = lambda inputs: self.output.packing.pack(self.tree_at(*inputs))
        if self.output.needs_guards:
            traced, _ = trace(packed, (x, *key))
            rule = functools.partial(_guard, self.output.has_effects)
            packed = dataclasses.replace(traced, jaxpr=rewritten(traced.jaxpr, rule))
        return packed((x, *key))

    def __call__(
        self, x: Float[Array, "*point n"], words: UInt32[Array, "2 n"] | None = None
    ) -> Float[Array, "size n"]:
        """The `words` make each point's key. Without them, the points themselves do."""
        if isinstance(self.function, Constant):
            return (jnp if in_jax(x) else np).full((1, x.shape[-1]), self.function.value, x.dtype)
        keys = [(key_words(x) if words is None else words).T] if self.keyed else []
        if isinstance(self.function, BlackBox) and not in_jax(x):
            leaves = self.function.host.at_rows(np.moveaxis(x, -1, 0), tuple(keys), self.args)
            rows = self.output.packing.pack(leaves, x.shape[-1:]).T
            return np.ascontiguousarray(rows)  # NumPy adds pairwise only along such an axis
        return over_points(self.at)(x, *map(as_keys, keys))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _WithStructuredPoint:
    """Calls a function with a flat point in the structure that its distribution has."""

    packing: Packing

    def __call__(self, function: Callable, x: Array, *args: Any) -> PyTree:
        return function(self.packing.unpack(x), *args)


def _guard(has_effects: bool, equation: JaxprEqn) -> Callable | None:
    """A rule for `rewritten`. Only with effects is a derivative's pass not in groups anyway."""
    is_delicate = equation.primitive.name in {"cond", *CUSTOM_DERIVATIVES}
    if equation.effects or not (calls_lapack(equation) or (has_effects and is_delicate)):
        return None
    return lambda *operands: in_groups(lambda: apply(equation, *operands), ANY_BATCH)


def _ordinary_point(source: AbstractDistribution) -> np.ndarray:
    u = real(0.3 + 0.4 * (0.618 * np.arange(1, math.prod(source.uniform_shape) + 1) % 1))[:, None]
    with jax.core.eval_context():
        is_box = isinstance(source, AbstractOnDomain) and isinstance(source.domain, Box)
        x = to_host(source).map_chunk(u) if is_box else kernel(type(source).map_chunk, source, u)
        return np.asarray(x)[..., 0]


def _describe(
    name: str, function: Callable, args: tuple, shape: tuple[int, ...], keyed: bool
) -> Output:
    outputs = []

    def noting_types(*inputs: Any) -> PyTree:
        output = _result(name, function, *inputs)
        outputs.append(jax.tree.map(jax.typeof, output))
        return output

    jaxpr, output = jaxpr_of(noting_types, args, shape), outputs.pop()
    packing, dtypes = Packing.of(output), [leaf.dtype for leaf in jax.tree.leaves(output)]
    if packing.size == 0:
        raise _PlainMistake(f"`{name}` must return at least one number, but returned {output}.")
    if (bad := index_out_of_range(jaxpr)) is not None:
        raise _PlainMistake(
            f"`{name}` reads index {bad[0]} of an axis of length {bad[1]}, which JAX would "
            "silently clamp. Indices start at 0."
        )
    epsilons = [float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    booleans, precision = tuple(d == np.bool_ for d in dtypes), max([epsilon(), *epsilons])
    has_effects, cost = bool(jaxpr.effects), cost_of(jaxpr, 1 + keyed)
    sites, facts = read(jaxpr, [POINT] + [Facts()] * (len(jaxpr.invars) - 1), for_derivative=False)
    reliefs = relief_of(jaxpr)
    return Output(
        packing=packing,
        booleans=booleans,
        epsilon=precision,
        footprint=cost.footprint,
        work=cost.work,
        steps=bool(sites) or facts.unreadable,
        kinks=bool(facts.kinks),
        varies=facts.varies,
        floors=tuple((r.has_floor(False), r.has_floor(True), length) for r, length in reliefs),
        rises=any(relief.rises for relief, _ in reliefs),
        exponentials=uses(jaxpr, *_EXPONENTIALS),
        opaque=has_mark(jaxpr, BLACK_BOX),
        straight=not (has_effects or uses(jaxpr, "while", "scan", "pure_callback", "ffi_call")),
        has_effects=has_effects,
        needs_guards=any(_guard(has_effects, equation) for equation in equations(jaxpr)),
        shares_key=shares_key(jaxpr, 1 + keyed),
    )


class _PlainMistake(ValueError, IndexError):
    """A mistake that needs no further explanation."""


def _result(name: str, function: Callable, x: Array, *args: Any) -> PyTree:
    output = function(x, *args) if isinstance(function, BlackBox) else call(function, x, args)
    for leaf in jax.tree.leaves(output):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
    return jax.tree.map(jnp.asarray, output)


@contextlib.contextmanager
def _explained(
    name: str,
    function: Callable,
    args: tuple,
    shape: tuple[int, ...],
    keyed: bool,
    packing: Packing | None,
) -> Iterator:
    """Say why a function could not be traced."""
    trace = lambda shape: jaxpr_of(functools.partial(_result, name, function), args, shape)
    try:
        yield
    except _PlainMistake:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a value (`if`, `and`, `or`, `max`, `a < x < b`), which JAX "
            "cannot trace. Use `jnp.where`, `&`, `|` and `jnp.maximum`, or wrap it in "
            "`jaxmc.black_box`."
        ) from error
    except UNTRACEABLE as error:
        raise TypeError(
            f"`{name}` passes a traced value to NumPy, `math` or Python. Use `jax.numpy`, or wrap "
            "it in `jaxmc.black_box`. Floats and arrays in `args` are traced too: close over any "
            "that set a shape or a loop's length."
        ) from error
    except (IndexError, ValueError, TypeError) as error:
        batches = () if packing else ((3, *shape), (*(shape or (1,)), 3), (3, 1))
        if not any(_can_trace(trace, batch) for batch in batches):
            form = packing.outline() if packing else shape
            spelt = f"{name}(x, {'key, ' * keyed}*args)"
            error.add_note(f"jaxmc called `{spelt}` with one point `x` of shape {form}.")
            if not keyed and "'key'" in str(error):
                error.add_note("For `f(x, key, *args)`, give the estimator `pass_key=True`.")
            raise
        raise ValueError(
            f"`{name}` fails on one point of shape {shape}, and seems to be written for a batch. "
            "Write it for one point (`x[0]`, not `x[:, 0]`; no `axis=1`): jaxmc vectorises it. "
            "For a vector of one coordinate, use `Box(a, b, dim=1)`."
        ) from error


def _can_trace(trace: Callable, shape: tuple[int, ...]) -> bool:
    try:
        trace(shape)
    except (IndexError, ValueError, TypeError):
        return False
    return True
