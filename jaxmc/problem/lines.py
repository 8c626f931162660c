"""A cut as the engine needs it for the edge's derivative: as functions on the unit cube."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._core.numerics import frozen, open_unit, real_dtype
from .._core.refusal import refuse_zero_derivative
from .._core.threefry import Words, substream, uniforms
from .._core.traces.analyses import inputs_read
from .._core.traces.traced import Traced, as_constant, trace
from ..distributions import AbstractDistribution, Cauchy, External, Mixture, Product
from ..distributions.base import over_points, uniform_dim
from ..engine.crossings import Edge, Start
from ..engine.schedule import Schedule
from ..engine.surface import line_sizes
from ..engine.weights import Weighted
from .problem import Problem
from .score import with_score

_POINTS_FOR_SCALE = 64
_NO_LINES = (
    "The edge of a `cut` is differentiated along lines, but these points lie on none: they are "
    "discrete, or come from a map with no derivative. Give a `proposal` with a continuous map. For "
    'an `External` distribution with no inverse CDF, `gradient="score"` may be enough.'
)

Numbers = tuple[Float[Array, "dim n"], UInt32[Array, "2 n"]]  # and the words of their keys


def edge_of(problem: Problem, seed: Words, schedule: Schedule, axes: tuple) -> Edge | None:
    """`axes` are those of a user's `shard_map` along which the points vary."""
    if problem.limit is None:
        return None
    source, rows = frozen(problem.source), problem.dim
    start: Callable = functools.partial(_start_in_cell, source)
    density = None
    if not source.traits.mapped and problem.gradient == "score" and _has_density(source):
        # Its numbers only seed a sampler. So lines go through its points in another's cube.
        other = _spanning(source, substream(seed, 3), rows)
        problem = problem._replace(proposal=other, relative=False, covered=False)
        start = functools.partial(_start_on_point, source, other)
        density = lambda x: jnp.exp(
            over_points(source.log_density)(x) - over_points(other.log_density)(x)
        )

    grid, share, width = line_sizes(schedule, problem.dim)
    blank = lambda rows, n, dtype: jax.ShapeDtypeStruct((rows, n), dtype)
    numbers = blank(problem.dim, 2 * width, real_dtype()), blank(2, 2 * width, np.uint32)
    wanted = jax.ShapeDtypeStruct((2 * width,), bool)
    return Edge(
        frozen(trace(start, blank(rows, width, real_dtype()), axes)[0]),
        frozen(trace(functools.partial(_limits, problem, density), numbers, axes)[0]),
        _moving_limits_alone(
            trace(functools.partial(_at_edge, problem), (*numbers, wanted), axes)[0]
        ),
        seed,
        rows,
        grid,
        share,
        width,
    )


def _start_in_cell(source: AbstractDistribution, u: Float[Array, "dim n"]) -> Start:
    low, width = source.continuous_cell(u)
    return Start(open_unit((u - low) / width), low, width)


def _start_on_point(
    source: AbstractDistribution, other: Cauchy, u: Float[Array, "rows n"]
) -> Start:
    v = over_points(other.unmap_point)(source.map_chunk(u)).reshape(-1, u.shape[1])
    return Start(v, jnp.zeros_like(v), jnp.ones_like(v))


def _has_density(distribution: AbstractDistribution) -> bool:
    """Whether it fills a volume of the space that its points are in."""
    if isinstance(distribution, Product | Mixture):
        is_product = isinstance(distribution, Product)
        return all(map(_has_density, distribution.parts if is_product else distribution.components))  # type: ignore[union-attr]
    if isinstance(distribution, External):
        return distribution.has_density
    size = math.prod(distribution.shape)
    return distribution.traits.continuous and size == uniform_dim(distribution)


def _spanning(source: AbstractDistribution, seed: Words, rows: int) -> Cauchy:
    """With the quartiles of the source's points."""
    x = source.map_chunk(uniforms(seed, rows, jnp.arange(_POINTS_FOR_SCALE, dtype=jnp.uint32)))
    low, high = (jnp.sort(x)[..., _POINTS_FOR_SCALE * i // 4] for i in (1, 3))
    return frozen(Cauchy((low + high) / 2, (high - low) / 2))


def _in_domain(problem: Problem, x: Array) -> Array:
    """A black box is spared the points outside."""
    if not problem.limit.output.opaque:  # type: ignore[union-attr]
        return x
    return problem.for_black_box(x, None if problem.covered else problem.log_measure(frozen(x)))


def _limits(problem: Problem, density: Callable | None, numbers: Numbers) -> tuple:
    (u, words), source = numbers, frozen(problem.source)
    x = source.map_chunk(u)
    x = refuse_zero_derivative(x if source.traits.mapped else frozen(x), [u], _NO_LINES)
    return problem.limit(_in_domain(problem, x), words), density and frozen(density(x))  # type: ignore[misc]


def _at_edge(problem: Problem, inputs: tuple[Array, Array, Array]) -> tuple[Array, Weighted]:
    u, words, wanted = inputs
    drawn = with_score(problem, problem.draw(u))._replace(key_words=words)
    x = _in_domain(problem, problem.measured(drawn.x, moving=True)[0])
    drawn = drawn._replace(wanted=wanted if problem.opaque else None)
    weighted = as_constant(problem._replace(limit=None).weigh, drawn)
    return problem.limit.guarded(x, words), weighted  # type: ignore[union-attr]


def _moving_limits_alone(at_edge: Traced) -> Traced:
    """Freeze what the limit-state function does not read, so that no lines are drawn for it."""
    wanted = [True] + [False] * (len(at_edge.jaxpr.outvars) - 1)
    pairs = zip(at_edge.closed_over, inputs_read(at_edge.jaxpr, wanted), strict=False)
    return at_edge.closing_over([leaf if is_read else frozen(leaf) for leaf, is_read in pairs])
