"""Whether an integrand jumps, as measured at its edges. An error bar needs a floor if it does.

Probes start at points of the proposal. Each walks to the edge of one decision by Newton's method,
compares the function's values on the two sides, and then goes on from there to another. So they
find an edge that few points would reach, and a corner where several must be crossed to see a jump.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arrays import repeat, to_host, varying_axes, xp
from .._core.compile import kernel
from .._core.derivatives import NO_DERIVATIVE, slopes_of
from .._core.groups import ANY_BATCH, in_groups
from .._core.numerics import clip, divide, epsilon, frozen, real, real_dtype
from .._core.tables import one_hot
from .._core.threefry import Words, as_keys, key_words, mix, uniforms
from .._core.traces.decisions import POINT, Decisions, Facts, Site, read, visit
from .._core.traces.traced import Traced, trace
from ..distributions import AbstractDistribution, AbstractReweighted
from ..distributions.reweighted import Numbers
from ..integrands.function import UserFunction
from .integral import Integral

FURTHER = 64  # times the gap between two sides, at which their slopes are taken

_PROBES, _PROBES_FOR_A_SITE, _MOST_PROBES = 64, 2, 4096
_TURNS, _NEWTON_STEPS, _STRIDES = 48, 9, 3  # the last reach an edge that Newton's only creep toward
_LONGEST_STEP = 2.0  # in probit space
_GAP = {4: 2e-5, 8: 1e-11}  # on each side of an edge, for each size of float
_FURTHEST = {4: 7.0, 8: 9.0}
_ASIDE = 0.01  # from a measured edge, to either side
_CUSP = 1 / 4  # of the variation nearby. A square root's rise from zero seems to jump by less
_ROUNDING = 16  # epsilons
_LARGEST_HARMLESS = 0.01  # of a function's size, for a jump that rounding would hide


def jump_across(values: Float[Array, "4 size n"]) -> tuple[Array, Array, Array]:
    """The value before an edge, its jump there, and its variation nearby.

    `values` are those just before and after, and `FURTHER` before and after. The jump is zero if
    the slopes or rounding explain it.
    """
    near, far = values[:2], jnp.nan_to_num(values[2:], posinf=0, neginf=0)
    below, above = jnp.where(jnp.isfinite(near), near, far)  # it may be NaN within rounding
    before, after = below - far[0], far[1] - above
    variation, jump = jnp.abs(before) + jnp.abs(after), above - below
    rounding = _ROUNDING * epsilon() * jnp.maximum(jnp.abs(below), jnp.abs(above))
    is_jump = jnp.abs(jump) > 2 * variation / FURTHER + rounding
    trend = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)  # one may hold another jump
    return below, jnp.where(is_jump, jump - trend / FURTHER, 0.0), variation


def can_measure(integral: Integral) -> bool:
    """Whether it has edges, and only their measurement can say if it jumps."""
    integrand, measure, _ = integral
    stepped = [g.output for g in integral.functions if g.output.steps]
    is_known = any(o.opaque or o.has_effects or any(o.booleans) for o in stepped)
    is_known = is_known or integrand.limit is not None or measure.may_jump()
    return bool(stepped) and measure.source.traits.mapped and not is_known


def measured_jumps(integral: Integral, seed: Words, n: int) -> Bool[Array, ""]:
    """Whether a weighted value jumps by enough to matter to a run of `n` points."""
    integrand, measure, _ = integral = frozen(integral.without_surrogate())
    source = measure.source.base if isinstance(measure.source, AbstractReweighted) else measure.source
    u = uniforms(seed, measure.dim, np.arange(_PROBES, dtype=np.uint32))
    starts = to_host(measure).warp(Numbers(u)).in_probit()
    harmless = real(min(n * epsilon(), _LARGEST_HARMLESS))

    def probed(g: UserFunction) -> Array:
        in_logs = g is measure.target or (g is integrand.f and integrand.log)
        try:
            return to_host(kernel(_probe, g, in_logs, source, starts, harmless))
        except NO_DERIVATIVE:
            return np.True_

    return functools.reduce(xp.logical_or, (probed(g) for g in integral.functions if g.output.steps))


class _Walk(NamedTuple):
    """Each probe's place, and the decision that it is heading for."""

    z: Float[Array, "dim n"]
    normal: Float[Array, "dim n"]  # of the edge, as it was last seen
    site: Int[Array, " n"]
    turn: Int[Array, " n"]  # among all the decisions that are taken there
    steps: Int[Array, " n"]
    outcome: Int[Array, " n"]  # at the last step


class _Seen(NamedTuple):
    typical: Float[Array, "size 1"]  # the function's size at the starts
    changed: Bool[Array, " sites"]  # whether a probe has seen two outcomes there
    measured: Bool[Array, " sites"]
    jumps: Bool[Array, ""]
    has_value: Bool[Array, ""]  # whether the function was anything but zero at a measured edge


def _probe(
    g: UserFunction, in_logs: bool, source: AbstractDistribution, starts: Array, harmless: Array
) -> Bool[Array, ""]:
    at = lambda inputs: g.at(inputs[0], *[as_keys(inputs[1])] * g.keyed)
    blanks = jax.ShapeDtypeStruct(source.shape, real_dtype()), jax.ShapeDtypeStruct((2,), np.uint32)
    function = trace(at, blanks, varying_axes((g, source, starts)))[0]
    inputs = [Facts()] * len(function.closed_over) + [POINT, Facts()]
    sites, facts = read(function.jaxpr, inputs, for_derivative=False)
    if facts.unreadable or not sites or len(sites) * _PROBES_FOR_A_SITE > _MOST_PROBES:
        return jnp.asarray(facts.unreadable or bool(sites))
    starts = jnp.tile(starts, (1, -(-len(sites) * _PROBES_FOR_A_SITE // _PROBES)))
    words, own = key_words(starts), jnp.arange(starts.shape[1], dtype=np.int32)

    def look(z: Array, site: Array, turn: Array, counted: Array) -> PyTree:
        x = source.map_chunk(z, normal=True)
        return jax.vmap(functools.partial(_decision, function, sites), -1, -1)(
            (x, words), site, turn, counted
        )

    def step(number: Array, state: tuple[_Walk, _Seen]) -> tuple[_Walk, _Seen]:
        (z, normal, site, turn, steps, last), seen = state
        random = mix((own + number * len(own)).astype(np.uint32))
        next_site = (random % np.uint32(len(sites))).astype(np.int32)
        gap = _GAP[real_dtype().itemsize]
        offsets = real(gap * np.array([-1, 1, -1 - 2 * FURTHER, 1 + 2 * FURTHER, 0]))
        near = lambda offset: look(z + offset * normal, site, turn, next_site)
        values, (count, outcomes, margins) = lax.map(near, offsets)

        is_across = outcomes[0] != outcomes[1]
        has_changed = (outcomes[2] != outcomes[3]) | ((steps > 0) & (outcomes[4] != last))
        at_site = lambda which: (one_hot(site, len(sites)) & which[None]).any(axis=1)
        size = jnp.nan_to_num(jnp.nanmedian(jnp.abs(values[4]), 1, keepdims=True), posinf=0)
        typical = jnp.where(number == 0, size, seen.typical)
        seen = _Seen(
            typical,
            seen.changed | at_site(has_changed),
            seen.measured | at_site(is_across),
            seen.jumps | (is_across & _matters(values[:4], typical, harmless, in_logs)).any(),
            seen.has_value | (is_across & (values[:4] != 0).any(axis=(0, 1))).any(),
        )

        margin = lambda z: slopes_of(lambda: look(z, site, turn, site)[1][2])
        (gradient,) = jax.vjp(margin, z)[1](jnp.ones_like(z[0]))
        moved, normal = _toward_edge(z, normal, margins[4], gradient, steps >= _NEWTON_STEPS)
        gives_up = steps >= _NEWTON_STEPS + _STRIDES
        aside = z + normal * jnp.where(random >> 31 > 0, _ASIDE, -_ASIDE)[None].astype(z.dtype)
        z = jnp.where(is_across[None], aside, jnp.where(gives_up[None], starts, moved))
        next_turn = mix(random) % jnp.maximum(count[4], 1).astype(np.uint32)
        new, old = (next_site, next_turn.astype(np.int32), 0), (site, turn, steps + 1)
        heading = (jnp.where(is_across | gives_up, *pair) for pair in zip(new, old, strict=True))
        return _Walk(z, normal, *heading, outcomes[4]), seen  # type: ignore[call-arg]

    def walk() -> Bool[Array, ""]:
        first = _Walk(starts, 0 * starts, own % len(sites), 0 * own, 0 * own, 0 * own)
        none, sizes = np.zeros(len(sites), bool), real(np.zeros((g.size, 1)))
        _, seen = repeat(_TURNS, step, (first, _Seen(sizes, none, none, np.False_, np.False_)))
        # An edge that is there counts as a jump, until something shows that it is none.
        is_unknown = (seen.changed & ~seen.measured).any() | (seen.measured.any() & ~seen.has_value)
        return seen.jumps | is_unknown

    return in_groups(walk, ANY_BATCH, freeze=True)


def _decision(
    function: Traced, sites: list[Site], point: PyTree, site: Array, turn: Array, counted: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The function's values, how many decisions the `counted` site takes, and the outcome and the
    margin of one decision at another."""

    def step(state: tuple, taken: Decisions) -> tuple:
        (before, count, outcome, margin), size = state, np.int32(len(taken.margins))
        is_own = (taken.site == site) & (jnp.arange(size, dtype=np.int32) == turn - before)
        own = lambda row: jnp.where(is_own, row, 0).sum(dtype=row.dtype)
        more = lambda site: jnp.where(taken.site == site, size, 0)
        counts = before + more(site), count + more(counted)
        return *counts, outcome + own(taken.outcomes), margin + own(taken.margins)

    values, state = visit(function, sites, point, step, (*[np.int32(0)] * 3, real(0)), True)
    return values, state[1:]


def _toward_edge(
    z: Array, normal: Array, margin: Array, gradient: Array, strides: Bool[Array, " n"]
) -> tuple[Array, Array]:
    """The next place and the edge's normal. With no slope, both stay as they are."""
    scaled = divide(gradient, jnp.abs(gradient).max(axis=0, keepdims=True))
    unit = divide(scaled, jnp.sqrt((scaled * scaled).sum(axis=0, keepdims=True)))
    distance = margin / (gradient * unit).sum(axis=0)
    is_usable = (~jnp.isnan(distance) & (unit != 0).any(axis=0))[None]
    distance = jnp.where(strides, jnp.sign(distance) * _LONGEST_STEP, distance)
    moved = z - unit * clip(distance, -_LONGEST_STEP, _LONGEST_STEP)[None]
    reach = _FURTHEST[real_dtype().itemsize]
    return jnp.where(is_usable, clip(moved, -reach, reach), z), jnp.where(is_usable, unit, normal)


def _matters(
    values: Float[Array, "4 size n"], typical: Array, harmless: Array, in_logs: bool
) -> Bool[Array, " n"]:
    """Whether there is a jump, of which one point's worth is more than the result's rounding."""
    below, jump, variation = jump_across(values)
    local = jnp.maximum(jnp.abs(below), jnp.abs(below + jump))
    least = harmless * (1.0 if in_logs else jnp.minimum(local, typical))
    least += _ROUNDING * epsilon() * typical + variation * _CUSP
    ends = (values[2] == -np.inf) != (values[3] == -np.inf)
    return ((jnp.abs(jump) > least) | ends).any(axis=0)
